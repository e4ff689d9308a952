"""Read the tables back from the disk, to find rot while the daemon can still rewrite them from memory."""

import os
from collections.abc import Iterator

from metadata import tables
from metadata.facts import FACT_TYPES
from metadata.loader import clash, vanished_facts
from metadata.manifest import Manifest
from metadata.slots import empty_bitmap
from metadata.tree import TRASH_INDEX, Copy
from protocol.disk import Disk
from protocol.errors import reason
from protocol.text import counted

FINDINGS_MAX = 100


def inspect_tables(disk: Disk, folder: str) -> list[str]:
    """What is wrong with the checkpoint. Call it between checkpoints."""
    findings: list[str] = []
    try:
        manifest = Manifest.parse(disk.read(f"{folder}/{tables.MANIFEST}"))
        directories = _inspect_directories(disk, folder, findings)
        _inspect_files(disk, folder, manifest, directories, findings)
        findings += vanished_facts(disk, folder, manifest)
        for table in (f"{facts}/{key}" for facts in FACT_TYPES for key in disk.names(f"{folder}/{facts}")):
            try:
                tables.parse_json(disk.read(f"{folder}/{table}"))
            except OSError as error:
                findings.append(f"{ascii(table)[1:-1]} cannot be loaded: {reason(error)}")
    except OSError as error:
        findings.append(f"{error.filename or tables.MANIFEST} cannot be loaded: {reason(error)}")
    return findings[:FINDINGS_MAX]


def _inspect_directories(disk: Disk, folder: str, findings: list[str]) -> list[int]:
    data, extras = (disk.read(f"{folder}/{name}") for name in (tables.DIRECTORIES, tables.DIRECTORY_EXTRAS))
    size, extra_size = tables.DIRECTORY_RECORD.size, tables.DIRECTORY_EXTRA.size
    in_use = [TRASH_INDEX]
    for index in range(max(len(data) // size, len(extras) // extra_size, 1)):
        extra = extras[index * extra_size : (index + 1) * extra_size]
        record, sound = tables.parse_directory(data[index * size : (index + 1) * size], extra)
        if not sound:
            findings.append(f"record {index} of {tables.DIRECTORIES} fails its checksum")
        if not sound or record != tables.FREE_DIRECTORY:
            in_use.append(index)
    return in_use


def _inspect_files(
    disk: Disk, folder: str, manifest: Manifest, directories: list[int], findings: list[str]
) -> None:
    numbers = {node.name: node.number for node in manifest.nodes}
    claimed = {node.number: empty_bitmap(node.total_slots) for node in manifest.nodes}
    contested: set[Copy] = set()
    found = 0
    for directory in map(tables.folder_of, directories):
        for entry in disk.names(f"{folder}/{directory}"):
            found += 1
            try:
                file = tables.parse_file("", disk.read(f"{folder}/{directory}/{entry}"), numbers)
            except OSError as error:
                name = os.fsencode(entry).decode(errors="replace")
                findings.append(f"the table {directory}/{name} is damaged: {reason(error)}")
                continue
            for block in range(file.block_count):
                for node, slot in file.copies_of(block):
                    if slot < len(bitmap := claimed[node]):
                        if bitmap[slot]:
                            contested.add((node, slot))
                        bitmap[slot] = 1
    if contested:
        findings += dict.fromkeys(_clashes(disk, folder, numbers, directories, contested))
    if found < manifest.summary.files:
        findings.append(
            f"{counted(manifest.summary.files - found, 'file table')} vanished from {tables.FILES}/"
        )
    if findings or manifest.summary.damage or manifest.summary.restored:
        return  # Held slots are marked as used, and no table explains them.
    expected = {f"{tables.BITMAPS}/{name}.dat": claimed[number].tobytes() for name, number in numbers.items()}
    counts = [(node.name, node.total_slots, claimed[node.number].count(0)) for node in manifest.nodes]
    for path, data in {**expected, tables.NODES: tables.render_nodes(counts)}.items():
        if disk.read(f"{folder}/{path}") != data:
            findings.append(f"{path} disagrees with the file tables")


def _clashes(
    disk: Disk, folder: str, numbers: dict[str, int], directories: list[int], contested: set[Copy]
) -> Iterator[str]:
    """A second pass, so that the first need not remember every slot's owner. The rule is the loader's."""
    owners: dict[Copy, tuple[str, object]] = {}
    versions: dict[int, str] = {}
    for directory in map(tables.folder_of, directories):
        for entry in disk.names(f"{folder}/{directory}"):
            try:
                file = tables.parse_file("", disk.read(f"{folder}/{directory}/{entry}"), numbers)
            except OSError:
                continue
            table = f"{directory}/{os.fsencode(entry).decode(errors='replace')}"
            for block in range(file.block_count):
                copies = file.copies_of(block)
                claim = (file.content(block), copies)
                for copy in contested.intersection(copies):
                    owner, agreed = owners.setdefault(copy, (table, claim))
                    if claim != agreed:
                        yield clash(table, owner)
                    elif (twin := versions.setdefault(file.version, table)) != table:
                        yield clash(table, twin)
