"""Apply the journal's changes to tables that may be damaged.

A change was made for the whole state, so what was loaded may lack its file or directory, or hold
its name or slot already. Such a part is left out whole, and the state stays in doubt.
"""

from collections.abc import Iterable, Iterator

from metadata import changes
from metadata.changes import Change, unpack_words
from metadata.clones import Clone, CloneBlocks, CloneFiles
from metadata.facts import FACT_TYPES, NodeRecord
from metadata.state import State
from metadata.tables import is_name
from metadata.tree import (
    ROOT_INDEX,
    TRASH_INDEX,
    Copy,
    DamagedFile,
    Directory,
    File,
    Item,
    code_bytes,
    lineage,
    row_words,
)
from protocol.codec import Record
from protocol.coding import is_coding, key_bytes
from protocol.errors import ProtocolError
from protocol.messages.names import BINARY, CSV_CUTS, TEXT

LEFT_OUT = "some changes in the journal do not fit the damaged tables, and were left out"

_LOST_DIRECTORIES_MAX = 1 << 16


def replay_change(state: State, change: Change, slots: int) -> bool:
    """False if some of it was left out. No node had more than `slots` when the tables were written."""
    whole = True
    for part in _parts(change):
        if _fits(state, part, slots):
            part.apply(state)
        else:
            whole = False
    state.sequence += 1
    state.dirty.anything = True
    return whole


def _parts(change: Change) -> Iterator[Change]:
    """So that one damaged file does not cost the others in its batch."""
    match change:
        case changes.AddFiles(files):
            yield from (changes.AddFiles([row]) for row in files)
        case CloneFiles(directory, target, clones):
            yield from (CloneFiles(directory, target, [row]) for row in clones)
        case changes.DropFiles(directory, names):
            yield from (changes.DropFiles(directory, [name]) for name in names)
        case changes.SetBlockCopies(blocks):
            yield from (changes.SetBlockCopies([row]) for row in blocks)
        case _:
            yield change


def _fits(state: State, part: Change, slots: int) -> bool:
    match part:
        case changes.AddFiles([row]):
            vacant = _is_vacant(state, row.directory, row.name)
            width = row.width or row.copies
            sound = _is_kind(row.type, row.csv) and _codes_fit(
                row.coding, row.key, row.codes, row.words, width
            )
            return vacant and sound and _rows_fit(state, row.words, width, slots)
        case changes.ExtendFile(directory, name, size, kept, kind, csv, _, width, rows, key, codes):
            goes_on = _ends_at(state, directory, name, size, kept)
            goes_on = goes_on and _codes_fit(state.file(directory, name).coding, key, codes, rows, width)
            return goes_on and _is_kind(kind, csv) and _rows_fit(state, rows, width, slots)
        case changes.PublishDraft(directory, name, draft, draft_size):
            return _ends_at(state, TRASH_INDEX, draft, draft_size) and _is_vacant(state, directory, name)
        case changes.AppendDraft(directory, name, size, kept, draft, draft_size):
            is_whole = _ends_at(state, TRASH_INDEX, draft, draft_size)
            goes_on = is_whole and directory != TRASH_INDEX and _ends_at(state, directory, name, size, kept)
            return goes_on and state.file(directory, name).coding == state.file(TRASH_INDEX, draft).coding
        case CloneFiles(directory, target, [clone]):
            return _is_original(state, directory, clone) and _is_vacant(state, target, clone.new_name)
        case CloneBlocks(directory, target, [clone], size, kept):
            return _is_original(state, directory, clone) and _ends_at(
                state, target, clone.new_name, size, kept
            )
        case changes.DropFiles(directory, [name]):
            return isinstance(_item(state, directory, name), File)
        case changes.SetItemTime(directory, ""):
            return directory >= ROOT_INDEX and directory in state.directories
        case (
            changes.CutFile(directory, name)
            | changes.SetFileCopies(directory, name)
            | changes.SetItemTime(directory, name)
        ):
            return _sound_file(state, directory, name) is not None
        case changes.SetBlockCopies([place]):
            file = _sound_file(state, place.directory, place.name)
            if file is None or place.block >= file.block_count or len(place.copies) % 8:
                return False
            words, old = unpack_words(place.copies), file.copies_of(place.block)
            new = [copy for copy in zip(words[::2], words[1::2], strict=True) if copy not in old]
            return all(words[::2]) and len(set(words[::2])) * 2 == len(words) and _are_free(state, new, slots)
        case changes.MoveItem(directory, name, target, new_name):
            item = _item(state, directory, name)
            vacant = _is_vacant(state, target, new_name) or (directory, name) == (target, new_name)
            return item is not None and vacant and item not in lineage(state.directories[target])
        case changes.AddDirectory(index, parent, name):
            plausible = ROOT_INDEX < index <= state.directory_records + _LOST_DIRECTORIES_MAX
            return plausible and index not in state.directories and _is_vacant(state, parent, name)
        case changes.DropDirectory(index):
            found = state.directories.get(index)
            return index > ROOT_INDEX and isinstance(found, Directory) and not found.children
        case changes.DropNode(number):
            return number in state.nodes and not state.nodes[number].used_count
        case changes.SetNode(record):
            return is_name(_key_of(NodeRecord, record, "name"))
        case changes.SetFact(folder, fact):
            return folder in FACT_TYPES and is_name(_key_of(FACT_TYPES[folder], fact, "key"))
        case changes.DropFact(folder, key):
            return folder in FACT_TYPES and is_name(key)
    return True


