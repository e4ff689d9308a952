"""Copy a file or a tree by reference, in slices, and yet as it is at one moment.

The copy grows as a draft in the trash. Nobody is kept from changing the original meanwhile: each name
that changes is noted and copied again. The moment is the turn in which nothing is left to do.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from metadata.changes import AddDirectory, SetItemTime
from metadata.clones import Clone, CloneBlocks, CloneFiles
from metadata.tree import Directory, File, Item, lineage, totals
from protocol import paths
from protocol.errors import Busy, Corrupt, Invalid, LimitExceeded, NoSpace, Stale
from protocol.limits import PATH_BYTES_MAX, PATH_DEPTH_MAX
from yamafs.daemon.lookup import find, path_of
from yamafs.daemon.system import System
from yamafs.daemon.tasks import SLICE_ITEMS, Steps

ITEMS_MAX = 2_000_000  # A copy takes no slots, so only these keep one request from filling the memory.
SLOTS_MAX = 20_000_000

ITEM_EFFORT = 6  # In blocks.
ROUNDS_MAX = 10


class _Place(NamedTuple):
    """Where a directory's contents are copied to, and the depth and bytes of the path that it will have."""

    directory: Directory
    depth: int
    path_bytes: int


def _looks(file: File) -> tuple[int, int, str, str, bytes]:
    return file.size, file.mtime_ns, file.type, file.csv, file.key


