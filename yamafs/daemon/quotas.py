"""Keep directories and users within their quotas.

A quota counts the files in the live tree, at their full size, and what open uploads are about to add.
Whatever does not make a count grow is always allowed, so one who is over a quota can still tidy up.
Snapshots are counted apart, and may hold as much again.
"""

from collections.abc import Iterable, Iterator, Sequence

from metadata.facts import DirectoryQuota, Quota, UserQuota
from metadata.state import State
from metadata.tree import Directory, Item, lineage, totals
from protocol.errors import QuotaExceeded, TooManyFiles
from protocol.messages.rules import UNLIMITED
from protocol.text import counted, show_size
from yamafs.daemon.lookup import path_of, snapshotted

Holder = Directory | str  # Or a user's name.
Demand = dict[Holder, tuple[int, int]]  # More files and more bytes; either may be negative.
Arrival = tuple[Directory, str, int, int]  # Where, whose, and how many files and bytes.


class Quotas:
    def __init__(self, state: State) -> None:
        self._state = state
        self.of_directories = state.facts_of(DirectoryQuota)
        self.of_users = state.facts_of(UserQuota)
        self._promised: dict[object, Demand] = {}  # By upload.
        for top in state.tops if self.of_users else ():  # All, so that no move has a tree to count.
            state.holdings.of(top)

    def __bool__(self) -> bool:
        return bool(self.of_directories or self.of_users)

    def quota(self, holder: Holder) -> Quota | None:
        if isinstance(holder, str):
            return self.of_users.get(holder)
        return self.of_directories.get(str(holder.index))

    def use(self, holder: Holder) -> tuple[int, int]:
        if isinstance(holder, str):
            return self._state.holdings.of(self._state.root).get(holder, (0, 0))
        return holder.files, holder.size

    def over(self, directory: Directory | None) -> Iterator[Directory]:
        """The directories with a quota, from this one up."""
        while directory is not None:
            if str(directory.index) in self.of_directories:
                yield directory
            directory = directory.parent

    def is_live(self, item: Item) -> bool:
        while item.parent is not None:
            item = item.parent
        return item is self._state.root

    def check(
        self, added: Sequence[tuple[Directory, Item]], removed: Sequence[Item] = (), owner: str = ""
    ) -> None:
        """Call in the turn in which items, or their copies, go into directories and others leave.

        An item that is moved is in both lists. `owner` is who gets the added files, unless they keep theirs.
        """
        if self:
            arrivals = [one for directory, item in added for one in self._arrivals(directory, item, owner)]
            self.admit(self.demand(arrivals, removed))

    def _arrivals(self, directory: Directory, item: Item, owner: str = "") -> list[Arrival]:
        if owner or not self.of_users:
            return [(directory, owner, totals(item)[0], item.size)]
        return [(directory, name, *share) for name, share in self._state.holdings.of(item).items()]

    def demand(self, arrivals: Iterable[Arrival], removed: Iterable[Item] = ()) -> Demand:
        leaving = [
            (directory, owner, -files, -size)
            for item in removed
            if item.parent and self.is_live(item)
            for directory, owner, files, size in self._arrivals(item.parent, item)
        ]
        demand: Demand = {}
        bound: dict[Directory, list[Holder]] = {}
        for directory, owner, files, size in (*arrivals, *leaving):
            if directory not in bound:
                bound[directory] = list(self.over(directory))
            for holder in bound[directory] + [owner] * (owner in self.of_users):
                old_files, old_size = demand.get(holder, (0, 0))
                demand[holder] = old_files + files, old_size + size
        return demand

    def admit(self, demand: Demand, upload: object = None) -> None:
        """Raise unless it fits beside what is stored, and what is promised to any but this upload."""
        for holder, (files, size) in demand.items():
            quota, (used_files, used_size) = self.quota(holder), self.use(holder)
            assert quota
            others = [
                one[holder] for key, one in self._promised.items() if holder in one and key is not upload
            ]
            open_files, open_size = (sum(max(other[part], 0) for other in others) for part in (0, 1))
            if files > 0 and UNLIMITED < quota.files < used_files + open_files + files:
                amounts = counted(quota.files, "file"), f"{used_files:,}", f"{files:,}"
                raise TooManyFiles(self._refusal(holder, amounts, f"{open_files:,}" * bool(open_files)))
            if size > 0 and UNLIMITED < quota.size < used_size + open_size + size:
                amounts = show_size(quota.size), show_size(used_size), show_size(size)
                raise QuotaExceeded(self._refusal(holder, amounts, show_size(open_size) * bool(open_size)))

    def check_snapshot(self, directory: Directory, content: Item) -> None:
        """Call in the turn in which `content` becomes a snapshot of the directory."""
        if self:
            self._admit_snapshots(self.demand(self._arrivals(directory, content)))

    def check_snapshots_moved(self, item: Item, parent: Directory) -> None:
        """A tree takes its snapshots along, under the quotas that it was not under before."""
        new = [holder for holder in self.over(parent) if holder not in lineage(item)]
        if new and isinstance(item, Directory):
            self._admit_snapshots(dict.fromkeys(new, self._in_snapshots(item)))

    def _in_snapshots(self, holder: Holder) -> tuple[int, int]:
        state = self._state
        if isinstance(holder, str):
            return state.holdings.of(state.shelf).get(holder, (0, 0))
        held = [found for one in snapshotted(state, holder) if (found := state.snapshots_of(one))]
        return sum(one.files for one in held), sum(one.size for one in held)

    def _admit_snapshots(self, demand: Demand) -> None:
        for holder, more in demand.items():
            quota, used = self.quota(holder), self._in_snapshots(holder)
            assert quota
            for part, limit, error, show in (
                (0, quota.files, TooManyFiles, lambda files: counted(files, "file")),
                (1, quota.size, QuotaExceeded, show_size),
            ):
                if more[part] > 0 and UNLIMITED < limit < used[part] + more[part]:
                    raise error(
                        f"quota exceeded: {self._name(holder)} may keep {show(limit)} in snapshots and keeps "
                        f"{show(used[part])}, so another {show(more[part])} will not fit; remove a snapshot, "
                        "or ask an admin, whom this limit does not bind"
                    )

    def _name(self, holder: Holder) -> str:
        return f"the user {holder}" if isinstance(holder, str) else path_of(self._state, holder)

    def _refusal(self, holder: Holder, amounts: tuple[str, str, str], promised: str) -> str:
        who, (limit, used, more) = self._name(holder), amounts
        under_way = f", with {promised} more being uploaded" * bool(promised)
        return (
            f"quota exceeded: {who} may hold {limit} and holds {used}{under_way}, so another {more} will "
            "not fit; remove files, or have the quota raised"
        )

    def promise(self, upload: object, demand: Demand) -> None:
        """Admit it, and hold it for this upload in place of what that had before."""
        self.admit(demand, upload)
        self._promised[upload] = demand

    def release(self, upload: object) -> None:
        self._promised.pop(upload, None)
