"""One try at an upload, which lasts no longer than its connection to the daemon.

Blocks travel in waves. A wave keeps its bytes until every copy is confirmed, so a failed node's
blocks can be placed again whatever the source was; and only a few waves exist at once, which bounds
memory.
"""

import time
from collections import Counter, deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from hashlib import sha256
from itertools import compress

from protocol.coding import DEDUP, BlockCode
from protocol.errors import Error
from protocol.limits import PAGE_ROWS
from protocol.messages.names import Entry
from protocol.messages.transfer import BeginUpload, Commit, Match, NewFile, Stage, StoredBlock, Unstage
from protocol.reading import read_blocks
from yamafs.client.coding import CodedBlock
from yamafs.client.download import wanted_blocks
from yamafs.client.lease import Lease
from yamafs.client.transport import Transport
from yamafs.client.waves import OutgoingBlock, Turns, send_wave

WAVES_IN_FLIGHT = 3
RETRY_PAUSES_S = (0.0, 0.1, 0.4, 1.0)
READ_BACK_BLOCKS = 4
REPEATS_MAX = 1024  # To move a copy, the daemon rewrites the row of each of its users in one step.

_Durable = tuple[list[StoredBlock], list[BlockCode]]
_Wave = list[tuple[CodedBlock, OutgoingBlock | None]]  # A block that is stored already does not go out.


class Attempt:
    """Any step may raise `Interrupted`."""

    def __init__(self, transport: Transport, request: BeginUpload, wave_bytes: int) -> None:
        self.lease = Lease(transport, request)
        self._transport = transport
        self._wave_bytes = wave_bytes
        self._gathered: list[CodedBlock] = []
        self._gathered_bytes = 0
        self._workers: ThreadPoolExecutor | None = None
        self._waves: deque[Future[_Durable]] = deque()
        self._turns = Turns()
        self._confirmed: list[StoredBlock] = []
        self._codes: list[BlockCode] = []
        self._digests: set[bytes] = set()
        self._repeats: Counter[bytes] = Counter()

    def add_block(self, block: CodedBlock) -> None:
        self._gathered.append(self._spread(block) if self.lease.coding & DEDUP else block)
        self._gathered_bytes += len(block.data)
        if self._gathered_bytes >= self._wave_bytes or len(self._gathered) >= PAGE_ROWS:
            while self._waves and (len(self._waves) >= WAVES_IN_FLIGHT or self._waves[0].done()):
                self._collect(self._waves.popleft().result())
            self._workers = self._workers or ThreadPoolExecutor(WAVES_IN_FLIGHT, "yamafs-upload")
            self._waves.append(self._workers.submit(self._store, self._take_wave()))

    def _spread(self, block: CodedBlock) -> CodedBlock:
        """Each further run of repeats gets a digest of its own, which the next upload arrives at too."""
        assert block.code
        run = self._repeats[digest := block.code.proof] // REPEATS_MAX
        self._repeats[digest] += 1
        if not run:
            return block
        # The digest of any bytes could be that of a block, so the run's is told apart by its bits.
        apart = bytes(byte ^ 0xFF for byte in sha256(digest + run.to_bytes(8, "little")).digest())
        return block._replace(code=block.code._replace(proof=apart))

    def _take_wave(self) -> _Wave:
        gathered, self._gathered, self._gathered_bytes = self._gathered, [], 0
        needed = self._needed(gathered) if self.lease.coding & DEDUP else [True] * len(gathered)
        placements = iter(self.lease.place(sum(needed)))
        return [
            (block, OutgoingBlock(block.data, block.checksum, next(placements)) if is_needed else None)
            for block, is_needed in zip(gathered, needed, strict=True)
        ]

    def _needed(self, blocks: list[CodedBlock]) -> list[bool]:
        """Whether each must be sent, being neither stored already nor a repeat within this upload."""
        digests = [block.code.proof for block in blocks if block.code]
        if new := list(dict.fromkeys(digest for digest in digests if digest not in self._digests)):
            self._digests.update(compress(new, self.lease.call(Match(new)).found))
        needed = []
        for digest in digests:
            needed.append(digest not in self._digests)
            self._digests.add(digest)
        return needed

    def _store(self, wave: _Wave) -> _Durable:
        self._send([outgoing for _, outgoing in wave if outgoing])
        stored = [
            out.stored if out else StoredBlock(0, len(block.data), block.checksum) for block, out in wave
        ]
        return stored, [block.code for block, _ in wave if block.code]

    def _send(self, pending: list[OutgoingBlock]) -> None:
        pauses = iter(RETRY_PAUSES_S)
        while pending:
            send_wave(self._transport.nodes, pending, lambda: self.lease.ended, self._turns)
            failed = [block for block in pending if block.failure]
            if not failed:
                return
            if len(failed) < len(pending):
                pauses = iter(RETRY_PAUSES_S)
            if (pause_s := next(pauses, None)) is None:
                raise failed[0].failure or AssertionError
            time.sleep(pause_s)
            self.lease.release([block.placement.stamp for block in failed], spares_too=True)
            for block, placement in zip(failed, self.lease.place(len(failed)), strict=True):
                block.placement, block.failure = placement, None
            pending = failed

    def _collect(self, wave: _Durable) -> None:
        if len(self._confirmed) >= PAGE_ROWS:
            self._stage()
        self._confirmed += wave[0]
        self._codes += wave[1]

    def _stage(self) -> None:
        self.lease.call(Stage(self._confirmed, self._codes))
        self._confirmed, self._codes = [], []

    def _settle(self) -> None:
        """Wait until every block so far is durable. The last wave needs no thread."""
        last = self._store(self._take_wave()) if self._gathered else ([], [])
        while self._waves:
            self._collect(self._waves.popleft().result())
        self._collect(last)

    def take_back(self, first: int, left: int) -> Generator[CodedBlock, None, None]:
        """Withdraw so many blocks from `first` on, and read their bytes. Blocks may be added meanwhile."""
        self._settle()
        self._stage()
        while left:
            page = self.lease.call(Unstage(first, min(left, READ_BACK_BLOCKS)))
            left -= len(page.blocks)
            contents = read_blocks(self._transport.nodes, wanted_blocks(self._transport, page))
            self.lease.release(page.stamps)
            for number, data in enumerate(contents):
                if isinstance(data, Error):
                    raise data
                yield CodedBlock(
                    data, page.blocks[number].checksum, page.codes[number] if page.codes else None
                )

    def commit(self, files: Sequence[NewFile]) -> Sequence[Entry]:
        self._settle()
        entries = self.lease.call(Commit(files, self._confirmed, self._codes)).entries
        self.end(abort=False)
        return entries

    def end(self, *, abort: bool) -> None:
        self.lease.end(abort=abort)
        self._gathered = []
        if self._workers:
            self._workers.shutdown(wait=False, cancel_futures=True)
