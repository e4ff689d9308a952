"""The trash, and the freeing of whatever is removed.

Removal is one move, however large the tree, so it is atomic and instant. What must be freed is
marked doomed, and is taken apart in slices, across restarts if need be.
"""

import dataclasses
import logging
from collections import deque
from collections.abc import Callable, Collection, Iterator

from metadata.changes import CutFile, DropDirectory, DropFact, DropFiles, MoveItem, SetFact
from metadata.facts import Trashed
from metadata.tree import TRASH_INDEX, Copy, Directory, File, Item, totals
from yamafs.daemon.census import blocks_of, count_shared
from yamafs.daemon.cluster import Cluster
from yamafs.daemon.lookup import path_of
from yamafs.daemon.members import Member
from yamafs.daemon.tasks import SLICE_ITEMS, Steps

log = logging.getLogger(__name__)


class Trash:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._ledger = cluster.ledger
        self._state = cluster.state
        self.entries = cluster.state.facts_of(Trashed)
        self.kept_ns = int(cluster.settings.trash_days * 86_400 * 10**9)
        self._doomed = deque(key for key, entry in self.entries.items() if entry.doomed)
        self._drafts: set[str] = set()
        self._not_freed = 0  # Of the trash's total, which counts a shared slot for each user.
        self._counted_at: object = None
        self._counting = False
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

    def begin_draft(self, path: str) -> str:
        """Return the key for a file that is being put together. It is doomed, but spared while we run."""
        key = f"{self._cluster.new_stamp():020d}"
        self._ledger.commit(SetFact.of(Trashed(key, path, self._ledger.wall_ns, doomed=True)))
        self._drafts.add(key)
        return key

    def end_draft(self, key: str) -> None:
        """Free it, unless it has been published."""
        self._drafts.remove(key)
        if key in self._state.trash.children:
            self._doomed.append(key)
        else:
            self._ledger.commit(DropFact(Trashed.folder, key))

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
        return self._give_up_first(((entry, helps(item)) for entry, item in self.contents()), why)

    def is_sole_user(self, file: File, block: int) -> bool:
        """Whether nothing else keeps a block. A draft lies here too, but is not ours to give up."""
        return self._state.is_only_in_trash(file, block, self._drafts)

    def make_room(self, member: Member | None = None) -> Steps[bool]:
        """Free slots on this node, or else on any that lacks only a slot to take a copy."""
        members = [member] if member else self._cluster.members.values()
        return self._free_on([member for member in members if not member.free], "its slots are needed")

    def make_room_for_repair(self, members: Collection[Member], copies: int) -> Steps[None]:
        """Go on until these nodes have slots for so many copies, or the trash has nothing more on them."""
        while sum(member.free for member in members) < copies:
            if not (yield from self._free_on(members, "repair needs its slots")):
                return

    def _free_on(self, members: Collection[Member], why: str) -> Steps[bool]:
        nodes = {member.number for member in members if member.takes_copies}
        contents = self.contents() if nodes else ()
        kept: set[Copy] = set()  # Shared blocks that are in use outside the trash.

        def helps(file: File, block: int) -> bool:
            if block < 0 or nodes.isdisjoint(dict(copies := file.copies_of(block))) or copies[0] in kept:
                return False
            if not (is_alone := self.is_sole_user(file, block)):
                kept.add(copies[0])
            return is_alone

        return self._give_up_first(
            ((entry, helps(*user)) for entry, item in contents for user in blocks_of(item)), why
        )

    def slots(self, *, at_most: bool = False) -> int:
        """The slots that emptying the trash would free.

        Counting shared ones may take several turns. Until then this is an estimate, or else `at_most`.
        """
        state, items = self._state, self._state.trash.children
        total = state.trash.slots - sum(totals(items[key])[3] for key in self._drafts if key in items)
        if not (state.sharers.blocks and total):
            return total
        moment = (state.sharers.changes, total, state.trash.order[-1])
        if self._counted_at != moment and not self._counting:
            self._cluster.tasks.start(self._count(moment))
        if at_most and self._counted_at != moment:
            return total
        return max(total - self._not_freed, 0)

    def _count(self, moment: object) -> Steps[None]:
        self._counting = True
        items = [item for key, item in self._state.trash.children.items() if key not in self._drafts]
        shared = yield from count_shared(self._state, *items)
        self._not_freed, self._counted_at, self._counting = shared.repeated + shared.outside, moment, False

    def _give_up_first(self, verdicts: Iterator[tuple[Trashed, object]], why: str) -> Steps[bool]:
        for number, (entry, helps) in enumerate(verdicts, 1):
            if self._doomed:  # What is already on its way out may be enough.
                break
            if helps and self.entries.get(entry.key) == entry:
                self.doom(entry, why)
                break
            if number % SLICE_ITEMS == 0:
                yield None
        if not self._doomed:
            return False
        yield from self.emptied()
        return not self._ledger.stuck

    def _expired(self) -> Trashed | None:
        for key in self._state.trash.order[: len(self._drafts) + 1]:
            if (
                key not in self._drafts
                and self._ledger.wall_ns - self.entries[key].removed_ns >= self.kept_ns
            ):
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
