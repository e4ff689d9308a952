"""Bring the tables up to one point in the journal, all of them or none.

Every edit goes into one redo file first, durably, and only then into the tables, in place. A
restart that finds the redo file makes the same edits again. So the tables that it loads are always
those of a single sequence number, wherever the last checkpoint was cut short.
"""

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from bitarray import bitarray
from xxhash import xxh3_64, xxh3_64_digest

from metadata import FORMAT_VERSION, tables
from metadata.facts import FACT_TYPES, Fact, Trashed
from metadata.manifest import Manifest
from metadata.state import Dirty, State
from metadata.tables import FREE_DIRECTORY, DirectoryRecord
from metadata.tree import File
from protocol.disk import Disk
from protocol.errors import BadVersion, Corrupt

SYNC_EACH_MAX = 48  # With more edits than this, one sync of the file system is faster.

_MAGIC = b"YRDO"
_HEAD = struct.Struct("<4sH")
_EDIT = struct.Struct("<BQHQ")  # Action, offset, bytes of path, bytes of data.
_OFFSET_MAX = tables.DIRECTORY_RECORD.size << 31


class Action(IntEnum):
    WRITE = 1
    PATCH = 2
    REMOVE = 3
    MAKE_FOLDER = 4


class Edit(NamedTuple):
    action: int
    path: str
    data: bytes = b""
    offset: int = 0


@dataclass
class Snapshot:
    """What changed since the last checkpoint, copied, so that another thread can write it."""

    manifest: Manifest
    wiped: bool
    pad_directories: bool
    files: list[tuple[tuple[int, str], File | None]]
    directories: dict[int, DirectoryRecord]
    directory_records: int
    facts: list[tuple[str, str, Fact | None]]
    bitmaps: dict[str, bitarray]
    free_slots: dict[str, int]
    dropped_nodes: set[str]

    @property
    def sequence(self) -> int:
        return self.manifest.summary.sequence


def take_snapshot(state: State) -> Snapshot:
    """Every snapshot taken must be written, in order: the state now counts its part as done."""
    dirty, state.dirty = state.dirty, Dirty()
    directories = dict.fromkeys(dirty.directories, FREE_DIRECTORY)
    for index in dirty.directories & state.directories.keys():
        directory = state.directories[index]
        parent = directory.parent.index if directory.parent else -1
        directories[index] = DirectoryRecord(index, directory.name, parent, directory.mtime_ns)
    bitmaps, free_slots = {}, {}
    for node in state.nodes.values():
        bitmap = node.bitmap()
        free_slots[node.record.name] = bitmap.count(0)
        if node.dirty:
            bitmaps[node.record.name], node.dirty = bitmap, False
    return Snapshot(
        Manifest.of(state),
        dirty.wiped,
        dirty.pad_directories,
        [(key, file and file.clone()) for key, file in dirty.files.items()],
        directories,
        state.directory_records,
        [(folder, key, state.facts[folder].get(key)) for folder, key in sorted(dirty.facts)],
        bitmaps,
        free_slots,
        dirty.dropped_nodes,
    )


def write_checkpoint(disk: Disk, folder: str, snapshot: Snapshot) -> None:
    """After a failure, call again with the same snapshot."""
    edits = list(_edits(snapshot, 0 if snapshot.wiped else _records_on_disk(disk, folder)))
    disk.replace(f"{folder}/{tables.REDO}", encode_redo(edits))  # The checkpoint's commit point.
    _make_edits(disk, folder, edits)


def finish_checkpoint(disk: Disk, folder: str) -> None:
    """Complete a checkpoint that was cut short."""
    path = f"{folder}/{tables.REDO}"
    if disk.exists(path):
        disk.sync(folder)  # The daemon may have been killed before the redo file's name was durable.
        _make_edits(disk, folder, decode_redo(disk.read(path), path))


def _records_on_disk(disk: Disk, folder: str) -> int:
    """How many directory records the last finished checkpoint left."""
    finish_checkpoint(disk, folder)
    file = disk.open(f"{folder}/{tables.DIRECTORIES}", create=True)
    try:
        return file.size() // tables.DIRECTORY_RECORD.size
    finally:
        file.close()


