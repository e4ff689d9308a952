"""Directories and files in memory. A file's blocks are one packed array, never an object each."""

import struct
import sys
from array import array
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator, Sequence

from protocol.coding import BlockCode, proof_bytes
from protocol.messages.names import BINARY, CSV_CUTS

ROOT_INDEX = 0
TRASH_INDEX = -2
SHELF_INDEX = -3  # It holds the snapshots.

Copy = tuple[int, int]  # A node's number, which starts at 1, and a slot.

# A block is a row of 32-bit words: these four, then a node and a slot for each copy, padded with zeros.
_SIZE, _CHECKSUM_LOW, _CHECKSUM_HIGH, _PINNED, _COPIES = range(5)


def block_row(size: int, checksum: int, copies: Sequence[Copy], width: int, pinned: int = 0) -> list[int]:
    row = [size, checksum & 0xFFFFFFFF, checksum >> 32, pinned]
    for copy in copies:
        row += copy
    return row + [0, 0] * (width - len(copies))


def row_words(width: int) -> int:
    return _COPIES + 2 * width


def widened(words: "array[int]", width: int, wider: int) -> "array[int]":
    """The same rows, with room for more copies."""
    old, new = row_words(width), row_words(wider)
    rows = array("I", [0]) * (len(words) // old * new)
    for column in range(old):
        rows[column::new] = words[column::old]
    return rows


def pack_codes(codes: Iterable[BlockCode]) -> bytes:
    """A row for each block: its logical size in four bytes, then its proof."""
    return b"".join([size.to_bytes(4, "little") + proof for size, proof in codes])


def code_bytes(coding: int) -> int:
    return 4 + proof_bytes(coding) if coding else 0


class File:
    """`width` is the most copies that a row has room for. `parent` is None once the file is gone.

    `lost_blocks` is not stored: the daemon counts there the blocks that have no good copy in reach.
    `size` and `block_sizes` are logical, as a reader sees them; `content` is what the slots hold.
    """

    coding = 0  # See `CodedFile`. These take no room in a plain file.
    key = b""

    __slots__ = (
        "_origin",
        "copies",
        "lost_blocks",
        "name",
        "owner",
        "parent",
        "size",
        "type",
        "width",
        "words",
    )

    def __init__(
        self,
        name: str,
        type: str,
        size: int,
        mtime_ns: int,
        owner: str,
        version: int,
        copies: int,
        width: int,
        words: "array[int]",
        csv: str = "",
    ) -> None:
        self.name = name
        self.parent: Directory | None = None
        self.type = type
        self.size = size
        # One number takes a third of the memory of three.
        self._origin = mtime_ns << 67 | CSV_CUTS.index(csv) << 64 | version
        self.owner = owner
        self.copies = copies
        self.width = width
        self.words = words
        self.lost_blocks = 0

    @property
    def mtime_ns(self) -> int:
        return self._origin >> 67

    @property
    def csv(self) -> str:
        return CSV_CUTS[self._origin >> 64 & 7]

    @property
    def version(self) -> int:
        return self._origin & 0xFFFFFFFFFFFFFFFF

    def revise(self, mtime_ns: int, csv: str) -> None:
        self._origin = mtime_ns << 67 | CSV_CUTS.index(csv) << 64 | self.version

    def reissue(self, name: str, version: int, owner: str, mtime_ns: int) -> None:
        """Make a clone a file in its own right."""
        self.name, self.owner = name, owner
        self._origin = mtime_ns << 67 | CSV_CUTS.index(self.csv) << 64 | version

    def clone(self) -> "File":
        """A checkpoint does this to thousands of files in one turn, so it goes around `__init__`."""
        twin = File.__new__(File)
        twin.name, twin.type, twin.size, twin.owner = self.name, self.type, self.size, self.owner
        twin._origin, twin.copies, twin.width = self._origin, self.copies, self.width
        twin.words, twin.parent, twin.lost_blocks = self.words[:], None, 0
        return twin

    def coded(self, coding: int, key: bytes, codes: bytes) -> "File":
        """A file with this coding and these packed codes, which takes over the rows of this new one."""
        return CodedFile(self, coding, key, codes) if coding else self

    def piece(self, width: int, words: "array[int]", key: bytes, codes: bytes) -> "File":
        """More blocks for `extend`, as a nameless file that is coded like this one."""
        more = File("", "", 0, 0, "", 0, 0, width, words).coded(self.coding, key, codes)
        more.size = sum(more.block_sizes(0, more.block_count))
        return more

    def part(self, first: int, end: int) -> "File":
        """Like `clone`, with only these blocks."""
        stride = row_words(self.width)
        head = (self.name, self.type, 0, self.mtime_ns, self.owner, self.version, self.copies, self.width)
        part = File(*head, self.words[first * stride : end * stride], self.csv)
        part.size = sum(self.block_sizes(first, end))
        return part.coded(self.coding, self.key, self.packed_codes(first, end))

    @property
    def stored_size(self) -> int:
        """The bytes in one copy of each block."""
        return self.size

    def packed_codes(self, first: int, end: int) -> bytes:
        return b""

    def codes(self, first: int, end: int) -> list[BlockCode]:
        return []

    @property
    def block_count(self) -> int:
        return len(self.words) // (_COPIES + 2 * self.width)

    @property
    def slot_count(self) -> int:
        stride = _COPIES + 2 * self.width
        if len(self.words) == stride:
            return self.width - self.words[_COPIES::2].count(0)
        unused = 0
        for column in range(stride - 2, _COPIES, -2):  # Padding is at a row's end, and spares its first copy.
            if not (count := self.words[column::stride].count(0)):
                break
            unused += count
        return len(self.words) // stride * self.width - unused

    def block_sizes(self, first: int, end: int) -> "array[int]":
        stride = _COPIES + 2 * self.width
        return self.words[first * stride + _SIZE : end * stride : stride]

    def content(self, block: int) -> tuple[int, int]:
        """A block's size and checksum."""
        words, start = self.words, block * (_COPIES + 2 * self.width)
        return words[start], words[start + _CHECKSUM_LOW] | words[start + _CHECKSUM_HIGH] << 32

    def copies_of(self, block: int) -> list[Copy]:
        words, stride = self.words, _COPIES + 2 * self.width
        end = (block + 1) * stride
        if self.width == 2 and words[end - 2]:  # Nearly every block, and this is the daemon's busiest line.
            return [(words[end - 4], words[end - 3]), (words[end - 2], words[end - 1])]
        return [(words[at], words[at + 1]) for at in range(end - stride + _COPIES, end, 2) if words[at]]

    def pinned(self, block: int) -> int:
        """The number of copies that the admin chose for this block alone, or 0."""
        return self.words[block * (_COPIES + 2 * self.width) + _PINNED]

    def wanted(self, block: int) -> int:
        return self.words[block * (_COPIES + 2 * self.width) + _PINNED] or self.copies

    def set_copies(self, block: int, copies: Sequence[Copy], pinned: int) -> None:
        if len(copies) > self.width:
            self._widen(len(copies))
        stride = row_words(self.width)
        row = block_row(*self.content(block), copies, self.width, pinned)
        self.words[block * stride : (block + 1) * stride] = array("I", row)

    def unpin(self) -> None:
        self.words[_PINNED :: row_words(self.width)] = array("I", [0]) * self.block_count

    def add_block(self, row: list[int], code: BlockCode | None) -> None:
        """This and the two below leave `size` to the caller."""
        self.words.extend(row)

    def take_out(self, first: int, end: int) -> None:
        del self.words[first * row_words(self.width) : end * row_words(self.width)]

    def cut(self, blocks: int) -> None:
        self.take_out(blocks, self.block_count)

    def extend(self, more: "File") -> None:
        """Move another file's blocks to the end of this one."""
        if self.width != more.width:
            narrow, wide = sorted((self, more), key=lambda file: file.width)
            narrow._widen(wide.width)
        self.words += more.words
        self.size += more.size
        self.lost_blocks += more.lost_blocks
        more.words, more.size, more.lost_blocks = array("I"), 0, 0

    def _widen(self, width: int) -> None:
        self.words, self.width = widened(self.words, self.width, width), width


class CodedFile(File):
    """A file with a `coding`: it has a packed `BlockCode` for each block and may have a wrapped `key`."""

    __slots__ = ("_codes", "_saved", "coding", "key")

    def __init__(self, plain: File, coding: int, key: bytes, codes: bytes) -> None:
        for name in File.__slots__:
            setattr(self, name, getattr(plain, name))
        self.coding, self.key, self._codes = coding, key, bytearray(codes)
        self._saved: int | None = None  # Counted when first asked for, and kept up from then on.

    def clone(self) -> File:
        return super().clone().coded(self.coding, self.key, bytes(self._codes))

    def _saving(self, first: int, end: int) -> int:
        return sum(self.block_sizes(first, end)) - sum(super().block_sizes(first, end))

    @property
    def stored_size(self) -> int:
        if self._saved is None:
            self._saved = self._saving(0, self.block_count)
        return self.size - self._saved

    def packed_codes(self, first: int, end: int) -> bytes:
        stride = code_bytes(self.coding)
        return bytes(self._codes[first * stride : end * stride])

    def codes(self, first: int, end: int) -> list[BlockCode]:
        rows = struct.iter_unpack(f"<I{proof_bytes(self.coding)}s", self.packed_codes(first, end))
        return list(map(BlockCode._make, rows))

    def block_sizes(self, first: int, end: int) -> "array[int]":
        sizes = array("I", self.packed_codes(first, end))[:: code_bytes(self.coding) // 4]
        if sys.byteorder == "big":
            sizes.byteswap()
        return sizes

    def add_block(self, row: list[int], code: BlockCode | None) -> None:
        assert code
        super().add_block(row, code)
        self._codes += pack_codes([code])
        self._saved = None

    def take_out(self, first: int, end: int) -> None:
        if self._saved is not None:
            self._saved -= self._saving(first, end)
        super().take_out(first, end)
        del self._codes[first * code_bytes(self.coding) : end * code_bytes(self.coding)]

    def extend(self, more: File) -> None:
        assert isinstance(more, CodedFile) and more.coding == self.coding
        if self._saved is not None:
            self._saved += more.size - more.stored_size
        super().extend(more)
        self._codes += more._codes
        self.key, more._codes, more._saved = more.key, bytearray(), None


class DamagedFile(File):
    """Stands in for a table that cannot be loaded. Its bytes follow it, so that it never passes for empty."""

    __slots__ = ("table",)

    def __init__(self, name: str, table: bytes) -> None:
        super().__init__(name, BINARY, 0, 0, "", 0, 1, 0, array("I"))
        self.table = table

    def clone(self) -> "DamagedFile":
        return DamagedFile(self.name, self.table)


class Directory:
    """Names in order, and running totals of everything below."""

    __slots__ = (
        "children",
        "directories",
        "files",
        "index",
        "mtime_ns",
        "name",
        "order",
        "parent",
        "size",
        "slots",
    )

    def __init__(self, index: int, name: str, mtime_ns: int) -> None:
        self.index = index
        self.name = name
        self.mtime_ns = mtime_ns
        self.parent: Directory | None = None
        self.children: dict[str, Item] = {}
        self.order: list[str] = []
        self.files = self.directories = self.size = self.slots = 0

    def add(self, item: "Item") -> None:
        assert item.name not in self.children
        self.children[item.name] = item
        insort(self.order, item.name)
        item.parent = self
        self.count(*totals(item))

    def remove(self, item: "Item") -> None:
        del self.children[item.name]
        del self.order[bisect_left(self.order, item.name)]
        item.parent = None
        files, directories, size, slots = totals(item)
        self.count(-files, -directories, -size, -slots)

    def count(self, files: int, directories: int, size: int, slots: int) -> None:
        directory: Directory | None = self
        while directory is not None:
            directory.files += files
            directory.directories += directories
            directory.size += size
            directory.slots += slots
            directory = directory.parent

    def page(self, after: str, limit: int) -> "list[Item]":
        start = bisect_right(self.order, after)
        return [self.children[name] for name in self.order[start : start + limit]]


Item = File | Directory


def totals(item: Item) -> tuple[int, int, int, int]:
    """The files, directories, bytes and slots that an item adds to its parent."""
    if isinstance(item, File):
        return 1, 0, item.size, item.slot_count
    return item.files, item.directories + 1, item.size, item.slots


def lineage(item: Item) -> list[Item]:
    """The root, the trash or the shelf, and everything from there down to the item."""
    line = [item]
    while (parent := line[-1].parent) is not None:
        line.append(parent)
    return line[::-1]


def walk(top: Item) -> Iterator[Item]:
    """Everything in a tree, parents first. The tree may change between steps."""
    yield top
    stack = [(top, "")] if isinstance(top, Directory) else []
    while stack:
        directory, after = stack.pop()
        for item in directory.page(after, 1):
            stack.append((directory, item.name))
            if isinstance(item, Directory):
                stack.append((item, ""))
            yield item
