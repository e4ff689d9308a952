"""The file objects that fsspec hands out. The one for writing publishes only after a clean close."""

import io
import logging
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fsspec.spec import AbstractBufferedFile

from protocol.errors import Error, Stale
from protocol.limits import BLOCK_BYTES
from yamafs.adapters.unwinding import FailureWatch
from yamafs.client.files import FileReader
from yamafs.client.writer import FileWriter

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

log = logging.getLogger("yamafs")

SCAN_BYTES_MIN = 2 * BLOCK_BYTES


class InputFile(AbstractBufferedFile):  # type: ignore[misc]
    """One version of a file. A read fetches the blocks that it touches; only a scan is read ahead."""

    def __init__(self, fs: Any, reader: FileReader, details: dict[str, Any], **options: Any) -> None:
        self._reader, self._details = reader, details
        self._scan_start = self._scan_end = 0
        # The options come back when the file is unpickled.
        if options.setdefault("version", reader.entry.version) != reader.entry.version:
            raise Stale(f"{reader.name} was replaced while it was being read; open it again")
        super().__init__(fs, reader.name, **{"cache_type": "none", **options, "size": reader.entry.size})

    def _fetch_range(self, start: int, end: int) -> bytes:
        if start != self._scan_end:
            self._scan_start = start
        self._scan_end = end
        if start - self._scan_start < SCAN_BYTES_MIN or end - start > BLOCK_BYTES:
            return self._reader.read_at(start, end - start)
        self._reader.seek(start)
        return self._reader.read(end - start)

    def readline(self, size: int | None = -1) -> bytes:
        self._reader.seek(self.tell())
        line = self._reader.readline(size)
        self.seek(self._reader.tell())
        return line

    def close(self) -> None:
        super().close()
        if self.closed:
            self._reader.close()


class OutputFile(io.BufferedIOBase):
    """A `FileWriter` that keeps its promise beneath other people's wrappers, and in a transaction."""

    def __init__(self, fs: Any, writer: FileWriter, mode: str, *, autocommit: bool) -> None:
        self.fs, self.path, self.mode, self.autocommit = fs, writer.name, mode, autocommit
        self._writer = writer
        self._abandoned = False
        self._pid = os.getpid()
        self._watch = FailureWatch()

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        """As with a gzip file, only `tell` works. A text layer needs it to know whether a BOM is due."""
        return True

    def tell(self) -> int:
        return self._writer.tell()

    def write(self, data: "ReadableBuffer", /) -> int:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        return memoryview(data).nbytes if self._abandoned else self._writer.write(data)

    def close(self) -> None:
        if self.closed:
            return
        super().close()
        if self._abandoned:
            if self._pid == os.getpid():  # `gzip.open` and others never close a file that they were given.
                log.warning("%s is not stored, since it was never closed", self.path)
            self._writer.__del__()  # A finalizer must not wait for the network.
        elif (has_failed := self._watch.has_failed()) is None:
            self.discard()
            raise Error(
                f"{self.path} is not stored, since it was closed while an exception was being handled"
            )
        elif has_failed:
            self.discard()
            # The exception may yet be swallowed, and whoever closed the file may have meant it.
            log.warning("%s is not stored, since the `with` block that closed it failed", self.path)
        elif self.autocommit:
            self.commit()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            self.discard()

    def commit(self) -> None:
        self._writer.close()

    def discard(self) -> None:
        self._writer.abort()
        super().close()

    def _dealloc_warn(self, _wrapper: object) -> None:
        """The standard library's wrappers call this just before `close`, when they are garbage."""
        self._abandoned = True

    def __del__(self) -> None:
        self._abandoned = True
        self.close()


class CompressedOutput(io.BufferedIOBase):
    """Compressors leave the file beneath them open; fsspec counts on garbage collection to commit it."""

    def __init__(self, file: OutputFile, compress: Callable[..., Any]) -> None:
        self.mode, self._file = file.mode, file
        self._compressor = compress(file, mode="w")

    def writable(self) -> bool:
        return True

    def write(self, data: "ReadableBuffer", /) -> int:
        self._compressor.write(data)
        return memoryview(data).nbytes

    def close(self) -> None:
        if self.closed:
            return
        super().close()
        try:
            self._compressor.close()
        except BaseException:
            self._file.discard()
            raise
        self._file.close()

    def _dealloc_warn(self, wrapper: object) -> None:
        self._file._dealloc_warn(wrapper)

    def __del__(self) -> None:
        self._dealloc_warn(self)
        if hasattr(self, "_compressor"):
            self.close()
