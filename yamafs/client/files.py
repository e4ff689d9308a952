"""The file object for reading: seekable, and held to one version of a file."""

import io
import operator
import os
import threading
import weakref
from collections import deque
from collections.abc import Generator
from contextlib import closing
from typing import TYPE_CHECKING

from protocol.errors import Invalid
from protocol.frames import Buffer
from yamafs.client.download import Download, Piece, byte_range

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

RECENT_BLOCKS = 4


class FileReader(io.BufferedIOBase):
    """One version of a file. `entry` describes it. Threads may share it, and a forked child may read on."""

    mode = "rb"
    _stream: Generator[tuple[Piece, Buffer], None, None] | None = None

    def __init__(self, download: Download, path: str) -> None:
        self._lock = threading.RLock()
        self.name = path
        self._recent: deque[tuple[int, Buffer]] = deque(maxlen=RECENT_BLOCKS)
        self.entry = download.open()
        self._download = download
        self._position = 0
        self._block = b""
        self._block_start = 0
        _READERS.add(self)

    def _leave_threads_behind(self) -> None:
        """A forked child has neither the threads that read ahead nor the one that may hold the lock."""
        if self._stream:
            _INHERITED_STREAMS.append(self._stream)
        self._lock, self._stream = threading.RLock(), None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def _check_open(self) -> None:
        if self.closed:
            raise ValueError("I/O operation on closed file")

    def tell(self) -> int:
        self._check_open()
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        offset = operator.index(offset)
        with self._lock:
            origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.tell(), os.SEEK_END: self.entry.size}
            if whence not in origins or origins[whence] + offset < 0:
                raise Invalid(f"cannot seek to {offset} from origin {whence}")
            self._position = origins[whence] + offset
            return self._position

    def _locate(self) -> int:
        """Bring the position's block into memory, and return the position in it."""
        self._check_open()
        if self._position >= self.entry.size:
            return len(self._block)
        block_end = self._block_start + len(self._block)
        if not self._block_start <= self._position < block_end:
            stream, self._stream = self._stream, None  # One that raises is not used again.
            if stream is None or self._position != block_end:
                if stream:
                    stream.close()
                stream = self._download.read(self._position, eager=False)
            piece, data = next(stream)
            self._stream, self._block, self._block_start = stream, bytes(data), piece.offset
        return self._position - self._block_start

    def peek(self, size: int = 0, /) -> bytes:
        with self._lock:
            start = self._locate()
            return self._block[start : start + max(size, io.DEFAULT_BUFFER_SIZE)]

    def read1(self, size: int | None = -1, /) -> bytes:
        with self._lock:
            return self._read_in_block(size)

    def _read_in_block(self, size: int | None) -> bytes:
        start = self._locate()
        data = self._block[start:] if size is None or size < 0 else self._block[start : start + size]
        self._position += len(data)
        return data

    def read(self, size: int | None = -1, /) -> bytes:
        with self._lock:
            return self._gather(size, line=False)

    def readline(self, size: int | None = -1, /) -> bytes:
        with self._lock:
            return self._gather(size, line=True)

    def _gather(self, size: int | None, *, line: bool) -> bytes:
        origin = self.tell()
        end = self.entry.size if size is None or size < 0 else min(self.entry.size, origin + size)
        parts = []
        try:
            while self._position < end:
                start = self._locate()
                if line and (newline := self._block.find(b"\n", start)) >= 0:
                    end = min(end, self._block_start + newline + 1)
                parts.append(self._read_in_block(end - self._position))
        except BaseException:
            self._position = origin  # So that trying again skips nothing.
            raise
        return b"".join(parts)

    def read_at(self, offset: int, length: int | None = None) -> bytes:
        """Like `os.pread`: the position stays, threads need not wait, and nothing is read ahead."""
        self._check_open()
        offset, end = byte_range(offset, length)
        end, parts = min(end, self.entry.size), []
        # Only a whole block can be verified, so the last few are kept for the small reads that follow.
        for start, block in sorted(self._recent.copy(), key=operator.itemgetter(0)):
            if start <= offset < min(start + len(block), end):
                parts.append(memoryview(block)[offset - start : end - start])
                offset += len(parts[-1])
        with closing(self._download.read(offset, end)) as pieces:
            for piece, block in pieces:
                parts.append(memoryview(block)[max(offset - piece.offset, 0) : end - piece.offset])
                if piece.offset < offset or piece.offset + piece.size > end:
                    self._recent.append((piece.offset, block))
        return b"".join(parts)

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def close(self) -> None:
        with self._lock:
            if self._stream:
                self._stream.close()
            self._stream, self._block = None, b""
            self._recent.clear()
            super().close()


_READERS: weakref.WeakSet[FileReader] = weakref.WeakSet()
_INHERITED_STREAMS: list[object] = []  # Never closed: that would take locks which no thread will release.


def _after_fork() -> None:
    for reader in _READERS:
        reader._leave_threads_behind()


os.register_at_fork(after_in_child=_after_fork)
