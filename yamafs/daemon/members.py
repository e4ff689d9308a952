"""A member node as this run of the daemon sees it: its link, its free slots, the state of its copies."""

import secrets

from metadata.slots import NodeSlots, empty_bitmap, extend_bitmap
from protocol.limits import BLOCK_BYTES, REPORT_PAGE_SLOTS
from protocol.messages.link import Heartbeat
from yamafs.daemon.sessions import Session

# A copy's condition. Every copy on a node that is away, or has not reported it yet, is UNKNOWN.
UNKNOWN, GOOD, CORRUPT, MISSING = range(4)

QUIET_S = 2.5
DISK_RESERVE_BYTES = 256 * BLOCK_BYTES
FAILURE_MEMORY_S = 30.0


class Member:
    """A slot is taken while a table uses it, an upload or a repair has reserved it, or it is held."""

    def __init__(self, slots: NodeSlots, now_s: float) -> None:
        self.slots = slots
        self.name = slots.record.name
        self.number = slots.record.number
        self.grant_key = secrets.token_bytes(32)

        self.link: Session | None = None
        self.live = False  # Linked, and fully reported.
        self.ever_linked = False
        self.down_since_s = now_s
        self.given_up = False  # Away for so long that its copies are being replaced.
        self.failed_at_s = -FAILURE_MEMORY_S
        self.host, self.port, self.worker_port = "", 0, 0
        self.heartbeat = Heartbeat(0, 0)

        self.taken = slots.used | slots.held
        self.reserved = empty_bitmap(0)
        self.unsure = empty_bitmap(0)  # Slots being written, which the node may have lost since.
        self.condition = bytearray()
        self.need = bytearray()  # See `health`.
        self.to_free: list[int] = []
        self.pages_due: dict[int, None] = {}
        self.asked_at_s: float | None = None
        self.touched: set[int] = set()  # Slots that we changed after asking for the pending report.
        self.resize()

    def resize(self) -> None:
        slots = len(self.slots.used)
        for bitmap in (self.taken, self.reserved, self.unsure):
            extend_bitmap(bitmap, slots)
        for marks in (self.condition, self.need):
            marks += bytes(slots - len(marks))
        self.total = self.slots.record.total_slots
        self.draining = self.slots.record.draining
        self.rack = self.slots.record.rack
        self.free = self.taken.count(0, 0, self.total)
        self._lowest_free = 0

    def reserve(self) -> int:
        """First fit."""
        slot = self.taken.index(0, self._lowest_free, self.total)
        self.taken[slot] = self.reserved[slot] = 1
        self.unsure[slot] = 0
        self.free -= 1
        self._lowest_free = slot + 1
        return slot

    def vacate(self, slot: int) -> None:
        self.reserved[slot] = self.taken[slot] = 0
        self.free += slot < self.total
        self._lowest_free = min(self._lowest_free, slot)

    def hold(self, slot: int) -> None:
        self.free -= slot < self.total and not self.taken[slot]
        self.taken[slot] = self.slots.held[slot] = 1
        self.slots.dirty = True

    def release_held(self) -> int:
        count = (self.slots.held & ~self.slots.used).count()
        self.slots.held.setall(0)
        self.slots.dirty = True
        self.taken = self.slots.used | self.reserved
        self.resize()
        self.ask_all()
        return count

    def touch(self, slot: int) -> None:
        if self.asked_at_s is not None:
            self.touched.add(slot)

    def ask_about(self, slot: int) -> None:
        if self.link:
            self.pages_due[slot // REPORT_PAGE_SLOTS] = None

    def ask_all(self) -> None:
        for slot in range(0, max(len(self.taken), 1), REPORT_PAGE_SLOTS):
            self.ask_about(slot)

    def count_bad(self, start: int = 0, stop: int | None = None) -> int:
        """Corrupt and missing copies. They are rare, and finding none is far quicker than counting."""
        marks = self.condition
        return sum(
            marks.count(bad, start, stop) for bad in (CORRUPT, MISSING) if marks.find(bad, start, stop) >= 0
        )

    def is_responsive(self, now_s: float) -> bool:
        return self.link is not None and now_s - self.link.heard_s < QUIET_S

    def is_doubtful(self, now_s: float) -> bool:
        """Whether new copies should go elsewhere if they can."""
        return (
            not self.is_responsive(now_s)
            or self.heartbeat.disk_free_bytes < DISK_RESERVE_BYTES
            or now_s - self.failed_at_s < FAILURE_MEMORY_S
        )

    @property
    def takes_copies(self) -> bool:
        return self.live and not self.draining

    def fullness(self, more: float = 0.5) -> float:
        """The share of slots taken, counted in the middle of the next one."""
        return (self.total - self.free + more) / max(self.total, 1)
