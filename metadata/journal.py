"""The synced log of changes, in segment files named for their first sequence number.

Each append is one record and one sync, so a power cut can tear only the last record. A bad record
with a good one after it is therefore damage, and is never taken for a torn tail.
"""

import struct
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from metadata import FORMAT_VERSION, clones  # noqa: F401  It adds to CHANGE_TYPES.
from metadata.changes import CHANGE_TYPES, Change
from protocol.disk import Disk, DiskFile
from protocol.errors import BadVersion, Corrupt, ProtocolError
from protocol.limits import KIB, MIB

SEGMENT_BYTES = 2 * MIB
HEADROOM_BYTES = 128 * KIB

_MAGIC = b"YJNL"
_HEAD = struct.Struct("<4sQ")  # Magic, and the checksum of all that follows.
_SPAN = struct.Struct("<HQII")  # Version, first sequence number, number of changes, their bytes.
_CHANGE = struct.Struct("<HI")  # Type, bytes.


class JournalRecord(NamedTuple):
    offset: int
    end: int
    first: int
    last: int
    body: bytes


def encode_record(salt: int, first: int, changes: Sequence[Change]) -> bytes:
    packed = [(change.type_code, change.pack()) for change in changes]
    body = b"".join(_CHANGE.pack(code, len(data)) + data for code, data in packed)
    rest = _SPAN.pack(FORMAT_VERSION, first, len(changes), len(body)) + body
    return _HEAD.pack(_MAGIC, xxh3_64_intdigest(rest, salt)) + rest


def find_records(salt: int, data: bytes, path: str) -> Iterator[JournalRecord]:
    """Every intact record. The secret salt keeps a file name inside a torn one from posing as another."""
    view, offset = memoryview(data), 0
    while 0 <= (offset := data.find(_MAGIC, offset)) <= len(data) - _HEAD.size - _SPAN.size:
        start = offset + _HEAD.size
        version, first, count, size = _SPAN.unpack_from(data, start)
        end = start + _SPAN.size + size
        if end > len(data) or xxh3_64_intdigest(view[start:end], salt) != _HEAD.unpack_from(data, offset)[1]:
            offset += 1
            continue
        if version > FORMAT_VERSION:
            raise BadVersion(f"{path} has format version {version}; this yamafs knows {FORMAT_VERSION}")
        yield JournalRecord(offset, end, first, first + count - 1, data[end - size : end])
        offset = end


def decode_changes(body: bytes, path: str) -> Iterator[Change]:
    offset = 0
    while offset < len(body):
        try:
            code, size = _CHANGE.unpack_from(body, offset)
            offset += _CHANGE.size + size
            if code not in CHANGE_TYPES:
                raise BadVersion(f"{path} holds change type {code}, which only a newer yamafs knows")
            yield CHANGE_TYPES[code].unpack(body[offset - size : offset])
        except (struct.error, ProtocolError) as error:
            raise Corrupt(f"{path} holds a change that cannot be read: {error}") from None


class Journal:
    """`replay` once; then one thread may append while another trims."""

    def __init__(self, disk: Disk, folder: str, salt: int) -> None:
        self._disk = disk
        self._folder = folder
        self._salt = salt
        self._file: DiskFile | None = None
        self._offset = 0
        self._sequence = 0
        self._closed: deque[tuple[str, int]] = deque()  # Each full segment, and its last sequence number.

    def replay(self, after: int) -> Iterator[Change]:
        """The changes that follow sequence number `after`."""
        self._disk.make_folders(self._folder)
        self._disk.sync(self._folder)
        self._sequence = after
        tail, tail_offset, gap = "", 0, ""
        names = [name for name in self._disk.names(self._folder) if name.isascii() and name.isdigit()]
        for name in sorted(names, key=int):
            path = f"{self._folder}/{name}"
            with closing(self._disk.open(path)) as file:
                file.settle()
            if int(name) > self._sequence + 1:
                raise self._damage(gap or f"before {path}")
            if int(name) == self._sequence + 1:
                tail, tail_offset = path, 0
            end = 0
            for record in find_records(self._salt, self._disk.read(path), path):
                if record.first > self._sequence + 1:
                    raise self._damage(f"in {path} at byte {end}")
                for number, change in enumerate(decode_changes(record.body, path), record.first):
                    if number > self._sequence:
                        yield change
                        self._sequence = number
                end = record.end
                if record.last == self._sequence:
                    tail, tail_offset = path, end
            gap = f"in {path} at byte {end}"
            self._closed.append((path, self._sequence))
        if tail:
            self._closed = deque(segment for segment in self._closed if segment[0] != tail)
            self._file, self._offset = self._disk.open(tail), tail_offset

    def _damage(self, where: str) -> Corrupt:
        return Corrupt(
            f"the journal is damaged {where}: change {self._sequence + 1} is lost but later ones exist; "
            "start with --salvage to keep everything before it, or with --restore BACKUP"
        )

    def append(self, changes: Sequence[Change]) -> None:
        """After a failure, call again with the same changes first: the record is written anew."""
        file = self._file or self._start_segment()
        record = encode_record(self._salt, self._sequence + 1, changes)
        file.write(self._offset, record)
        file.sync()  # Durable: now the daemon may answer.
        self._offset += len(record)
        self._sequence += len(changes)

    def make_room(self) -> None:
        """Keep written space ahead of the tail, so that a full disk is found before a change is accepted.

        It also makes each sync cheaper, since the file's size and extents stay as they are.
        """
        file = self._file
        if file is None or self._offset > SEGMENT_BYTES or file.is_unlinked():
            self._start_segment()
        elif (size := file.size()) - self._offset < HEADROOM_BYTES:
            file.write(size, bytes(2 * HEADROOM_BYTES))

    def _start_segment(self) -> DiskFile:
        path = f"{self._folder}/{self._sequence + 1:016d}"
        if not self._disk.exists(self._folder):
            self._disk.make_folders(self._folder)
        file = self._disk.open(path, create=True)
        try:
            file.write(0, bytes(2 * HEADROOM_BYTES))
            file.sync()
            self._disk.sync(self._folder)
        except OSError:
            file.close()
            with suppress(OSError):
                self._disk.remove(path)
            raise
        if self._file is not None:
            self._file.close()
            if self._file.path != path:  # The same only if an empty segment was removed under us.
                self._closed.append((self._file.path, self._sequence))
        self._file, self._offset = file, 0
        return file

    def trim(self, through: int) -> None:
        """Delete the segments that a durable checkpoint covers."""
        while self._closed and self._closed[0][1] <= through:
            self._disk.remove(self._closed[0][0])
            self._closed.popleft()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
