"""The only ways in which the state changes. The daemon and the journal's replay apply the same records.

The daemon checks a request before it makes a record, so `apply` cannot fail. Released records only
grow, as messages do.
"""

import heapq
import sys
from array import array
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from metadata.facts import DIRECTORY_FACTS, FACT_TYPES, Fact, NodeRecord, Trashed
from metadata.slots import NodeSlots
from metadata.state import State
from metadata.tree import ROOT_INDEX, TRASH_INDEX, Copy, Directory, File
from protocol.codec import I32, I64, U8, U16, U32, U64, Record

RUNS_KEPT = 1000

CHANGE_TYPES: dict[int, type["Change"]] = {}


class Change(Record):
    type_code: ClassVar[int]

    def __init_subclass__(cls, code: int) -> None:
        super().__init_subclass__()
        assert code not in CHANGE_TYPES
        cls.type_code = code
        CHANGE_TYPES[code] = cls

    def apply(self, state: State) -> None:
        raise NotImplementedError


def apply(state: State, change: Change) -> None:
    change.apply(state)
    state.sequence += 1
    state.dirty.anything = True


def pack_words(words: "array[int]") -> bytes:
    if sys.byteorder == "big":
        words = words[:]
        words.byteswap()
    return words.tobytes()


def unpack_words(data: bytes) -> "array[int]":
    words = array("I", data)
    if sys.byteorder == "big":
        words.byteswap()
    return words


class StartEpoch(Change, code=1):
    """A daemon has started, or needs stamps above those of another."""

    run_id: str
    epoch: U32

    def apply(self, state: State) -> None:
        if state.run_id not in ("", self.run_id):
            state.runs[state.run_id] = state.sequence
            for run_id in list(state.runs)[:-RUNS_KEPT]:
                del state.runs[run_id]
        state.run_id, state.epoch = self.run_id, self.epoch


class NewCluster(Change, code=2):
    """Forget every file and node."""

    cluster_id: str
    now_ns: I64

    def apply(self, state: State) -> None:
        state.cluster_id = self.cluster_id
        state.clear_tree(self.now_ns)
        dirty = state.dirty
        dirty.wiped, dirty.files, dirty.directories = True, {}, {ROOT_INDEX}
        dirty.dropped_nodes.update(node.record.name for node in state.nodes.values())
        state.nodes = {}
        state.facts[Trashed.folder] = {}
        for key in [key for folder in DIRECTORY_FACTS for key in state.facts[folder]]:
            state.forget_directory(key)


class SetNode(Change, code=3):
    record: bytes

    @classmethod
    def of(cls, record: NodeRecord) -> "SetNode":
        return cls(record.pack())

    def apply(self, state: State) -> None:
        record = NodeRecord.unpack(self.record)
        if record.number in state.nodes:
            state.nodes[record.number].update(record)
        else:
            state.nodes[record.number] = NodeSlots(record)


class DropNode(Change, code=4):
    number: U16

    def apply(self, state: State) -> None:
        node = state.nodes.pop(self.number)
        assert not node.used_count
        state.dirty.dropped_nodes.add(node.record.name)


class AddDirectory(Change, code=5):
    index: I32
    parent: I32
    name: str
    mtime_ns: I64

    def apply(self, state: State) -> None:
        directory = state.directories[self.index] = Directory(self.index, self.name, self.mtime_ns)
        state.directory_records = max(state.directory_records, self.index + 1)
        state.forget_directory(str(self.index))  # Damaged tables may have left some behind.
        state.attach(self.parent, directory)


class DropDirectory(Change, code=6):
    index: I32

    def apply(self, state: State) -> None:
        directory = state.directories.pop(self.index)
        assert not directory.children
        state.detach(directory)
        state.holdings.counted.pop(directory, None)
        state.forget_directory(str(self.index))
        heapq.heappush(state.free_indexes, self.index)


class FileRow(NamedTuple):
    directory: I32
    name: str
    type: str
    size: U64
    mtime_ns: I64
    owner: str
    version: U64
    copies: U8
    words: bytes
    csv: str = ""
    coding: U8 = 0
    key: bytes = b""
    codes: bytes = b""
    width: U8 = 0  # If a shared block has more copies than this file wants.


class AddFiles(Change, code=7):
    files: Sequence[FileRow]

    def apply(self, state: State) -> None:
        for row in self.files:
            directory, name, kind, size, mtime_ns, owner, version, copies, words, csv = row[:10]
            kind, owner = sys.intern(kind), sys.intern(owner)
            file = File(
                name,
                kind,
                size,
                mtime_ns,
                owner,
                version,
                copies,
                row.width or copies,
                unpack_words(words),
                csv,
            )
            file = file.coded(row.coding, row.key, row.codes)
            state.attach(directory, file)
            state.claim_blocks(file)


