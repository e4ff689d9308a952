"""Build the state from the tables. What is damaged is named in the state, and the rest still loads."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NoReturn

from metadata import tables
from metadata.changes import Change, EndDoubt, NewCluster
from metadata.facts import FACT_TYPES, Trashed
from metadata.manifest import Manifest
from metadata.replay import LEFT_OUT, replay_change
from metadata.slots import NodeSlots, empty_bitmap, extend_bitmap
from metadata.state import State
from metadata.tables import FREE_DIRECTORY
from metadata.tree import ROOT_INDEX, Copy, DamagedFile, Directory, File, Item, totals
from protocol.disk import Disk
from protocol.errors import BadVersion, Corrupt, reason
from protocol.text import counted

NOTES_MAX = 100


def read_manifest(disk: Disk, folder: str) -> Manifest:
    path = f"{folder}/{tables.MANIFEST}"
    try:
        return Manifest.parse(disk.read(path))
    except BadVersion as error:
        raise BadVersion(f"{path}: {error}") from None
    except (Corrupt, FileNotFoundError) as error:
        raise Corrupt(
            f"{path} cannot be loaded ({reason(error)}); start with --restore BACKUP, or afresh with --clean"
        ) from None


def vanished_facts(disk: Disk, folder: str, manifest: Manifest) -> Iterator[str]:
    for facts, count in zip(manifest.summary.fact_folders, manifest.summary.fact_counts, strict=False):
        if facts in FACT_TYPES and (missing := count - len(disk.names(f"{folder}/{facts}"))) > 0:
            yield f"{counted(missing, 'record')} vanished from {facts}/"


def clash(table: str, other: str) -> str:
    if table == other:
        return f"the table {table} claims a slot twice"
    return f"the tables {min(table, other)} and {max(table, other)} claim the same slot"


class _Clash(OSError):
    """A table names a slot that is taken."""


class Loader:
    def __init__(self, disk: Disk, folder: str) -> None:
        self._disk = disk
        self._folder = folder
        self._manifest = read_manifest(disk, folder)
        self._state = self._manifest.new_state()
        self._node_numbers = {node.name: node.number for node in self._manifest.nodes}
        self._news: list[str] = []  # The damage that this start is the first to find.
        self._contested: dict[File, list[tuple[NodeSlots, int]]] = {}  # By the file that lost a clash.
        self._sharing: dict[int, File] = {}  # The files that share a block, by version.

    def load(self) -> State:
        state = self._state
        parents = self._load_directories()
        for directory in state.directories.values():
            self._load_files(directory)
        self._sharing.clear()
        for node in state.nodes.values():
            node.compact()
        self._link_directories(parents)
        self._load_facts()
        for finding in vanished_facts(self._disk, self._folder, self._manifest):
            self._note(finding)
        self._match_trash()
        if (missing := self._manifest.summary.files - state.file_count) > 0:
            self._note(f"{counted(missing, 'file table')} vanished from {tables.FILES}/")
        elif not self._has_the_written_tables():
            self._note(f"{tables.FILES}/ holds other tables than the daemon last wrote")
        if state.in_doubt:
            self._hold_slots()
            self._hold_contested()
        return state

    def replay(self, changes: Iterable[Change]) -> None:
        """Bring the loaded state up to date. If `changes` raises, it has those that came before."""
        state = self._state
        try:
            for change in changes:
                if not replay_change(state, change, self._manifest.summary.slots):
                    self._note(LEFT_OUT)
                if isinstance(change, NewCluster):
                    self._news = []
                elif isinstance(change, EndDoubt):
                    state.damage = list(self._news)  # The admin cannot have accepted what was found since.
        finally:
            self._match_trash()
            for node in state.nodes.values():
                if state.in_doubt:
                    node.held &= ~node.used
                else:
                    node.held.setall(0)
            self._hold_contested()

    def _has_the_written_tables(self) -> bool:
        state, summary = self._state, self._manifest.summary
        versions_agree = bool(state.damaged_files) or summary.versions_sum in (0, state.versions_sum)
        return versions_agree and summary.names_sum == state.names_sum

    def _note(self, damage: str) -> None:
        if damage not in self._state.damage and len(self._state.damage) < NOTES_MAX:
            self._state.damage.append(damage)
            self._news.append(damage)

    def _read(self, relative: str) -> bytes:
        try:
            return self._disk.read(f"{self._folder}/{relative}")
        except FileNotFoundError:
            return b""

    def _load_directories(self) -> dict[int, int | None]:
        """Create every directory, and return the index of each one's parent, where that is known."""
        state = self._state
        data, extras = self._read(tables.DIRECTORIES), self._read(tables.DIRECTORY_EXTRAS)
        size, extra_size = tables.DIRECTORY_RECORD.size, tables.DIRECTORY_EXTRA.size
        names = self._disk.names(f"{self._folder}/{tables.FILES}")
        folders = {int(name) for name in names if name.isascii() and name.isdigit()}
        records = min(max(folders, default=0) + 1, self._manifest.summary.directory_records)
        records = max(records, len(data) // size, 1)
        for index in sorted(folders):
            if index >= records:
                self._note(f"{tables.folder_of(index)}/ belongs to no directory")
        parents: dict[int, int | None] = {}
        for index in range(records):
            extra = extras[index * extra_size : (index + 1) * extra_size]
            record, sound = tables.parse_directory(data[index * size : (index + 1) * size], extra)
            if sound and record == FREE_DIRECTORY and index in folders:
                sound = not self._disk.names(f"{self._folder}/{tables.folder_of(index)}")
            in_use = record != FREE_DIRECTORY if sound else index in folders
            if not sound or (in_use and index not in folders):
                state.dirty.directories.add(index)
            if index == ROOT_INDEX:
                state.root.mtime_ns = record.mtime_ns if sound else 0
                if index not in folders:
                    state.dirty.directories.add(index)
            elif in_use:
                state.directories[index] = Directory(index, record.name, record.mtime_ns if sound else 0)
                plausible = record.number == index and tables.is_name(record.name)
                parents[index] = record.parent if plausible else None
                if plausible and not sound:
                    self._note(f"record {index} of {tables.DIRECTORIES}, '{record.name}', fails its checksum")
        state.dirty.pad_directories = bool(state.dirty.directories)
        state.directory_records = max(state.directories) + 1
        state.free_indexes = [i for i in range(state.directory_records) if i not in state.directories]
        return parents

    def _load_files(self, directory: Directory) -> None:
        folder = f"{self._folder}/{tables.folder_of(directory.index)}"
        for entry in self._disk.names(folder):
            try:
                name = entry if entry.isascii() else os.fsencode(entry).decode()
            except UnicodeError:
                self._note(f"{tables.folder_of(directory.index)}/ holds a table whose name is not UTF-8")
                continue
            data = b""
            try:
                data = self._disk.read(f"{folder}/{entry}")
                file = tables.parse_file(name, data, self._node_numbers)
                self._claim(file, directory)
            except BadVersion as error:
                raise BadVersion(f"{folder}/{entry}: {error}") from None
            except OSError as error:
                contested = self._slots_of(file) if isinstance(error, _Clash) else []
                file = DamagedFile(name, data)
                self._contested[file] = contested
                table = f"{tables.folder_of(directory.index)}/{name}"
                self._state.damaged_files[file] = f"its table {table} is damaged: {reason(error)}"
            _adopt(directory, file)
            self._state.tally(directory.index, file, 1)

    def _claim(self, file: File, directory: Directory) -> None:
        nodes, slots = self._state.nodes, self._manifest.summary.slots
        for block in range(file.block_count):
            copies = file.copies_of(block)
            for position, (number, slot) in enumerate(copies):
                node = nodes[number]
                if slot >= slots or (slot < len(node.used) and node.used[slot]):
                    if position or not self._share(file, block, copies):
                        self._refuse(file, directory, block, position)
                    break
                node.claim(slot, file, block)

    def _share(self, file: File, block: int, copies: list[Copy]) -> bool:
        """Users agree on a block's content and copies. If two have one version, one is a stray."""
        if not self._state.holds(file.content(block), copies):
            return False
        for user in (self._state.owner(file, block)[0], file):
            if self._sharing.setdefault(user.version, user) is not user:
                return False
        self._state.sharers.add(copies[0], (file, block))
        return True

    def _refuse(self, file: File, directory: Directory, block: int, position: int) -> NoReturn:
        """Give back what the file has claimed so far, and say why it cannot have the next slot."""
        nodes = self._state.nodes
        *taken, (number, slot) = file.copies_of(block)[: position + 1]
        owner = nodes[number].owner(slot)
        for earlier, earlier_slot in taken:
            nodes[earlier].release(earlier_slot)
        self._state.release_blocks(file, 0, block)
        if not owner:
            raise Corrupt(f"there never was a slot {slot} of {nodes[number].record.name}")
        if (twin := self._sharing.get(file.version, file)) is file:
            self._sharing.pop(file.version, None)
        names = (
            f"{tables.folder_of((rival.parent or directory).index)}/{rival.name}"
            for rival in (file, owner[0] if twin is file else twin)
        )
        raise _Clash(f"{clash(*names)}; `rm --purge` the stray file, and restart the daemon")

    def _slots_of(self, file: File) -> list[tuple[NodeSlots, int]]:
        copies = (copy for block in range(file.block_count) for copy in file.copies_of(block))
        return [(self._state.nodes[number], slot) for number, slot in copies]

    def _link_directories(self, parents: dict[int, int | None]) -> None:
        """Hang directories under their parents, top down, and recover those that this does not reach."""
        state = self._state
        below: dict[int | None, list[int]] = {}
        for index, parent in parents.items():
            below.setdefault(parent, []).append(index)
        order = list(state.tops)

        def descend(position: int) -> None:
            while position < len(order):
                parent = order[position]
                for index in below.get(parent.index, ()):
                    child = state.directories[index]
                    is_orphan = parent is state.shelf and not state.directory_of(child.name)
                    if child.parent is None and child.name not in parent.children and not is_orphan:
                        parent.children[child.name], child.parent = child, parent
                        order.append(child)
                position += 1

        descend(0)
        # Those with no parent at all come first, since they may bring others along.
        for index in sorted(parents, key=lambda index: parents[index] in state.directories):
            if (lost := state.directories[index]).parent is None:
                lost.name = f"lost+found.{index}"
                while lost.name in state.root.children:
                    lost.name += "_"
                state.root.children[lost.name], lost.parent = lost, state.root
                state.dirty.directories.add(index)
                self._note(
                    f"record {index} of {tables.DIRECTORIES} is damaged; its files are in /{lost.name}"
                )
                order.append(lost)
                descend(len(order) - 1)
        for directory in reversed(order):
            directory.order = sorted(directory.children)
            if directory.parent is not None:
                _adopt(directory.parent, directory)

    def _load_facts(self) -> None:
        state = self._state
        for folder, kind in FACT_TYPES.items():
            for key in sorted(self._disk.names(f"{self._folder}/{folder}")):
                try:
                    fact = tables.record_from(kind, tables.parse_json(self._read(f"{folder}/{key}")))
                    if fact.key != key:
                        raise Corrupt("it belongs under another name")
                    state.facts[folder][key] = fact
                except BadVersion as error:
                    raise BadVersion(f"{self._folder}/{folder}/{key}: {error}") from None
                except OSError as error:
                    self._note(f"{folder}/{ascii(key)[1:-1]} was dropped as damaged: {reason(error)}")
                    if isinstance(error, Corrupt):  # One that could not be read may yet come back.
                        state.dirty.facts.add((folder, key))

    def _match_trash(self) -> None:
        """One entry for each item in the trash, and no other."""
        state = self._state
        entries = state.facts_of(Trashed)
        for key in state.trash.children.keys() ^ entries.keys():
            state.dirty.facts.add((Trashed.folder, key))
            if not entries.pop(key, None):
                # An entry's key starts with the time of the run that removed it.
                removed_s = int(key) >> 32 if key.isascii() and key.isdigit() and len(key) <= 20 else 0
                entries[key] = Trashed(key, f"/lost+found.{key}", removed_s % 2**32 * 10**9)

    def _hold_slots(self) -> None:
        """Keep what the bitmaps call used and no table explains. Nodes' reports will add to it."""
        for node in self._state.nodes.values():
            bitmap = empty_bitmap(0)
            with suppress(OSError):
                bitmap.frombytes(self._read(f"{tables.BITMAPS}/{node.record.name}.dat"))
            del bitmap[node.record.total_slots :]  # Padding bits are no slots.
            extend_bitmap(bitmap, len(node.used))
            node.held = bitmap & ~node.used

    def _hold_contested(self) -> None:
        """The table that lost a clash may be the true one, so removing the winner must free none of its."""
        for file, copies in self._contested.items():
            if file in self._state.damaged_files:
                for node, slot in copies:
                    node.held[slot : slot + 1] = 1


def _adopt(directory: Directory, item: Item) -> None:
    """Like `Directory.add`, but leaving the order and the totals above to be done once, at the end."""
    directory.children[item.name] = item
    item.parent = directory
    files, directories, size, slots = totals(item)
    directory.files += files
    directory.directories += directories
    directory.size += size
    directory.slots += slots
