"""The file beside `data.bin`: who the node is, and for each slot its stamp, size and checksum."""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from protocol.codec import U32, U64, Record
from protocol.disk import DiskFile
from protocol.errors import BadVersion, Invalid, ProtocolError
from protocol.limits import BLOCK_BYTES

FORMAT_VERSION = 1

# Each part of the header has two sectors, written in turn, so that a torn write leaves the other.
_SECTOR_BYTES = 512
_LABEL_OFFSET = 0
_PROGRESS_OFFSET = 2 * _SECTOR_BYTES
ENTRIES_OFFSET = 4096

_MAGIC = b"YIDX"
_SECTOR = struct.Struct("<4sHQH")  # Magic, version, generation, bytes of record. A CRC-32 follows the record.
_GENERATION_MAX = 1 << 62
# After an entry come its CRC-32, seeded with the slot number, and a byte that is 0 unless the copy is
# corrupt. That byte is written alone, so that a torn verdict cannot cost the entry.
_ENTRY = struct.Struct("<QQI7x")
ENTRY_BYTES = _ENTRY.size + 4 + 1
_UNUSED = bytes(ENTRY_BYTES)
_R = TypeVar("_R", bound=Record)


class Label(Record):
    """Who the node is. It is synced whenever it changes."""

    name: str
    disk_id: str
    total_slots: U32
    cluster_id: str = ""
    epoch: U32 = 0


class Progress(Record):
    """How far the daemon's journal and our scrub have come. Losing the latest of it does no harm."""

    run_id: str = ""
    sequence: U64 = 0
    scrubbing: bool = False
    scrub_slot: U32 = 0
    scrubbed_at_s: U64 = 0


class Entry(NamedTuple):
    """A size of 0 means an empty slot, which still remembers its stamp."""

    stamp: int = 0
    checksum: int = 0
    size: int = 0
    corrupt: bool = False


class SlotIndex:
    """Entries are mirrored in memory up to the highest slot ever used. The caller does the locking."""

    def __init__(self, file: DiskFile) -> None:
        self._file = file
        self._generations: dict[int, int] = {}
        file.settle()
        self.label = self._read_header(_LABEL_OFFSET, Label)
        self.progress = self._read_header(_PROGRESS_OFFSET, Progress) or Progress()
        size = max(file.size() - ENTRIES_OFFSET, 0)
        self._entries = bytearray(file.read(ENTRIES_OFFSET, size - size % ENTRY_BYTES))

    def _read_header(self, offset: int, kind: type[_R]) -> _R | None:
        newest = None
        for side in range(2):
            sector = self._file.read(offset + side * _SECTOR_BYTES, _SECTOR_BYTES).ljust(_SECTOR_BYTES, b"\0")
            magic, version, generation, size = _SECTOR.unpack_from(sector)
            end = _SECTOR.size + size
            if magic != _MAGIC or sector[end : end + 4] != zlib.crc32(sector[:end]).to_bytes(4, "little"):
                continue
            if version > FORMAT_VERSION:
                path = self._file.path
                raise BadVersion(f"{path} has format version {version}; this yamafs knows {FORMAT_VERSION}")
            if self._generations.get(offset, 0) <= generation < _GENERATION_MAX:
                try:
                    newest = kind.unpack(sector[_SECTOR.size : end])
                except ProtocolError:
                    continue
                self._generations[offset] = generation
        return newest

    def _write_header(self, offset: int, record: Record) -> None:
        """Synced each time, or a power cut could tear both sectors."""
        generation = self._generations.get(offset, 0) + 1
        body = record.pack()
        sector = _SECTOR.pack(_MAGIC, FORMAT_VERSION, generation, len(body)) + body
        sector += zlib.crc32(sector).to_bytes(4, "little")
        if len(sector) > _SECTOR_BYTES:
            raise Invalid(f"the names in the {type(record).__name__} of {self._file.path} are too long")
        self._file.write(offset + generation % 2 * _SECTOR_BYTES, sector.ljust(_SECTOR_BYTES, b"\0"))
        self._file.sync()
        self._generations[offset] = generation

    def write_label(self, label: Label) -> None:
        for _ in range(2):  # Into both sectors, or rot in one would bring an earlier identity back.
            self._write_header(_LABEL_OFFSET, label)
        self.label = label

    def write_progress(self, progress: Progress) -> None:
        self._write_header(_PROGRESS_OFFSET, progress)

    @property
    def extent(self) -> int:
        """One past the highest slot that may hold something."""
        return len(self._entries) // ENTRY_BYTES

    def get(self, slot: int) -> Entry:
        """An entry that fails its own checksum vouches for nothing, and so reads as empty."""
        raw = self._entries[slot * ENTRY_BYTES : (slot + 1) * ENTRY_BYTES]
        if not raw or raw == _UNUSED or zlib.crc32(raw[:-5], slot) != int.from_bytes(raw[-5:-1], "little"):
            return Entry()
        stamp, checksum, size = _ENTRY.unpack_from(raw)
        return Entry(stamp, checksum, size, bool(raw[-1])) if size <= BLOCK_BYTES else Entry()

    def put(self, entries: dict[int, Entry]) -> None:
        """Record entries, to be durable at the next `sync`. Memory has them even if the disk refuses."""
        if not entries:
            return
        if (missing := max(entries) + 1 - self.extent) > 0:
            self._entries += bytes(missing * ENTRY_BYTES)
        for slot, entry in entries.items():
            raw = _ENTRY.pack(entry.stamp, entry.checksum, entry.size)
            raw += zlib.crc32(raw, slot).to_bytes(4, "little") + bytes([entry.corrupt])
            self._entries[slot * ENTRY_BYTES : (slot + 1) * ENTRY_BYTES] = raw
        for first, end in _runs(sorted(entries)):
            data = self._entries[first * ENTRY_BYTES : end * ENTRY_BYTES]
            self._file.write(ENTRIES_OFFSET + first * ENTRY_BYTES, data)

    def mark(self, slot: int, *, corrupt: bool) -> None:
        position = (slot + 1) * ENTRY_BYTES - 1
        self._entries[position] = corrupt
        self._file.write(ENTRIES_OFFSET + position, bytes([corrupt]))

    def cut(self, slots: int) -> None:
        """Forget every slot from this one on."""
        if slots < self.extent:
            del self._entries[slots * ENTRY_BYTES :]
            self._file.resize(ENTRIES_OFFSET + slots * ENTRY_BYTES)
            self._file.sync()

    def sync(self) -> None:
        self._file.sync()


def _runs(slots: list[int]) -> Iterator[tuple[int, int]]:
    first = slots[0]
    for slot, following in zip(slots, [*slots[1:], -1], strict=True):
        if following != slot + 1:
            yield first, slot + 1
            first = following
