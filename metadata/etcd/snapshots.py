"""A checkpoint's tables as one compressed stream, in as many keys as it needs, and the head that names it."""

import gzip
import os
import struct
import zlib
from collections.abc import Iterator
from typing import IO

from metadata import archive, tables
from metadata.etcd.client import VALUE_BYTES_MAX, Etcd
from metadata.etcd.election import NOW, Term
from metadata.etcd.secret import Secret
from protocol.codec import U32, U64, Record
from protocol.disk import Disk
from protocol.errors import Corrupt, Unreachable
from protocol.limits import KIB

HEAD = f"{NOW}head"
SNAPSHOTS = "snapshots/"
CHUNK_BYTES = VALUE_BYTES_MAX - KIB  # Sealing adds a little.

_ENTRY = struct.Struct("<?HQ")  # Whether it is a folder, bytes of path, bytes of data.


class Head(Record):
    """Where a reader starts. `origin` is new whenever the whole state is replaced."""

    origin: str
    number: U64  # Names the snapshot's keys. It only grows.
    chunks: U32
    sequence: U64
    run_id: str
    offset: U64  # The log's records before this one are all in the snapshot.
    log_start: U64  # The log is kept from the snapshot before, for standbys that are a little behind.
    moved_to: str = ""  # The home that took the state out of etcd.


def folder_of(number: int) -> str:
    return f"{SNAPSHOTS}{number:020d}/"


def _key(number: int, chunk: int) -> str:
    return f"{folder_of(number)}{chunk:010d}"


def _entries(folder: str, names: list[str], prefix: str = "") -> Iterator[bytes]:
    disk = Disk()
    for name in names:
        path = os.fsencode(prefix + name)
        try:
            data = disk.read(f"{folder}/{name}")
        except IsADirectoryError:
            yield _ENTRY.pack(True, len(path), 0) + path
            yield from _entries(f"{folder}/{name}", disk.names(f"{folder}/{name}"), f"{prefix}{name}/")
        else:
            yield _ENTRY.pack(False, len(path), len(data)) + path + data


def _chunks(folder: str) -> Iterator[bytes]:
    packer, packed = zlib.compressobj(1, wbits=31), bytearray()
    for entry in _entries(folder, archive.checkpoint_names()):
        packed += packer.compress(entry)
        while len(packed) >= CHUNK_BYTES:
            yield bytes(packed[:CHUNK_BYTES])
            del packed[:CHUNK_BYTES]
    packed += packer.flush()
    for start in range(0, len(packed), CHUNK_BYTES):
        yield bytes(packed[start : start + CHUNK_BYTES])


def upload(etcd: Etcd, secret: Secret, term: Term, folder: str, number: int) -> int:
    """Copy the tables, which nobody may write meanwhile. Returns the number of chunks."""
    count = 0
    for count, chunk in enumerate(_chunks(folder), 1):
        key = _key(number, count - 1)
        term.write([etcd.put(key, secret.seal(key, chunk))])
    return count


def download(etcd: Etcd, secret: Secret, head: Head, out: IO[bytes]) -> None:
    for chunk in range(head.chunks):
        key = _key(head.number, chunk)
        if item := etcd.get(key):
            out.write(secret.open(key, item.value))
        elif (now := etcd.get(HEAD)) and secret.open_record(Head, HEAD, now.value) == head:
            raise Corrupt(f"{key} is missing from etcd")
        else:
            raise Unreachable("a newer snapshot replaced the one that was being read")


def unpack(packed: IO[bytes], folder: str) -> None:
    disk, stream = Disk(), gzip.GzipFile(fileobj=packed, mode="rb")
    disk.make_folders(folder)
    while start := stream.read(_ENTRY.size):
        is_folder, path_bytes, data_bytes = _ENTRY.unpack(start)
        path = os.fsdecode(stream.read(path_bytes))
        if not all(map(tables.is_name, path.split("/"))):
            raise Corrupt(f"the snapshot in etcd holds the impossible name {path!r}")
        if is_folder:
            disk.make_folder(f"{folder}/{path}")
        else:
            disk.write(f"{folder}/{path}", stream.read(data_bytes))
