"""The trash, and the freeing of whatever is removed.

Removal is one move, however large the tree, so it is atomic and instant. What must be freed is
marked doomed, and is taken apart in slices, across restarts if need be.
"""

import dataclasses
import logging
from collections import deque
from collections.abc import Callable, Iterator

from metadata.changes import CutFile, DropDirectory, DropFact, DropFiles, MoveItem, SetFact
from metadata.facts import Trashed
from metadata.tree import TRASH_INDEX, Directory, File, Item, lineage, totals
from yamafs.daemon.cluster import Cluster
from yamafs.daemon.lookup import path_of
from yamafs.daemon.members import Member
from yamafs.daemon.tasks import SLICE_ITEMS, Steps, slices

log = logging.getLogger(__name__)


class Trash:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._ledger = cluster.ledger
        self._state = cluster.state
        self.entries = cluster.state.facts_of(Trashed)
        self.kept_ns = int(cluster.settings.trash_days * 86_400 * 10**9)
        self._doomed = deque(key for key, entry in self.entries.items() if entry.doomed)
        cluster.tasks.later(self._reap())

    def contents(self, after: str = "") -> Iterator[tuple[Trashed, Item]]:
        """Everything that can be restored, oldest first. The trash may change between steps."""
        while page := self._state.trash.page(after, 1):
            after = page[0].name
            if not self.entries[after].doomed:
                yield self.entries[after], page[0]

    def keep(self, item: Item) -> None:
        self._move_in(item, doomed=False)

    def discard(self, item: Item) -> str | None:
        """Free an item. If that takes more than this turn, return the key that it has meanwhile."""
        assert item.parent
        if isinstance(item, File) and item.block_count <= SLICE_ITEMS:
            self._ledger.commit(DropFiles(item.parent.index, [item.name]))
        elif isinstance(item, Directory) and not item.children:
            self._ledger.commit(DropDirectory(item.index))
        else:
            self._doomed.append(self._move_in(item, doomed=True))
            return self._doomed[-1]
        return None

    def _move_in(self, item: Item, *, doomed: bool) -> str:
        assert item.parent
        key = f"{self._cluster.new_stamp():020d}"
        self._ledger.commit(
            SetFact.of(Trashed(key, path_of(self._state, item), self._ledger.wall_ns, doomed))
        )
        self._ledger.commit(MoveItem(item.parent.index, item.name, TRASH_INDEX, key))
        return key

    def doom(self, entry: Trashed, why: str) -> None:
        log.info("giving up %s from the trash: %s", entry.path, why)
        self._ledger.commit(SetFact.of(dataclasses.replace(entry, doomed=True)))
        self._doomed.append(entry.key)

    def emptied(self) -> Steps[None]:
        """Wait until all that is doomed now is gone."""
        if self._doomed:
            last = self._doomed[-1]
            yield lambda: last not in self.entries or self._ledger.stuck

    def give_up_oldest(self, helps: Callable[[Item], object], why: str) -> Steps[bool]:
        """Free the oldest entry that would help. False if there is none."""
        if not self._doomed:
            for number, (entry, item) in enumerate(self.contents(), 1):
                if helps(item):
                    self.doom(entry, why)
                    break
                if number % SLICE_ITEMS == 0:
                    yield None
            else:
                return False
        yield from self.emptied()
        return not self._ledger.stuck

    def make_room(self, member: Member | None = None) -> Steps[bool]:
        """Free slots: on this node, if the trash has any there, or else anywhere."""
        if member and not (yield from self._has_copies_on(member)):
            return False
        return (yield from self.give_up_oldest(lambda item: totals(item)[3], "its slots are needed"))

    def _has_copies_on(self, member: Member) -> Steps[bool]:
        for piece in slices(member.slots.used.copy().search(1) if self._state.trash.slots else ()):
            owners = filter(None, map(member.slots.owner, piece))
            if any(lineage(file)[0] is self._state.trash for file, _ in owners):
                return True
            yield None
        return False

    def _expired(self) -> Trashed | None:
        for key in self._state.trash.order[:1]:
            if self._ledger.wall_ns - self.entries[key].removed_ns >= self.kept_ns:
                return self.entries[key]
        return None

    def _reap(self) -> Steps[None]:
        ledger = self._ledger
        while True:
            yield lambda: (self._doomed or self._expired()) and not ledger.stuck and not ledger.is_backlogged
            budget = SLICE_ITEMS
            while budget > 0 and (self._doomed or self._expired()):
                if not self._doomed and (entry := self._expired()):
                    self.doom(entry, "its time is up")
                key = self._doomed[0]
                budget -= self._free_some(self._state.trash.children[key], budget)
                if key not in self._state.trash.children:
                    ledger.commit(DropFact(Trashed.folder, self._doomed.popleft()))

    def _free_some(self, item: Item, budget: int) -> int:
        """Free the last things in a tree, and return the effort that it took."""
        while isinstance(item, Directory) and item.order:
            item = item.children[item.order[-1]]
        parent = item.parent
        assert parent
        if isinstance(item, Directory):
            self._ledger.commit(DropDirectory(item.index))
            return 8
        if item.block_count > SLICE_ITEMS:
            self._ledger.commit(CutFile(parent.index, item.name, item.block_count - SLICE_ITEMS))
            return SLICE_ITEMS
        names, effort = [item.name], 4 + item.block_count
        for name in () if parent is self._state.trash else reversed(parent.order[-SLICE_ITEMS:-1]):
            sibling = parent.children[name]
            if not isinstance(sibling, File) or effort + sibling.block_count > budget:
                break
            names.append(name)
            effort += 2 + sibling.block_count
        self._ledger.commit(DropFiles(parent.index, names))
        return effort