def _is_kind(kind: str, csv: str) -> bool:
    return kind in (TEXT, BINARY) and csv in CSV_CUTS


def _codes_fit(coding: int, key: bytes, codes: bytes, rows: bytes, width: int) -> bool:
    blocks = len(rows) // (4 * row_words(width))
    return is_coding(coding) and (len(key), len(codes)) == (key_bytes(coding), blocks * code_bytes(coding))


def _rows_fit(state: State, rows: bytes, width: int, slots: int) -> bool:
    """Each block must have free slots, or be one that is stored already."""
    stride = row_words(width)
    if len(rows) % (4 * stride):
        return False
    words = unpack_words(rows)
    blocks = File("", "", 0, 0, "", 0, 0, width, words)
    new: dict[tuple[Copy, ...], tuple[int, int]] = {}
    for block in range(blocks.block_count):
        content, copies = blocks.content(block), blocks.copies_of(block)
        if not copies or copies[0][0] not in state.nodes:
            return False
        if not state.holds(content, copies) and new.setdefault(tuple(copies), content) != content:
            return False
    return _are_free(state, (copy for copies in new for copy in copies), slots)


def _ends_at(state: State, directory: int, name: str, size: int, kept: int = 0) -> bool:
    """Once one addition to a file is left out, so are the later ones: they would hide the gap."""
    file = _sound_file(state, directory, name)
    return file is not None and file.size == size and kept <= file.block_count


def _is_original(state: State, directory: int, clone: Clone) -> bool:
    file = _sound_file(state, directory, clone.name)
    return file is not None and (file.version, file.size) == (clone.version, clone.size)


def _key_of(kind: type[Record], data: bytes, field: str) -> str:
    try:
        return str(getattr(kind.unpack(data), field))
    except ProtocolError:
        return ""


def _item(state: State, directory: int, name: str) -> Item | None:
    return state.directories[directory].children.get(name) if directory in state.directories else None


def _sound_file(state: State, directory: int, name: str) -> File | None:
    item = _item(state, directory, name)
    return item if isinstance(item, File) and not isinstance(item, DamagedFile) else None


def _is_vacant(state: State, directory: int, name: str) -> bool:
    return (
        is_name(name) and directory in state.directories and name not in state.directories[directory].children
    )


def _are_free(state: State, copies: Iterable[Copy], slots: int) -> bool:
    wanted = list(copies)
    return len(set(wanted)) == len(wanted) and all(
        (node := state.nodes.get(number)) and slot < max(slots, len(node.used)) and not node.owner(slot)
        for number, slot in wanted
    )
