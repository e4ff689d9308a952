"""Which blocks need work, kept up to date as copies and nodes come and go.

A block's need is one byte, at the slot of its first copy. So the backlog of a dead node costs no
memory, and finding the next block of some need is a `find` on a bytearray.
"""

from collections.abc import Iterator

from metadata.state import State
from metadata.tree import Copy, File
from yamafs.daemon.members import GOOD, Member
from yamafs.daemon.tasks import Steps, slices

# LAST has one good copy and wants more. UNTIDY has enough, but some are surplus or on a draining node.
FINE, LOST, LAST, SHORT, UNTIDY = range(5)


class Health:
    """`alarms` grows whenever there may be new work for repair."""

    def __init__(self, state: State, members: dict[int, Member]) -> None:
        self._state = state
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
                    for user in list(state.sharers.of((member.number, slot))) if state.sharers.blocks else ():
                        user[0].lost_blocks += 1
                        state.sharers.note_wish((member.number, slot), user)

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
        if self._state.sharers.blocks and self._state.sharers.count(copies[0]):
            self._assess_shared(file, block, copies)
            return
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
        need = _need(good, wanted)
        self._members[copies[0][0]].need[copies[0][1]] = need
        self.counts[need] += 1
        file.lost_blocks += need == LOST

    def _assess_shared(self, file: File, block: int, copies: list[Copy]) -> None:
        self._state.sharers.note_wish(copies[0], (file, block))
        members, wanted = self._members, self._state.wanted(file, block)
        good = [members[node] for node, slot in copies if members[node].condition[slot] == GOOD]
        is_fine = sum(not member.draining for member in good) == wanted == len(copies)
        self.mark_shared(file, block, FINE if is_fine else _need(len(good), wanted))

    def mark_shared(self, file: File, block: int, need: int) -> None:
        """It goes over the block's users only if the block becomes lost, or is no longer."""
        node, slot = file.copies_of(block)[0]
        before, self._members[node].need[slot] = self._members[node].need[slot], need
        self.counts[before] -= before != FINE
        self.counts[need] += need != FINE
        if change := (need == LOST) - (before == LOST):
            for user, _ in self._state.users(file, block):
                user.lost_blocks += change

    def is_lost(self, file: File, block: int) -> bool:
        node, slot = file.copies_of(block)[0]
        return self._members[node].need[slot] == LOST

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


def _need(good: int, wanted: int) -> int:
    return UNTIDY if good >= wanted else (LOST, LAST, SHORT)[min(good, 2)]


def _unowned(slot: int) -> tuple[File, int]:
    raise AssertionError(f"slot {slot} is marked but has no owner")