def _edits(snapshot: Snapshot, records_on_disk: int) -> Iterator[Edit]:
    if snapshot.wiped:
        for path in (tables.FILES, tables.TRASHED_FILES, Trashed.folder):
            yield Edit(Action.REMOVE, path)
        yield Edit(Action.WRITE, tables.DIRECTORIES)
        yield Edit(Action.WRITE, tables.DIRECTORY_EXTRAS)
    for path in (tables.FILES, tables.TRASHED_FILES, tables.BITMAPS, *FACT_TYPES):
        yield Edit(Action.MAKE_FOLDER, path)
    yield from _directory_edits(snapshot, records_on_disk)

    # If someone removed a table's folder, the checkpoint could never finish, nor the daemon start.
    for directory in sorted(
        {directory for (directory, _), _ in snapshot.files} - snapshot.directories.keys()
    ):
        yield Edit(Action.MAKE_FOLDER, tables.folder_of(directory))

    nodes = snapshot.manifest.nodes
    names = {node.number: node.name for node in nodes}
    for (directory, name), file in snapshot.files:
        if snapshot.directories.get(directory) is not FREE_DIRECTORY:
            path = f"{tables.folder_of(directory)}/{tables.name_on_disk(name)}"
            yield (
                Edit(Action.WRITE, path, tables.render_file(file, names))
                if file
                else Edit(Action.REMOVE, path)
            )
    for folder, key, fact in snapshot.facts:
        if fact is None:
            yield Edit(Action.REMOVE, f"{folder}/{key}")
        else:
            yield Edit(Action.WRITE, f"{folder}/{key}", tables.render_json(tables.record_values(fact)))

    for name in sorted(snapshot.dropped_nodes - set(names.values())):
        yield Edit(Action.REMOVE, f"{tables.BITMAPS}/{name}.dat")
    for name, bitmap in snapshot.bitmaps.items():
        yield Edit(Action.WRITE, f"{tables.BITMAPS}/{name}.dat", bitmap.tobytes())
    counts = [(node.name, node.total_slots, snapshot.free_slots[node.name]) for node in nodes]
    yield Edit(Action.WRITE, tables.NODES, tables.render_nodes(counts))
    yield Edit(Action.WRITE, tables.MANIFEST, snapshot.manifest.render())


def _directory_edits(snapshot: Snapshot, records_on_disk: int) -> Iterator[Edit]:
    def patches(index: int, record: DirectoryRecord, repeat: int = 1) -> Iterator[Edit]:
        paths = (tables.DIRECTORIES, tables.DIRECTORY_EXTRAS)
        for path, data in zip(paths, tables.render_directory(record), strict=True):
            yield Edit(Action.PATCH, path, data * repeat, index * len(data))

    records = -(-snapshot.directory_records // tables.RECORDS_PER_GROWTH) * tables.RECORDS_PER_GROWTH
    if snapshot.pad_directories:
        records, records_on_disk = (
            max(records, records_on_disk),
            min(snapshot.directory_records, records_on_disk),
        )
    if records > records_on_disk:
        yield from patches(records_on_disk, FREE_DIRECTORY, records - records_on_disk)
    for index, record in sorted(snapshot.directories.items()):
        yield from patches(index, record)
        yield Edit(Action.REMOVE if record is FREE_DIRECTORY else Action.MAKE_FOLDER, tables.folder_of(index))


def _make_edits(disk: Disk, folder: str, edits: list[Edit]) -> None:
    touched: dict[str, None] = {}
    for action, relative, data, offset in edits:
        path = f"{folder}/{relative}"
        if action == Action.WRITE:
            disk.write(path, data)
        elif action == Action.PATCH:
            file = disk.open(path, create=True)
            try:
                file.write(offset, data)
            finally:
                file.close()
        elif action == Action.REMOVE:
            disk.remove(path)
        else:
            disk.make_folder(path)
        if len(edits) <= SYNC_EACH_MAX:
            if action in (Action.WRITE, Action.PATCH):
                touched[path] = None
            touched[os.path.dirname(path)] = None
    if len(edits) > SYNC_EACH_MAX:
        disk.sync_everything(folder)
    for path in touched:
        disk.sync(path)
    # If a power cut undoes this, the restart only makes the same edits once more.
    disk.remove(f"{folder}/{tables.REDO}")


def encode_redo(edits: list[Edit]) -> bytes:
    parts = [_HEAD.pack(_MAGIC, FORMAT_VERSION)]
    for action, relative, data, offset in edits:
        path = os.fsencode(relative)
        parts += (_EDIT.pack(action, offset, len(path), len(data)), path, data)
    seal = xxh3_64()
    for part in parts:
        seal.update(part)
    return b"".join(
        [*parts, seal.digest()]
    )  # One long join of bytes lets go of the GIL; adding them would not.


def decode_redo(data: bytes, path: str) -> list[Edit]:
    body, damaged = data[:-8], Corrupt(f"{path} is damaged; start with --restore BACKUP")
    if len(body) < _HEAD.size or not body.startswith(_MAGIC) or data[-8:] != xxh3_64_digest(body):
        raise damaged
    if (version := _HEAD.unpack_from(body)[1]) > FORMAT_VERSION:
        raise BadVersion(f"{path} has format version {version}; this yamafs knows {FORMAT_VERSION}")
    edits, position = [], _HEAD.size
    while position < len(body):
        if position + _EDIT.size > len(body):
            raise damaged
        action, offset, path_bytes, data_bytes = _EDIT.unpack_from(body, position)
        start = position + _EDIT.size + path_bytes
        position = start + data_bytes
        relative = os.fsdecode(body[start - path_bytes : start])
        if position > len(body) or action not in tuple(Action) or offset > _OFFSET_MAX:
            raise damaged
        if not all(map(tables.is_name, relative.split("/"))):
            raise damaged
        edits.append(Edit(action, relative, body[start:position], offset))
    return edits
