"""What a DataNode does with each request and order. No sockets: the service and the link bring them."""

import logging
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import accumulate, islice

from xxhash import xxh3_64_intdigest as checksum_of

from datanode.store import SlotStore
from protocol import grants
from protocol.address import Address
from protocol.errors import Corrupt, Denied, Error, NotReady, ProtocolError, Stale, Unavailable, from_os
from protocol.frames import Buffer
from protocol.limits import PAGE_ROWS, PAYLOAD_BYTES_MAX, REPORT_PAGE_SLOTS
from protocol.messages.link import (
    Admit,
    FetchSlots,
    FreeSlots,
    Heartbeat,
    Mark,
    Pulse,
    Register,
    ReportSlots,
    SlotReport,
    SlotState,
    VerifySlots,
)
from protocol.messages.slots import ConfirmSlots, DoubtSlots, Outcomes, ReadSlots, SlotRead, WriteSlots
from protocol.reading import Location, Wanted, batches
from protocol.tallies import NODE_OPERATIONS, Meter

log = logging.getLogger(__name__)

FETCH_STEP_BYTES = 4 * PAYLOAD_BYTES_MAX
STRAY_AFTER_S = 10.0

ReadBlocks = Callable[[Sequence[Wanted]], Sequence[Buffer | Error]]


