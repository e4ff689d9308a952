"""Store files, one after another, and publish them together.

An upload outlives its daemon for as long as its blocks are few enough to be kept in memory: it starts
over with the next one. A larger one raises `Interrupted`, and is for its caller to read again.
"""

import logging
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import IO, Self, TypeVar

from protocol.coding import ENCRYPT
from protocol.errors import Error, Interrupted, Invalid, from_os
from protocol.frames import Buffer
from protocol.limits import BLOCK_BYTES, MIB
from protocol.messages.names import BINARY, LINES, TEXT, Entry
from protocol.messages.transfer import BeginUpload, NewFile
from yamafs.client.attempt import WAVES_IN_FLIGHT, Attempt
from yamafs.client.coding import Choice, CodedBlock, Encoder
from yamafs.client.cutting import Csv, Cutter, NotText
from yamafs.client.download import Download
from yamafs.client.transport import LOSSES_MAX, Transport

log = logging.getLogger("yamafs")

WAVE_BYTES = 12 * MIB

_T = TypeVar("_T")
Notify = Callable[[str], None]


def blocks_for(size: int) -> int:
    """The fewest blocks that hold this many bytes."""
    return -(-size // BLOCK_BYTES)


def check_mtime(mtime_ns: int) -> int:
    if not -(2**63) <= (mtime_ns := operator.index(mtime_ns)) < 2**63:
        raise Invalid(
            "a modification time is in nanoseconds since 1970, and lies between the years 1678 and 2262"
        )
    return mtime_ns


class Upload:
    """Leaving its `with` block without a `commit` gives everything back.

    In an append, `base` is the file as it was when the upload began, unless there was none.
    `coding` is what the daemon made of the `choice`, for all the files.
    """

    def __init__(
        self,
        transport: Transport,
        paths: Sequence[str],
        *,
        overwrite: bool,
        append: bool = False,
        copies: int | None = None,
        choice: Choice = Choice(),  # noqa: B008 - it is immutable
        sizes: Sequence[int] = (),
        wave_bytes: int = WAVE_BYTES,
    ) -> None:
        self._transport = transport
        self._sizes = list(sizes) or [0] * len(paths)
        self.written = 0  # The bytes that the sinks were given.
        blocks = sum(map(blocks_for, sizes))
        self._request = BeginUpload(paths, overwrite, copies or 0, blocks, append=append, sizes=self._sizes)
        self._request.coding, self._request.declined = choice
        if choice.on & ENCRYPT:  # Before any trash is given up for it.
            transport.keyring.key(f"{paths[0]} is to be encrypted")
        self._wave_bytes = wave_bytes
        self._kept: list[CodedBlock] | None = []  # Every block so far, or None once they are too many.
        self._kept_bytes = 0
        self._ended = False
        self._attempt = persevere(self._begin)
        self.base = self._attempt.lease.base
        self.coding = self._attempt.lease.coding | choice.on  # No answer can switch encryption off.
        self.files: list[NewFile] = []
        self.block_count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.abort()

    def encoder(self, path: str) -> Encoder:
        return Encoder(self.coding, self._transport.keyring, path, self.base, self._attempt.lease.base_key)

    def read_last_block(self, path: str) -> bytes:
        assert self.base
        download = Download(self._transport, [path], self.base.version)
        return b"".join(data for _, data in download.read(self.base.size - 1, self.base.size))

    def _begin(self) -> Attempt:
        self._request.avoid = self._transport.nodes.shunned()
        return Attempt(self._transport, self._request, self._wave_bytes)

    def _start_over(self, interruption: Interrupted) -> None:
        """Bring a new attempt to where the last one should have been."""
        for _ in range(LOSSES_MAX):
            self._attempt.end(abort=False)
            if self._ended:
                break
            self._attempt.lease.cut_off()
            if self._kept is None:
                break
            self._attempt = persevere(self._begin)
            lease = self._attempt.lease
            if self._ended or (_extent(lease.base), lease.coding) != (_extent(self.base), self.coding):
                self.abort()
                break
            try:
                for block in self._kept:
                    self._attempt.add_block(block)
            except Interrupted:
                continue
            return
        raise interruption

    def add_block(self, block: CodedBlock) -> None:
        self.block_count += 1
        if len(self._sizes) == 1:
            self._sizes[0] = max(self._sizes[0], self.written)
        self._kept_bytes += len(block.data)
        if self._kept is not None and self._kept_bytes <= self._wave_bytes * WAVES_IN_FLIGHT:
            self._kept.append(block)
        else:
            self._kept = None
        try:
            self._attempt.add_block(block)
        except Interrupted as interruption:
            self._start_over(interruption)

    def take_back(self, first: int) -> Iterator[CodedBlock]:
        """Withdraw the blocks from `first` on, and read their bytes. Blocks may be added meanwhile."""
        attempt, count, self.block_count = self._attempt, self.block_count - first, first
        taken, done = [], 0
        if self._kept is not None:
            taken, self._kept = self._kept[first:], self._kept[:first]
            self._kept_bytes -= sum(len(block.data) for block in taken)
        with closing(attempt.take_back(first, count)) as blocks:
            while done < count and attempt is self._attempt:
                try:
                    block = next(blocks)
                except Interrupted as interruption:
                    self._start_over(interruption)
                else:
                    done += 1
                    yield block
        yield from taken[done:]

    def commit(self) -> Sequence[Entry]:
        losses = 0
        while True:
            try:
                return self._attempt.commit(self.files)
            except Interrupted as interruption:
                if (losses := losses + 1) == LOSSES_MAX:
                    raise
                self._start_over(interruption)

    def abort(self) -> None:
        self._ended, self._kept = True, None
        self._attempt.end(abort=True)

    def drop(self) -> None:
        self._ended = True
        self._attempt.lease.drop()


def _extent(base: Entry | None) -> tuple[int, int] | None:
    return base and (base.version, base.size)


def persevere(upload: Callable[[], _T], rewind: Callable[[], bool] = lambda: True) -> _T:
    """Call something that starts an upload afresh; and again if it is interrupted, and `rewind` succeeds."""
    for _ in range(LOSSES_MAX - 1):
        try:
            return upload()
        except Interrupted:
            if not rewind():
                raise
    return upload()


class FileSink:
    """One file of an upload. `label` is what errors call its source.

    An append starts from the file's last block, so the cuts fall where they would in the whole.
    """

    def __init__(
        self, upload: Upload, path: str, kind: str | None, label: str, notify: Notify | None, csv: Csv = None
    ) -> None:
        self.size = 0
        self._upload = upload
        self._path = path
        self._label = label
        self._notify = notify or log.warning
        self._cutter = Cutter(kind, label, path, csv)
        self._encoder = upload.encoder(path)
        self._asked_csv = bool(csv)
        self._first_block = upload.block_count
        self._last_bytes = 0  # Of the file's last block, while that may yet stay as it is.
        self._replaces_last = False
        if upload.base:
            self._go_on_with(upload.base, kind)

    def _go_on_with(self, base: Entry, kind: str | None) -> None:
        wanted = TEXT if self._asked_csv else kind
        if base.size and wanted not in (None, base.type):
            raise Invalid(f"{self._path} is {base.type}, so it cannot be appended to as {wanted}")
        self.size = base.size
        if base.type == BINARY and not wanted:
            self._cutter = Cutter(BINARY, self._label)
        self._cutter.follow(base, self._path)
        if base.size and (base.type != BINARY or base.size != base.blocks * BLOCK_BYTES):
            last = self._upload.read_last_block(self._path)
            self._last_bytes = len(last)
            self._cutter.resume(last)
            self._cut(final=False)

    def write(self, data: Buffer) -> None:
        self.size += len(data)
        self._upload.written += len(data)
        self._feed(data)

    def read_from(self, source: IO[bytes], advance: Callable[[int], None]) -> None:
        """Reading just what the cutter has room for spares a copy of every block."""
        while True:
            try:
                data = source.read(self._cutter.room)
            except OSError as error:
                raise from_os(error, f"cannot read {self._label}") from None
            if data is None:
                raise Error(f"cannot read {self._label}: it is non-blocking, and has no data yet")
            if not data:
                return
            self.write(data)
            advance(len(data))

    def _feed(self, data: Buffer) -> None:
        while data:
            if len(data) <= (room := self._cutter.room):
                self._cutter.add(data)
                data = b""
            else:
                self._cutter.add(memoryview(data)[:room])
                data = memoryview(data)[room:]
            if not self._cutter.room:
                self._cut(final=False)

    def _cut(self, *, final: bool) -> None:
        try:
            while block := self._cutter.take(final=final):
                last_bytes, self._last_bytes = self._last_bytes, 0
                if len(block) != last_bytes:
                    if last_bytes:
                        self._replaces_last = True
                        self._encoder.replace_last(last_bytes)
                    self._upload.add_block(self._encoder.encode(block))
        except NotText as finding:
            if finding.long_line:
                self._notify(f"{self._label} has a line longer than 1 MiB, so it is stored as binary")
            elif self._asked_csv:
                self._notify(f"{self._label} has NUL bytes or is UTF-16, so it is stored as binary, not CSV")
            self._start_over_as_binary()
            self._cut(final=final)

    def _start_over_as_binary(self) -> None:
        """The source may be a pipe, so what was already cut at line ends comes back from the nodes."""
        rest, self._cutter = self._cutter.rest(), Cutter(BINARY, self._label)
        if self._upload.block_count > self._first_block:
            self._encoder.rewind()
            for block in self._upload.take_back(self._first_block):
                self._feed(self._encoder.recover(block))
        self._feed(rest)

    def finish(self, mtime_ns: int | None = None) -> None:
        self._cut(final=True)
        base, cut = self._upload.base, self._cutter.csv_cut
        if cut == LINES and not (base and base.csv == LINES):
            self._notify(
                f"{self._label} has a record longer than 1 MiB or a quote that is never closed, so from "
                "there on it is cut at line ends"
            )
        blocks = self._upload.block_count - self._first_block
        time = (mtime_ns or 0, mtime_ns is not None)
        self._upload.files.append(
            NewFile(
                self._path,
                self._cutter.type,
                blocks,
                *time,
                cut,
                self._replaces_last,
                self._encoder.wrapped_key(),
            )
        )
