"""Which blocks need work, kept up to date as copies and nodes come and go.

A block's need is one byte, at the slot of its first copy. So the backlog of a dead node costs no
memory, and finding the next block of some need is a `find` on a bytearray.
"""

from collections.abc import Iterator

from metadata.tree import File
from yamafs.daemon.members import GOOD, Member
from yamafs.daemon.tasks import Steps, slices

# LAST has one good copy and wants more. UNTIDY has enough, but some are surplus or on a draining node.
FINE, LOST, LAST, SHORT, UNTIDY = range(5)


class Health:
    """`alarms` grows whenever there may be new work for repair."""

    def __init__(self, members: dict[int, Member]) -> None:
        self._members = members
        self.counts = [0] * 5
        self.alarms = 0
        for member in members.values():  # No node has reported yet, so every block starts out lost.
            for slot in member.slots.used.search(1):
                file, block = member.slots.owner(slot) or _unowned(slot)
                if file.copies_of(block)[0][0] == member.number:
                    member.need[slot] = LOST
                    file.lost_blocks += 1
                    self.counts[LOST] += 1

    @property
    def under_replicated(self) -> int:
        return self.counts[LOST] + self.counts[LAST] + self.counts[SHORT]

    def forget(self, member: Member, slot: int, file: File) -> None:
        if need := member.need[slot]:
            member.need[slot] = FINE
            self.counts[need] -= 1
            file.lost_blocks -= need == LOST

    def assess(self, file: File, block: int) -> None:
        copies = file.copies_of(block)
        good = staying = 0
        for node, slot in copies:
            member = self._members[node]
            if member.need[slot]:
                self.forget(member, slot, file)
            if member.condition[slot] == GOOD:
                good += 1
                staying += not member.draining
        wanted = file.wanted(block)
        if staying == wanted == len(copies):
            return
        need = UNTIDY if good >= wanted else (LOST, LAST, SHORT)[min(good, 2)]
        self._members[copies[0][0]].need[copies[0][1]] = need
        self.counts[need] += 1
        file.lost_blocks += need == LOST

    def reassess(self, member: Member) -> Steps[None]:
        """Look again at every block that has a copy on a node."""
        for number, piece in enumerate(slices(member.slots.used.copy().search(1))):
            if number:
                yield None
            for slot in piece:
                if owner := member.slots.owner(slot):
                    self.assess(*owner)
        self.alarms += 1

    def blocks(self, need: int) -> Iterator[tuple[File, int]]:
        """The blocks that have this need when their turn comes."""
        for member in list(self._members.values()):
            slot = -1
            while self.counts[need] and (slot := member.need.find(need, slot + 1)) >= 0:
                yield member.slots.owner(slot) or _unowned(slot)


def _unowned(slot: int) -> tuple[File, int]:
    raise AssertionError(f"slot {slot} is marked but has no owner")
