"""Everything that the daemon must remember, and which parts of it the tables do not show yet.

Only the records in `changes` and the loader modify it.
"""

import heapq
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import TypeVar, cast
from zlib import crc32

from metadata.facts import DIRECTORY_FACTS, FACT_TYPES, Fact
from metadata.holdings import Holdings
from metadata.sharing import Sharers, User
from metadata.slots import NodeSlots
from metadata.tree import ROOT_INDEX, SHELF_INDEX, TRASH_INDEX, Copy, Directory, File, Item, lineage

_F = TypeVar("_F", bound=Fact)


class Watcher:
    """Told of what changes do to blocks. This one ignores it."""

    def block_changed(self, file: File, block: int) -> None:
        """The block is new, or has other copies than before."""

    def slot_freed(self, node: int, slot: int, file: File) -> None:
        """The slot held a copy of one of this file's blocks, and is now nobody's."""

    def user_joined(self, file: File, block: int) -> None:
        """The file's new block is one that was stored already."""

    def user_left(self, file: File, owner: User) -> None:
        """The file has given up one use of a block that others keep."""

    def shared_block_changing(self, file: File, block: int) -> None:
        """The block is about to get other copies, for all of its users."""


@dataclass
class Dirty:
    """What has changed since the last checkpoint. A file that is gone maps to None."""

    anything: bool = False
    wiped: bool = False
    pad_directories: bool = False  # The free records at the end of the table need writing too.
    files: dict[tuple[int, str], File | None] = field(default_factory=dict)
    directories: set[int] = field(default_factory=set)
    facts: set[tuple[str, str]] = field(default_factory=set)
    dropped_nodes: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.files) + len(self.directories) + len(self.facts)