class DropFiles(Change, code=8):
    directory: I32
    names: Sequence[str]

    def apply(self, state: State) -> None:
        for name in self.names:
            file = state.file(self.directory, name)
            state.detach(file)
            state.release_blocks(file)
            state.damaged_files.pop(file, None)
        state.forget_joins()


class CutFile(Change, code=9):
    """Free the end of a doomed file that is too long to free in one step."""

    directory: I32
    name: str
    blocks: U32

    def apply(self, state: State) -> None:
        state.cut(state.file(self.directory, self.name), self.blocks)


class MoveItem(Change, code=10):
    directory: I32
    name: str
    new_directory: I32
    new_name: str

    def apply(self, state: State) -> None:
        item = state.directories[self.directory].children[self.name]
        state.detach(item)
        item.name = self.new_name
        state.attach(self.new_directory, item)


class BlockCopies(NamedTuple):
    directory: I32
    name: str
    block: U32
    pinned: U8
    copies: bytes

    @classmethod
    def of(cls, file: File, block: int, copies: Sequence[Copy], pinned: int) -> "BlockCopies":
        assert file.parent is not None
        assert len({node for node, _ in copies}) == len(copies) > 0
        words = array("I", [word for copy in copies for word in copy])
        return cls(file.parent.index, file.name, block, pinned, pack_words(words))


class SetBlockCopies(Change, code=11):
    blocks: Sequence[BlockCopies]

    def apply(self, state: State) -> None:
        for directory, name, block, pinned, packed in self.blocks:
            words = unpack_words(packed)
            copies = list(zip(words[::2], words[1::2], strict=True))
            state.set_copies(state.file(directory, name), block, copies, pinned)


class SetFileCopies(Change, code=12):
    """The watcher is not told: the daemon looks at a long file's blocks in slices."""

    directory: I32
    name: str
    copies: U8

    def apply(self, state: State) -> None:
        file = state.file(self.directory, self.name)
        file.copies = self.copies
        file.unpin()
        state.touch(file)


class SetFact(Change, code=13):
    folder: str
    fact: bytes

    @classmethod
    def of(cls, fact: Fact) -> "SetFact":
        return cls(fact.folder, fact.pack())

    def apply(self, state: State) -> None:
        fact = FACT_TYPES[self.folder].unpack(self.fact)
        state.facts[self.folder][fact.key] = fact
        state.dirty.facts.add((self.folder, fact.key))


class DropFact(Change, code=14):
    folder: str
    key: str

    def apply(self, state: State) -> None:
        state.facts[self.folder].pop(self.key, None)
        state.dirty.facts.add((self.folder, self.key))


class EndDoubt(Change, code=15):
    """The admin accepts the tables as they are."""

    def apply(self, state: State) -> None:
        state.damage, state.restored = [], False


class SetItemTime(Change, code=32):
    """An empty `name` stands for the directory itself."""

    directory: I32
    name: str
    mtime_ns: I64

    def apply(self, state: State) -> None:
        if self.name:
            file = state.file(self.directory, self.name)
            file.revise(self.mtime_ns, file.csv)
            state.touch(file)
        else:
            directory = state.directories[self.directory]
            directory.mtime_ns = self.mtime_ns
            state.dirty.directories.add(self.directory)
            for observer in state.observers:
                observer(directory, "")


class ExtendFile(Change, code=33):
    """Put blocks after the first `kept` of a file. `size` is what it has before, for a replay to check."""

    directory: I32
    name: str
    size: U64
    kept: U32
    type: str
    csv: str
    mtime_ns: I64
    width: U8
    words: bytes
    key: bytes = b""
    codes: bytes = b""

    def apply(self, state: State) -> None:
        file, words = state.file(self.directory, self.name), unpack_words(self.words)
        state.extend(file, self.kept, file.piece(self.width, words, self.key, self.codes))
        file.type = sys.intern(self.type)
        file.revise(self.mtime_ns, self.csv)


class PublishDraft(Change, code=34):
    """Give a name to a file that was put together in the trash, and has `draft_size` if it is whole."""

    directory: I32
    name: str
    draft: str
    draft_size: U64
    mtime_ns: I64

    def apply(self, state: State) -> None:
        MoveItem(TRASH_INDEX, self.draft, self.directory, self.name).apply(state)
        SetItemTime(self.directory, self.name, self.mtime_ns).apply(state)


class AppendDraft(Change, code=35):
    """As `ExtendFile`, with the blocks of a draft. It does nothing for each of them, so they may be many."""

    directory: I32
    name: str
    size: U64
    kept: U32
    draft: str
    draft_size: U64
    mtime_ns: I64

    def apply(self, state: State) -> None:
        file, draft = state.file(self.directory, self.name), state.file(TRASH_INDEX, self.draft)
        state.cut(file, self.kept)
        state.join(file, draft)
        file.type = draft.type
        file.revise(self.mtime_ns, draft.csv)