class Mirror:
    """With an `owner`, the copies are new files of that user. Without, they keep owners and times."""

    def __init__(self, system: System, path: str, new_path: str, owner: str = "") -> None:
        self._system = system
        self._state = system.state
        self._ledger = system.ledger
        self._path, self._new_path, self._owner = path, new_path, owner
        self._top = find(system.state, path)
        self._places: dict[Directory, _Place] = {}
        self._scans: list[tuple[Directory, _Place, str]] = []  # Each with the last name that was copied.
        self._changed: dict[tuple[Directory, str], None] = {}
        self._originals: dict[File, tuple[File, object]] = {}  # By copy, with how the original looked.
        self._effort = 0
        self._key = ""

    def run(self, publish: Callable[[Item], None]) -> Steps[Item]:
        """`publish` moves the finished copy out of the trash, in the turn that it shows; or raises."""
        files, directories, _, slots = totals(self._top)
        if files + directories > ITEMS_MAX or slots > SLOTS_MAX:
            raise LimitExceeded(
                f"{self._path} is too large to be copied at once: the limits are {ITEMS_MAX:,} files and "
                f"directories, and {SLOTS_MAX:,} slots; take its parts one by one"
            )
        self._check_directories(directories)
        trash = self._system.trash
        self._key = trash.begin_draft(self._new_path)
        self._state.observers.append(self._note)
        try:
            yield from self._fill(ROUNDS_MAX * (ITEM_EFFORT * (files + directories) + slots + SLICE_ITEMS))
            publish(copy := self._state.trash.children[self._key])
        except OSError:
            trash.end_draft(self._key)
            raise
        finally:
            self._state.observers.remove(self._note)
        trash.end_draft(self._key)
        return copy

    def _check_directories(self, more: int) -> None:
        if more and self._state.directory_count + more > (limit := self._system.settings.max_directories):
            raise NoSpace(
                f"copying {self._path} would pass the limit of {limit:,} directories; remove some, "
                "empty the trash, or raise MAX_DIRECTORIES"
            )

    def _note(self, directory: Directory, name: str) -> None:
        if directory in self._places:
            self._changed[directory, name] = None

    def _fill(self, effort_max: int) -> Steps[None]:
        ledger, top, before = self._ledger, self._top, 0
        shape = len(paths.split(self._new_path)), len(self._new_path.encode())
        if isinstance(top, Directory):
            self._add_directory(top, _Place(self._state.trash, *shape), self._key)
        while True:
            end = self._effort + SLICE_ITEMS
            while self._effort < end:
                if self._scans:
                    self._scan(*self._scans.pop())
                elif self._changed:
                    self._revisit(*self._changed.popitem()[0])
                elif isinstance(top, Directory) or self._update_file(top, self._state.trash, self._key):
                    return
            if self._effort > effort_max:
                raise Busy(f"{self._path} changes faster than it can be copied; try again")
            # Staying one slice ahead of the journal keeps each of its records small.
            yield partial(self._may_go_on, before)
            before = self._state.sequence
            if ledger.stuck:
                raise ledger.stuck.with_traceback(None)
            if lineage(top)[0] not in self._state.tops or path_of(self._state, top) != self._path:
                raise Stale(f"{self._path} was moved, removed or replaced while it was being copied")

    def _may_go_on(self, sequence: int) -> bool:
        ledger = self._ledger
        return bool(ledger.stuck) or (ledger.durable >= sequence and not ledger.is_backlogged)

    def _is_current(self, source: Directory, place: _Place) -> bool:
        """If not, one of the directories above is copied again, or has been."""
        self._effort += 1
        if self._places[source] is not place or self._top not in lineage(source):
            return False
        return self._state.trash.children[self._key] in lineage(place.directory)

    def _scan(self, source: Directory, place: _Place, after: str) -> None:
        """Copy the next names in a directory. Short files go in one record."""
        if not self._is_current(source, place):
            return
        short, end = [], self._effort + SLICE_ITEMS // 2
        for item in source.page(after, SLICE_ITEMS // ITEM_EFFORT + 1):
            after, inner = item.name, self._inside(place, item)
            self._effort += ITEM_EFFORT
            if isinstance(item, Directory):
                self._add_directory(item, inner, item.name)
            elif item.block_count > SLICE_ITEMS // 2:
                self._note(source, item.name)
            else:
                short.append(item)
                self._effort += item.block_count
            if self._effort >= end:
                break
        if source.page(after, 1):
            self._scans.append((source, place, after))
        if short:
            self._clone(short, place.directory)

    def _revisit(self, source: Directory, name: str) -> None:
        """Changed names wait until all scans are done, so no scan meets a name that was copied here."""
        if not self._is_current(source, place := self._places[source]):
            return
        self._effort += ITEM_EFFORT
        if not name:
            self._ledger.commit(SetItemTime(place.directory.index, "", self._mtime_ns(source)))
            return
        item, copy = source.children.get(name), place.directory.children.get(name)
        inner = self._inside(place, item) if item else place
        if isinstance(item, File):
            if not self._update_file(item, place.directory, name):
                self._note(source, name)
            return
        if copy:
            self._system.trash.discard(copy)
        if item:
            self._add_directory(item, inner, name)

    def _inside(self, place: _Place, item: Item) -> _Place:
        depth, size = place.depth + 1, place.path_bytes + 1 + len(item.name.encode())
        if depth > PATH_DEPTH_MAX or size > PATH_BYTES_MAX:
            limits = f"{PATH_BYTES_MAX} bytes or {PATH_DEPTH_MAX} levels"
            raise Invalid(f"under {self._new_path}, the path of '{item.name}' would pass {limits}")
        return _Place(place.directory, depth, size)

    def _add_directory(self, source: Directory, place: _Place, name: str) -> None:
        self._check_directories(1)
        index, mtime_ns = self._state.next_directory_index(), self._mtime_ns(source)
        self._ledger.commit(AddDirectory(index, place.directory.index, name, mtime_ns))
        self._places[source] = inside = place._replace(directory=self._state.directories[index])
        self._scans.append((source, inside, ""))

    def _mtime_ns(self, item: Item) -> int:
        return self._ledger.wall_ns if self._owner else item.mtime_ns

    def _row(self, file: File, name: str, blocks: int, version: int) -> Clone:
        if damage := self._state.damaged_files.get(file):
            raise Corrupt(f"{path_of(self._state, file)} cannot be copied: {damage}")
        new = (name, version, self._owner or file.owner, self._mtime_ns(file))
        return Clone(file.name, file.version, file.size, min(blocks, file.block_count), *new)

    def _clone(self, files: list[File], target: Directory, name: str = "") -> None:
        assert files[0].parent
        stamp = self._system.cluster.new_stamp
        rows = [self._row(file, name or file.name, SLICE_ITEMS, stamp()) for file in files]
        self._ledger.commit(CloneFiles(files[0].parent.index, target.index, rows))
        for file, row in zip(files, rows, strict=True):
            self._originals[self._state.file(target.index, row.new_name)] = file, _looks(file)

    def _update_file(self, file: File, target: Directory, name: str) -> bool:
        """Bring a file's copy up to a slice nearer to it. True if it is there."""
        copy = target.children.get(name)
        original, looks = self._originals.get(copy, (None, None)) if isinstance(copy, File) else (None, None)
        if file is not self._top and isinstance(copy, File) and copy.copies != file.copies:
            original = None
        if not isinstance(copy, File) or original is not file:
            if copy:
                self._system.trash.discard(copy)
            self._clone([file], target, name)
            self._effort += min(file.block_count, SLICE_ITEMS)
            return file.block_count <= SLICE_ITEMS
        if looks == _looks(file) and copy.block_count == file.block_count:
            return True
        assert file.parent
        kept = max(copy.block_count - 1, 0)  # An append may have replaced that block, and no earlier one.
        self._system.copier.cancel(copy, kept)
        row = self._row(file, name, copy.block_count + SLICE_ITEMS, copy.version)
        self._ledger.commit(CloneBlocks(file.parent.index, target.index, [row], copy.size, kept))
        self._originals[copy] = file, _looks(file)
        self._effort += row.blocks - kept
        return row.blocks == file.block_count