class Node:
    """Until a daemon admits it, a node has no grant key and so serves nobody."""

    def __init__(self, store: SlotStore, clock: Callable[[], float] = time.monotonic) -> None:
        self.store = store
        self.name = store.name
        self.process_id = secrets.token_hex(8)
        self.meters = {operation: Meter() for operation in NODE_OPERATIONS}
        self._damaged_on_the_way = 0
        self._clock = clock
        self._clock_offset_ms = 0.0
        self._key = b""
        self._unconfirmed: dict[int, float] = {}  # When a client wrote each slot.

    def _now_ms(self) -> int:
        """The daemon's time."""
        return int(self._clock() * 1000 + self._clock_offset_ms)

    @property
    def key(self) -> bytes:
        return self._key

    def _grant_key(self) -> bytes:
        if not self._key:
            raise NotReady(f"{self.name} has not joined a daemon yet", self.name)
        return self._key

    def _check(self, subject: bytes, grant: bytes) -> int:
        try:
            return grants.check(self._grant_key(), subject, grant, self._now_ms())
        except Denied as error:
            raise Denied(str(error), self.name) from None

    # Requests from clients and other nodes

    def check_ticket(self, ticket: str) -> int:
        """Return the user's id."""
        return grants.check_ticket(self._grant_key(), ticket, self._now_ms())

    def check_write(self, request: WriteSlots, payload: Buffer) -> list[Buffer]:
        """Each block's bytes, once nothing is wrong with the request."""
        count = len(request.blocks)
        ends = list(accumulate((block.size for block in request.blocks), initial=0))
        expected = count * (1 + len(request.forward))
        if not count or len(request.slots) != expected or len(request.grants) != expected:
            raise ProtocolError("a write needs one slot and one grant for each block on each node")
        if ends[-1] != len(payload):
            raise ProtocolError("a write's payload is not the sum of its blocks")
        onward = request.forward[0] if request.forward else None
        pieces = []
        for position, block in enumerate(request.blocks):
            subject = grants.writing(request.slots[position], onward)
            if self._check(subject, request.grants[position]) != block.stamp:
                raise Denied("the grant is for another stamp", self.name)
            pieces.append(payload[ends[position] : ends[position + 1]])
            if checksum_of(pieces[-1]) != block.checksum:
                self._damaged_on_the_way += 1
                raise Corrupt(f"a block was damaged on its way to {self.name}", self.name)
        return pieces

    def write(self, request: WriteSlots, pieces: Sequence[Buffer]) -> None:
        for block, slot, piece in zip(request.blocks, request.slots, pieces, strict=False):
            self._unconfirmed[slot] = self._clock()
            self.store.write(slot, block.stamp, block.checksum, piece)
        if request.confirm:
            self.store.confirm(
                [(slot, block.stamp) for block, slot in zip(request.blocks, request.slots, strict=False)]
            )

    def confirm(self, request: ConfirmSlots) -> None:
        if len(request.slots) != len(request.stamps):
            raise ProtocolError("a confirmation needs one stamp for each slot")
        self.store.confirm(list(zip(request.slots, request.stamps, strict=True)))
        for slot in request.slots:
            self._unconfirmed.pop(slot, None)

    def _newest_stamp(self, read: SlotRead) -> int:
        return self._check(grants.reading(read.slot, read.size, read.checksum), read.grant)

    def read(self, request: ReadSlots) -> tuple[Outcomes, list[bytes]]:
        if sum(read.size for read in request.reads) > PAYLOAD_BYTES_MAX:
            raise ProtocolError(f"a read asks for more than {PAYLOAD_BYTES_MAX} bytes")
        pieces: list[bytes] = []

        def read_one(read: SlotRead) -> None:
            data = self.store.read(read.slot, read.size, read.checksum, self._newest_stamp(read))
            pieces.append(data.ljust(read.size, b"\0"))  # Short only if truncated; the checksum tells.

        return _outcomes(read_one, request.reads), pieces

    def doubt(self, request: DoubtSlots) -> None:
        for read in request.reads:
            self._newest_stamp(read)
        if Corrupt.code in self.verify(VerifySlots(request.reads)).codes:
            self.store.spot_check()

    # The link to the daemon

    def registration(self, address: Address, rack: str = "", worker_port: int = 0) -> Register:
        label, progress = self.store.label, self.store.progress
        who = (self.name, label.cluster_id, label.disk_id, self.process_id)
        seen = (label.epoch, progress.run_id, progress.sequence)
        room = (label.total_slots, self.store.disk_free_bytes())
        return Register(
            *who, *seen, address.host, address.port, *room, rack, worker_port, self.store.holds_data()
        )

    def admit(self, order: Admit) -> None:
        label = self.store.label
        if label.cluster_id not in ("", order.cluster_id, order.replaces):
            raise Denied(f"{self.name} belongs to another cluster than this daemon's")
        if len(order.grant_key) > grants.KEY_BYTES_MAX:
            raise ProtocolError(f"a grant key has at most {grants.KEY_BYTES_MAX} bytes")
        if order.epoch < label.epoch:
            raise Stale(f"{self.name} has served a newer daemon than this one")
        try:
            # The mark first: under the new label, one from another history would look like the future.
            self.store.progress.run_id, self.store.progress.sequence = order.run_id, order.sequence
            self.store.save_progress()
            self.store.join(order.cluster_id, order.epoch)
        except OSError as error:
            raise from_os(error, f"cannot write {self.store.path}.index") from None
        self._key = order.grant_key
        self.pulse(Pulse(order.now_ms))

    def dismiss(self) -> None:
        self._key = b""

    def pulse(self, pulse: Pulse) -> None:
        self._clock_offset_ms = pulse.now_ms - self._clock() * 1000

    def mark(self, mark: Mark) -> None:
        self.store.progress.run_id, self.store.progress.sequence = mark.run_id, mark.sequence
        if mark.epoch > self.store.label.epoch:
            with suppress(OSError):  # The next mark tries again.
                self.store.relabel(epoch=mark.epoch)

    def heartbeat(self) -> Heartbeat:
        store, progress = self.store, self.store.progress
        percent = min(100, 100 * progress.scrub_slot // max(store.extent, 1))
        scrub = (progress.scrubbing, percent, progress.scrubbed_at_s)
        changes = store.take_changes(REPORT_PAGE_SLOTS)
        changes += self._take_strays(REPORT_PAGE_SLOTS - len(changes))
        counts = (store.read_bytes, store.written_bytes, store.found_corrupt + self._damaged_on_the_way)
        tallies = [meter.tally(operation) for operation, meter in self.meters.items()]
        free, used = store.disk_free_bytes(), store.disk_used_bytes()
        return Heartbeat(store.label.total_slots, free, changes, *scrub, *counts, tallies, used)

    def _take_strays(self, limit: int) -> list[SlotState]:
        """Writes that nobody confirms. One that came after its upload ended is news to the daemon."""
        before_s = self._clock() - STRAY_AFTER_S
        slots = [slot for slot, at_s in self._unconfirmed.copy().items() if at_s < before_s][:limit]
        for slot in slots:
            self._unconfirmed.pop(slot, None)
        return [state for slot in slots for state in self.store.report(slot, 1)]

    def report(self, order: ReportSlots) -> SlotReport:
        return SlotReport(self.store.report(order.first, min(order.count, REPORT_PAGE_SLOTS)))

    def free(self, order: FreeSlots) -> None:
        self.store.free(order.slots, order.stamp)

    def verify(self, order: VerifySlots) -> Outcomes:
        outcomes = _outcomes(lambda read: self.store.verify(*read[:3]), order.reads[:PAGE_ROWS])
        # An unlinked file still reads well, and other copies may be dropped on the strength of this answer.
        with suppress(OSError):
            if self.store.is_intact():
                return outcomes
        return Outcomes([Stale.code] * len(outcomes.codes), f"{self.store.path} was removed or truncated")

    def fetch(self, order: FetchSlots, read_blocks: ReadBlocks) -> Outcomes:
        """Nothing is written but verified bytes, so a fetch that fails leaves the slot no worse."""
        sources = iter(order.sources)
        jobs = []
        for fetch in order.fetches:
            copies = [
                Location(order.nodes[node], slot, grant)
                for node, slot, grant in islice(sources, fetch.sources)
            ]
            jobs.append((fetch.slot, Wanted(fetch.size, fetch.checksum, copies)))
        errors: dict[int, Error] = {}
        for step in batches(jobs, lambda job: job[1].size, FETCH_STEP_BYTES):
            for (slot, wanted), data in zip(step, read_blocks([wanted for _, wanted in step]), strict=True):
                try:
                    self._put(slot, order.stamp, wanted, data)
                except Error as error:
                    errors[slot] = error
        if written := [slot for slot, _ in jobs if slot not in errors]:
            try:
                self.store.confirm([(slot, order.stamp) for slot in written])
            except Error as error:
                errors.update(dict.fromkeys(written, error))
        codes = [errors[slot].code if slot in errors else 0 for slot, _ in jobs]
        return Outcomes(codes, str(next(iter(errors.values()), "")))

    def _put(self, slot: int, stamp: int, wanted: Wanted, data: Buffer | Error) -> None:
        """A copy that was only unreadable for a while is not rewritten, which a power cut could tear."""
        content = wanted.size, wanted.checksum
        may_be_here = isinstance(data, Error) or any(s[1:3] == content for s in self.store.report(slot, 1))
        if may_be_here and self.store.adopt(slot, stamp, *content):
            return
        if isinstance(data, Error):
            raise Unavailable(str(data))
        self.store.write(slot, stamp, wanted.checksum, data)


def _outcomes(action: Callable[[SlotRead], None], reads: Sequence[SlotRead]) -> Outcomes:
    codes, text = [], ""
    for read in reads:
        try:
            action(read)
            codes.append(0)
        except Error as error:
            codes.append(error.code)
            text = text or str(error)
    return Outcomes(codes, text)
