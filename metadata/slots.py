"""One node's slots: which are used, and by which block. All of it follows from the files."""

from array import array

from bitarray import bitarray

from metadata.facts import NodeRecord
from metadata.tree import File

_GROWTH_SLOTS = 1024


def empty_bitmap(slots: int) -> bitarray:
    return bitarray(slots, endian="little")


def extend_bitmap(bitmap: bitarray, slots: int) -> None:
    if slots > len(bitmap):
        bitmap.extend(empty_bitmap(slots - len(bitmap)))


class NodeSlots:
    """`used` may reach past `record.total_slots`, when `data.bin` shrank under its copies.

    `held` marks slots with data that no table explains, kept because the tables are in doubt.
    `joined` has, for a draft that became the end of a file, that file and the number of its first block
    there. The draft's slots go on naming it, since they may be too many to rewrite in one step.
    """

    def __init__(self, record: NodeRecord) -> None:
        self.record = record
        self.used = empty_bitmap(record.total_slots)
        self.held = empty_bitmap(record.total_slots)
        self.used_count = 0
        self.dirty = True
        self.joined: dict[File, tuple[File, int]] = {}
        # These grow with the highest slot in use, which first fit keeps low.
        self._files: list[File | None] = []
        self._blocks = array("I")

    def update(self, record: NodeRecord) -> None:
        self.record = record
        self._reach(record.total_slots)
        self.dirty = True

    def _reach(self, slots: int) -> None:
        extend_bitmap(self.used, slots)
        extend_bitmap(self.held, slots)

    def claim(self, slot: int, file: File, block: int) -> None:
        if slot >= len(self._files):
            more = slot - len(self._files) + _GROWTH_SLOTS
            self._files += [None] * more
            self._blocks += array("I", [0]) * more
        if slot >= len(self.used):
            self._reach(slot + 1)
        assert not self.used[slot], f"slot {slot} of {self.record.name} has two owners"
        self.used[slot] = 1
        self._files[slot] = file
        self._blocks[slot] = block
        self.used_count += 1
        self.dirty = True

    def compact(self) -> None:
        """Give up the spare room that growing left."""
        end = self.used.find(1, right=True) + 1
        self._files, self._blocks = self._files[:end], self._blocks[:end]

    def release(self, slot: int) -> None:
        assert self.used[slot]
        self.used[slot] = 0
        self._files[slot] = None
        self.used_count -= 1
        self.dirty = True

    def hand_over(self, slot: int, file: File, block: int) -> None:
        self._files[slot] = file
        self._blocks[slot] = block

    def owner(self, slot: int) -> tuple[File, int] | None:
        """One user of the slot's block. It stays the same for as long as it uses the block."""
        file = self._files[slot] if slot < len(self._files) else None
        if file is None:
            return None
        if file in self.joined:
            file, first = self.joined[file]
            return file, first + self._blocks[slot]
        return file, self._blocks[slot]

    def bitmap(self) -> bitarray:
        """One bit for each slot that exists: 1 unless it is free."""
        return (self.used | self.held)[: self.record.total_slots]
