"""Store files, one after another, and publish them together.

Blocks travel in waves. A wave keeps its bytes until every copy is confirmed, so a failed node's
blocks can be placed again whatever the source was; and only a few waves exist at once, which bounds
memory.
"""

import logging
import operator
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Self

from xxhash import xxh3_64_intdigest as checksum_of

from protocol.errors import Error, Invalid, Unreachable, from_os
from protocol.frames import Buffer
from protocol.limits import BLOCK_BYTES, MIB, PAGE_ROWS
from protocol.messages.names import BINARY, LINES, TEXT, Entry
from protocol.messages.transfer import BeginUpload, Commit, NewFile, Stage, StoredBlock, Unstage
from protocol.reading import read_blocks
from yamafs.client.cutting import Csv, Cutter, NotText
from yamafs.client.download import Download, wanted_blocks
from yamafs.client.lease import Lease
from yamafs.client.transport import Transport
from yamafs.client.waves import OutgoingBlock, send_wave

log = logging.getLogger("yamafs")

WAVE_BYTES = 12 * MIB
WAVES_IN_FLIGHT = 3
RETRY_PAUSES_S = (0.0, 0.1, 0.4, 1.0)
READ_BACK_BLOCKS = 4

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
    """

    def __init__(
        self,
        transport: Transport,
        paths: Sequence[str],
        *,
        overwrite: bool,
        append: bool = False,
        copies: int | None = None,
        blocks: int = 0,
        wave_bytes: int = WAVE_BYTES,
    ) -> None:
        self._transport = transport
        avoid = transport.nodes.shunned()
        self._lease = Lease(
            transport, BeginUpload(paths, overwrite, copies or 0, blocks, avoid, append=append)
        )
        self.base = self._lease.base
        self._wave_bytes = wave_bytes
        self._gathered: list[tuple[Buffer, int]] = []
        self._gathered_bytes = 0
        self._workers: ThreadPoolExecutor | None = None
        self._waves: deque[Future[list[StoredBlock]]] = deque()
        self._confirmed: list[StoredBlock] = []
        self.files: list[NewFile] = []
        self.block_count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.abort()

    def read_last_block(self, path: str) -> bytes:
        assert self.base
        download = Download(self._transport, [path], self.base.version)
        return b"".join(data for _, data in download.read(self.base.size - 1, self.base.size))

    def add_block(self, data: Buffer) -> None:
        self._gathered.append((data, checksum_of(data)))
        self._gathered_bytes += len(data)
        self.block_count += 1
        if self._gathered_bytes >= self._wave_bytes or len(self._gathered) >= PAGE_ROWS:
            while self._waves and (len(self._waves) >= WAVES_IN_FLIGHT or self._waves[0].done()):
                self._collect(self._waves.popleft().result())
            self._workers = self._workers or ThreadPoolExecutor(WAVES_IN_FLIGHT, "yamafs-upload")
            self._waves.append(self._workers.submit(self._store, self._take_wave()))

    def _take_wave(self) -> list[OutgoingBlock]:
        gathered, self._gathered, self._gathered_bytes = self._gathered, [], 0
        placed = zip(gathered, self._lease.place(len(gathered)), strict=True)
        return [OutgoingBlock(data, checksum, placement) for (data, checksum), placement in placed]

    def _store(self, wave: list[OutgoingBlock]) -> list[StoredBlock]:
        pending, pauses = wave, iter(RETRY_PAUSES_S)
        while True:
            send_wave(self._transport.nodes, pending, lambda: self._lease.ended)
            failed = [block for block in pending if block.failure]
            if not failed:
                return [block.stored for block in wave]
            if len(failed) < len(pending):
                pauses = iter(RETRY_PAUSES_S)
            if (pause_s := next(pauses, None)) is None:
                raise failed[0].failure or AssertionError
            time.sleep(pause_s)
            self._lease.release([block.placement.stamp for block in failed], spares_too=True)
            for block, placement in zip(failed, self._lease.place(len(failed)), strict=True):
                block.placement, block.failure = placement, None
            pending = failed

    def _collect(self, blocks: list[StoredBlock]) -> None:
        if len(self._confirmed) >= PAGE_ROWS:
            self._stage()
        self._confirmed += blocks

    def _stage(self) -> None:
        self._lease.call(Stage(self._confirmed))
        self._confirmed = []

    def _settle(self) -> None:
        """Wait until every block so far is durable. The last wave needs no thread."""
        last = self._store(self._take_wave()) if self._gathered else []
        while self._waves:
            self._collect(self._waves.popleft().result())
        self._collect(last)

    def take_back(self, first: int) -> Iterator[Buffer]:
        """Withdraw the blocks from `first` on, and read their bytes. Blocks may be added meanwhile."""
        self._settle()
        self._stage()
        left, self.block_count = self.block_count - first, first
        while left:
            page = self._lease.call(Unstage(first, min(left, READ_BACK_BLOCKS)))
            left -= len(page.blocks)
            contents = read_blocks(self._transport.nodes, wanted_blocks(self._transport, page))
            self._lease.release(page.stamps)
            for data in contents:
                if isinstance(data, Error):
                    raise data
                yield data

    def commit(self) -> Sequence[Entry]:
        self._settle()
        try:
            entries = self._lease.call(Commit(self.files, self._confirmed)).entries
        except Unreachable as error:
            raise Unreachable(f"{error}, during the commit; look with `ls` whether it took effect") from None
        self._end(abort=False)
        return entries

    def abort(self) -> None:
        self._end(abort=True)

    def _end(self, *, abort: bool) -> None:
        self._lease.end(abort=abort)
        self._gathered = []
        if self._workers:
            self._workers.shutdown(wait=False, cancel_futures=True)

    def drop(self) -> None:
        self._lease.drop()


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
                    self._replaces_last |= bool(last_bytes)
                    self._upload.add_block(block)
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
            for data in self._upload.take_back(self._first_block):
                self._feed(data)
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
            NewFile(self._path, self._cutter.type, blocks, *time, cut, self._replaces_last)
        )