class State:
    """`sequence` counts the changes applied. `runs` has each earlier run's last one."""

    def __init__(self, journal_salt: int) -> None:
        self.journal_salt = journal_salt
        self.sequence = 0
        self.cluster_id = ""
        self.epoch = 0
        self.run_id = ""
        self.runs: dict[str, int] = {}
        self.nodes: dict[int, NodeSlots] = {}
        self.facts: dict[str, dict[str, Fact]] = {folder: {} for folder in FACT_TYPES}
        self.watcher = Watcher()
        # Told of each name that changes. An empty one stands for the directory's own time.
        self.observers: list[Callable[[Directory, str], None]] = []
        self.dirty = Dirty()
        self.clear_tree(0)

    def clear_tree(self, now_ns: int) -> None:
        self.root = Directory(ROOT_INDEX, "root", now_ns)
        self.trash = Directory(TRASH_INDEX, "trash", 0)
        self.shelf = Directory(SHELF_INDEX, "shelf", 0)
        self.tops = (self.root, self.trash, self.shelf)
        self.directories = {top.index: top for top in self.tops}
        self.directory_records = 1  # One past the highest index ever used.
        self.free_indexes: list[int] = []  # A heap. It may also hold indexes that are in use again.
        # Over every file, to tell one set of tables from another as large.
        self.names_sum = self.versions_sum = 0
        self.joined: dict[File, tuple[File, int]] = {}  # See `NodeSlots`.
        self.holdings = Holdings()
        self.sharers = Sharers(self.joined)
        self.damage: list[str] = []
        self.damaged_files: dict[File, str] = {}
        self.restored = False

    @property
    def in_doubt(self) -> bool:
        """Whether nodes may hold data that the tables ought to explain and do not."""
        return bool(self.damage or self.damaged_files or self.restored)

    @property
    def directory_count(self) -> int:
        return len(self.directories) - 2

    @property
    def file_count(self) -> int:
        return sum(top.files for top in self.tops)

    def snapshots_of(self, directory: Directory) -> Directory | None:
        """The directory on the shelf that holds this one's snapshots."""
        holder = self.shelf.children.get(str(directory.index))
        return holder if isinstance(holder, Directory) else None

    def next_directory_index(self) -> int:
        while self.free_indexes and self.free_indexes[0] in self.directories:
            heapq.heappop(self.free_indexes)
        return self.free_indexes[0] if self.free_indexes else self.directory_records

    def facts_of(self, kind: type[_F]) -> dict[str, _F]:
        return cast("dict[str, _F]", self.facts[kind.folder])

    def directory_of(self, key: str) -> Directory | None:
        """The directory that a fact is about."""
        return self.directories.get(int(key)) if key.isascii() and key.isdigit() else None

    def forget_directory(self, key: str) -> None:
        """So that the next directory with this index starts without the facts of the last."""
        for folder in DIRECTORY_FACTS:
            if self.facts[folder].pop(key, None):
                self.dirty.facts.add((folder, key))

    def has_seen(self, run_id: str, sequence: int) -> bool:
        """Whether that point in the journal is part of this state's past."""
        return sequence <= (self.sequence if run_id == self.run_id else self.runs.get(run_id, -1))

    def file(self, directory: int, name: str) -> File:
        file = self.directories[directory].children[name]
        assert isinstance(file, File)
        return file

    def attach(self, directory: int, item: Item) -> None:
        self.directories[directory].add(item)
        self.holdings.moved(item, 1)
        if isinstance(item, File):
            self.tally(directory, item, 1)
        self.touch(item)

    def detach(self, item: Item) -> None:
        assert item.parent is not None
        if isinstance(item, File):
            self.dirty.files[item.parent.index, item.name] = None
            self.tally(item.parent.index, item, -1)
        else:
            self.dirty.directories.add(item.index)
        for observer in self.observers:
            observer(item.parent, item.name)
        self.holdings.moved(item, -1)
        item.parent.remove(item)

    def tally(self, directory: int, file: File, sign: int) -> None:
        self.names_sum = (self.names_sum + sign * crc32(f"{directory}/{file.name}".encode())) % 2**64
        self.versions_sum = (self.versions_sum + sign * file.version) % 2**64

    def touch(self, item: Item) -> None:
        assert item.parent is not None
        if isinstance(item, File):
            self.dirty.files[item.parent.index, item.name] = item
        else:
            self.dirty.directories.add(item.index)
        for observer in self.observers:
            observer(item.parent, item.name)

    def cut(self, file: File, blocks: int) -> None:
        """Free all but a file's first blocks."""
        assert file.parent is not None
        size = sum(file.block_sizes(blocks, file.block_count))
        slots = sum(len(file.copies_of(block)) for block in range(blocks, file.block_count))
        self.release_blocks(file, blocks)
        file.cut(blocks)
        file.size -= size
        self.holdings.resized(file, -size)
        file.parent.count(0, 0, -size, -slots)
        self.touch(file)

    def extend(self, file: File, kept: int, more: File) -> None:
        """Put blocks after a file's first `kept`."""
        assert file.parent is not None
        self.cut(file, kept)
        file.parent.count(0, 0, more.size, more.slot_count)
        self.holdings.resized(file, more.size)
        file.extend(more)
        self.claim_blocks(file, kept)

    def join(self, file: File, draft: File) -> None:
        """Move a draft's blocks out of the trash, to the end of a file."""
        assert file.parent is not None
        slots = self.trash.slots
        self.detach(draft)
        file.parent.count(0, 0, draft.size, slots - self.trash.slots)
        self.holdings.resized(file, draft.size)
        self.joined[draft] = (file, file.block_count)
        for node in self.nodes.values():
            node.joined = self.joined
        file.extend(draft)
        self.touch(file)

    def forget_joins(self) -> None:
        """Of the files that are gone."""
        for draft in [draft for draft, (file, _) in self.joined.items() if file.parent is None]:
            del self.joined[draft]

    def owner(self, file: File, block: int) -> User:
        """The user that stands for all of a block's."""
        node, slot = file.copies_of(block)[0]
        owner = self.nodes[node].owner(slot)
        assert owner
        return owner

    def users(self, file: File, block: int) -> list[User]:
        return [self.owner(file, block), *self.sharers.of(file.copies_of(block)[0])]

    def user_count(self, file: File, block: int) -> int:
        return 1 + self.sharers.count(file.copies_of(block)[0]) if self.sharers.blocks else 1

    def wanted(self, file: File, block: int) -> int:
        """The most copies that any user of a block wants."""
        if self.sharers.blocks and (most := self.sharers.wanted(file.copies_of(block)[0])):
            file, block = self.owner(file, block)
            return max(most, file.wanted(block))
        return file.wanted(block)

    def is_only_in_trash(self, file: File, block: int, spared: Container[str] = ()) -> bool:
        """Whether emptying the trash, but for the `spared` entries, would free a block."""
        lines = (lineage(user) for user, _ in self.users(file, block))
        return all(line[0] is self.trash and line[1].name not in spared for line in lines)

    def holds(self, content: tuple[int, int], copies: list[Copy]) -> bool:
        """Whether these are all the copies of a stored block with this size and checksum."""
        owner = self.nodes[copies[0][0]].owner(copies[0][1])
        return owner is not None and (owner[0].content(owner[1]), owner[0].copies_of(owner[1])) == (
            content,
            copies,
        )

    def claim_blocks(self, file: File, first: int = 0) -> None:
        """A block whose slots are in use is shared."""
        for block in range(first, file.block_count):
            copies = file.copies_of(block)
            if self.nodes[copies[0][0]].owner(copies[0][1]):
                assert self.holds(file.content(block), copies), "a slot would have two contents"
                self.sharers.add(copies[0], (file, block))
                self.watcher.user_joined(file, block)
                continue
            for node, slot in copies:
                self.nodes[node].claim(slot, file, block)
            self.watcher.block_changed(file, block)

    def release_blocks(self, file: File, first: int = 0, end: int | None = None) -> None:
        sharers = self.sharers
        for block in range(first, file.block_count if end is None else end):
            copies = file.copies_of(block)
            if not (sharers.blocks and sharers.count(copies[0])):
                for node, slot in copies:
                    self.release(node, slot, file)
                continue
            if (owner := self.owner(file, block)) == (file, block):
                owner = sharers.pop(copies[0])
                for node, slot in copies:
                    self.nodes[node].hand_over(slot, *owner)
            else:
                sharers.remove(copies[0], (file, block))
            self.watcher.user_left(file, owner)

    def set_copies(self, file: File, block: int, new: list[Copy], pinned: int) -> None:
        """For every user of the block. `pinned` is this user's alone."""
        old, users = file.copies_of(block), [(file, block)]
        if is_shared := self.user_count(file, block) > 1:
            users = self.users(file, block)
            self.watcher.shared_block_changing(file, block)
            self.sharers.move(old[0], new[0])
        for user, number in users:
            assert user.parent is not None
            user.set_copies(number, new, pinned if user is file and number == block else user.pinned(number))
            if len(new) != len(old):
                user.parent.count(0, 0, 0, len(new) - len(old))
            self.touch(user)
        if is_shared:
            self.sharers.note_wish(new[0], (file, block))
        for node, slot in old:
            if (node, slot) not in new:
                self.release(node, slot, file)
        for node, slot in new:
            if (node, slot) not in old:
                self.nodes[node].claim(slot, *users[0])
        self.watcher.block_changed(file, block)

    def release(self, node: int, slot: int, file: File) -> None:
        self.nodes[node].release(slot)
        self.watcher.slot_freed(node, slot, file)
