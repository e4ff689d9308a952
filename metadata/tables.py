"""The tables' formats, as bytes in and bytes out. `docs/formats.md` describes them."""

import json
import os
import re
import struct
import sys
from array import array
from binascii import unhexlify
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from xxhash import xxh3_64, xxh3_64_hexdigest, xxh3_64_intdigest

from metadata import FORMAT_VERSION
from metadata.tree import TRASH_INDEX, DamagedFile, File, block_row, pack_codes, row_words, widened
from protocol.codec import Record
from protocol.coding import BlockCode, coding_names, is_coding, key_bytes, proof_bytes
from protocol.errors import BadVersion, Corrupt, Invalid
from protocol.limits import BLOCK_BYTES, COPIES_MAX, SLOTS_MAX
from protocol.messages.names import BINARY, TEXT

MANIFEST = "cluster.json"
DIRECTORIES = "directorios.dat"
DIRECTORY_EXTRAS = "directorios.ext"
FILES = "archivos"
TRASHED_FILES = "trash-files"
NODES = "nodos.bin"
BITMAPS = "bitmaps"
JOURNAL = "journal"
REDO = "checkpoint.redo"

DIRECTORY_RECORD = struct.Struct("<i255sxi")
DIRECTORY_EXTRA = struct.Struct("<qQ")  # Modification time; checksum of the record and that time.
RECORDS_PER_GROWTH = 100

_R = TypeVar("_R", bound=Record)
_TYPE_WORDS = {TEXT: "TEXTO", BINARY: "BINARIO"}
_TYPES = {word.encode(): kind for kind, word in _TYPE_WORDS.items()}
_SEAL_BYTES = len("SEAL=0123456789abcdef\n")
_LINES_AT_ONCE = 10_000  # Joining text holds the GIL, and with it the daemon's loop.


def folder_of(directory: int) -> str:
    return TRASHED_FILES if directory == TRASH_INDEX else f"{FILES}/{directory}"


def name_on_disk(name: str) -> str:
    """A table's name is the file's name in UTF-8, whatever the daemon's locale."""
    return os.fsdecode(name.encode())


def is_name(name: str) -> bool:
    return name not in ("", ".", "..") and "/" not in name and "\0" not in name


def _check_version(found: int) -> None:
    if found > FORMAT_VERSION:
        raise BadVersion(f"it has format version {found}, and this yamafs knows {FORMAT_VERSION}; upgrade")


class DirectoryRecord(NamedTuple):
    number: int
    name: str
    parent: int
    mtime_ns: int


FREE_DIRECTORY = DirectoryRecord(-1, "", -1, 0)


def render_directory(record: DirectoryRecord) -> tuple[bytes, bytes]:
    """The record for `directorios.dat`, and its companion for `directorios.ext`."""
    data = DIRECTORY_RECORD.pack(record.number, record.name.encode(), record.parent)
    return data, DIRECTORY_EXTRA.pack(record.mtime_ns, xxh3_64_intdigest(data, record.mtime_ns % 2**64))


def parse_directory(data: bytes, extra: bytes) -> tuple[DirectoryRecord, bool]:
    """A record as it reads, and whether its companion vouches for it."""
    try:
        number, name, parent = DIRECTORY_RECORD.unpack(data)
        mtime_ns = DIRECTORY_EXTRA.unpack(extra)[0] if len(extra) == DIRECTORY_EXTRA.size else 0
        record = DirectoryRecord(number, name.partition(b"\0")[0].decode(), parent, mtime_ns)
    except (struct.error, UnicodeError):
        return FREE_DIRECTORY, False
    return record, render_directory(record) == (data, extra)


def render_file(file: File, node_names: Mapping[int, str]) -> bytes:
    if isinstance(file, DamagedFile):
        return file.table
    parts: list[bytes] = []
    lines = [f"TAMANIO={file.size}\nTIPO={_TYPE_WORDS[file.type]}\n"]
    seal = xxh3_64()

    def flush() -> None:
        parts.append("".join(lines).encode())
        seal.update(parts[-1])
        lines.clear()

    for block in range(file.block_count):
        for number, (node, slot) in enumerate(file.copies_of(block)):
            lines.append(f"BLOQUE{block}COPIA{number}=[{node_names[node]}, {slot}]\n")
        size, checksum = file.content(block)
        lines.append(f"BLOQUE{block}BYTES={size}\nCHECKSUM{block}={checksum:016x}\n")
        if pinned := file.pinned(block):
            lines.append(f"PINNED{block}={pinned}\n")
        if len(lines) > _LINES_AT_ONCE:
            flush()
    if file.coding:
        lines.append(f"CODING={','.join(coding_names(file.coding))}\n")
        if file.key:
            lines.append(f"KEY={file.key.hex()}\n")
        for first in range(0, file.block_count, _LINES_AT_ONCE):
            for block, (size, proof) in enumerate(file.codes(first, first + _LINES_AT_ONCE), first):
                lines.append(f"CODE{block}={size}{',' if proof else ''}{proof.hex()}\n")
            flush()
    csv = file.csv and f"CSV={file.csv}\n"
    lines.append(
        f"REPLICAS={file.copies}\nMTIME_NS={file.mtime_ns}\nOWNER={file.owner}\n"
        f"VERSION={file.version}\n{csv}FORMAT={FORMAT_VERSION}\n"
    )
    flush()
    return b"".join([*parts, b"SEAL=%016x\n" % seal.intdigest()])


_HEAD = re.compile(rb"TAMANIO=(\d{1,19})\nTIPO=(TEXTO|BINARIO)\n")
_BLOCK = re.compile(
    rb"((?:BLOQUE\d+COPIA.*\n)+)BLOQUE\d+BYTES=(\d{1,7})\nCHECKSUM\d+=([0-9a-f]{16})\n(?:PINNED\d+=(\d\d?)\n)?"
)
_USUAL_BLOCK = re.compile(  # Two copies, not pinned. Nearly all of a restart is spent on these.
    rb"BLOQUE\d+COPIA0=\[([^,\n]{1,255}), (\d{1,10})\]\nBLOQUE\d+COPIA1=\[([^,\n]{1,255}), (\d{1,10})\]\n"
    rb"BLOQUE\d+BYTES=(\d{1,7})\nCHECKSUM\d+=([0-9a-f]{16})\n(?!P)"
)
_COPY = re.compile(rb"=\[([^,\n]{1,255}), (\d{1,10})\]\n")
_CODING = re.compile(rb"CODING=([a-z,]+)\n(?:KEY=((?:[0-9a-f]{2})+)\n)?")
_CODINGS = {",".join(coding_names(coding)).encode(): coding for coding in range(256) if is_coding(coding)}
_CODE = re.compile(rb"CODE\d+=(\d{1,7})(?:,((?:[0-9a-f]{2})+))?\n")
_TAIL = re.compile(
    rb"REPLICAS=(\d\d?)\nMTIME_NS=(-?\d{1,19})\nOWNER=(.*)\nVERSION=(\d{1,20})\n"
    rb"(?:CSV=(records|lines|comma|semicolon|tab|pipe)\n)?FORMAT=(\d{1,9})\n"
)
_ANY_VERSION = re.compile(rb"^FORMAT=(\d{1,9})$", re.MULTILINE)


def _parse_blocks(
    text: bytes, position: int, numbers: Mapping[str, int]
) -> "tuple[array[int], int, int, int]":
    """The blocks' rows, their width, their bytes in all, and where in the text they end."""
    words, width, total = array("I"), 0, 0
    while True:
        if width in (0, 2) and (match := _USUAL_BLOCK.match(text, position)):
            one, slot, other, other_slot, digits, hexadecimal = match.groups()
            size, checksum, width, possible = int(digits), int(hexadecimal, 16), 2, one != other
            row = [size, checksum & 0xFFFFFFFF, checksum >> 32, 0]
            row += numbers[one.decode()], int(slot), numbers[other.decode()], int(other_slot)
        elif match := _BLOCK.match(text, position):
            copies = [(numbers[node.decode()], int(slot)) for node, slot in _COPY.findall(match[1])]
            size, possible = int(match[2]), 0 < len(dict(copies)) == len(copies) < 256
            if possible and len(copies) > width:
                words, width = widened(words, width, len(copies)), len(copies)
            row = block_row(size, int(match[3], 16), copies, width, int(match[4] or 0))
        else:
            return words, width, total, position
        if not (possible and 0 < size <= BLOCK_BYTES):
            raise Corrupt(f"its block {len(words) // row_words(width)} is impossible")
        words.fromlist(row)
        total += size
        position = match.end()


def _parse_codes(text: bytes, position: int) -> tuple[int, bytes, bytes, int]:
    """A file's coding, its wrapped key, its packed codes, and where in the text they end."""
    if not (match := _CODING.match(text, position)):
        return 0, b"", b"", position
    coding, key, codes = _CODINGS.get(match[1], 0), unhexlify(match[2] or b""), bytearray()
    position, possible = match.end(), bool(coding) and len(key) == key_bytes(coding)
    while match := _CODE.match(text, position):
        code = BlockCode(int(match[1]), unhexlify(match[2] or b""))
        possible &= len(code.proof) == proof_bytes(coding)
        codes += pack_codes([code])
        position = match.end()
    if not possible:
        raise Corrupt("its coding is impossible")
    return coding, key, bytes(codes), position


def _logical_size(file: File) -> int:
    sizes, stored = file.block_sizes(0, file.block_count + 1), file.words[:: row_words(file.width)]
    if len(sizes) != len(stored) or not all(
        a <= b <= BLOCK_BYTES for a, b in zip(stored, sizes, strict=True)
    ):
        raise Corrupt("its codes do not fit its blocks")
    return sum(sizes)


def parse_file(name: str, data: bytes, node_numbers: Mapping[str, int]) -> File:
    end = len(data) - _SEAL_BYTES  # A table may have 100 MB, and copying that would hold the daemon's loop.
    if end < 0 or data[end:] != b"SEAL=%016x\n" % xxh3_64_intdigest(memoryview(data)[:end]):
        raise Corrupt("it does not match its checksum")
    head = _HEAD.match(data)
    try:
        words, width, total, position = _parse_blocks(data, head.end() if head else 0, node_numbers)
    except KeyError as error:
        raise Corrupt(f"it names the unknown node {error}") from None
    except UnicodeError:
        raise Corrupt("it names a node that is not UTF-8") from None
    except OverflowError:
        raise Corrupt(f"it names a slot above {SLOTS_MAX}") from None
    coding, key, codes = 0, b"", b""
    if not (tail := _TAIL.fullmatch(data, position, end)):
        coding, key, codes, position = _parse_codes(data, position)
        tail = _TAIL.fullmatch(data, position, end)
    if not head or not tail or int(tail[6]) != FORMAT_VERSION:
        for version in _ANY_VERSION.findall(data):
            _check_version(int(version))
        raise Corrupt("its keys are not the expected ones")
    replicas, mtime_ns, version = int(tail[1]), int(tail[2]), int(tail[4])
    if not 0 < replicas <= COPIES_MAX or (mtime_ns + 2**63) >> 64 or version >> 64:
        raise Corrupt("its numbers do not add up")
    # The slice drops the spare room that growing left, which would add up over a million files.
    words, owner, csv = words[:], sys.intern(tail[3].decode(errors="replace")), (tail[5] or b"").decode()
    file = File(name, _TYPES[head[2]], total, mtime_ns, owner, version, replicas, width, words, csv)
    if coding:
        file = file.coded(coding, key, codes)
        file.size = _logical_size(file)
    if file.size != int(head[1]):
        raise Corrupt("its numbers do not add up")
    return file


def render_nodes(nodes: Sequence[tuple[str, int, int]]) -> bytes:
    """`nodos.bin`, from each node's name, slots and free slots."""
    lines = [
        f"TAMANIO={sum(total for _, total, _ in nodes)}",
        f"LIBRE={sum(free for _, _, free in nodes)}",
        f"NODOS=[{', '.join(name for name, _, _ in nodes)}]",
    ]
    for name, total, free in nodes:
        lines += [f"{name}Total={total}", f"{name}Libre={free}"]
    return "\n".join([*lines, ""]).encode()


def _seal_of(values: Mapping[str, Any]) -> str:
    return xxh3_64_hexdigest(json.dumps(values, sort_keys=True).encode())


def render_json(values: Mapping[str, Any]) -> bytes:
    values = {"format": FORMAT_VERSION, **values}
    return json.dumps({**values, "seal": _seal_of(values)}, indent=1).encode() + b"\n"


def parse_json(data: bytes) -> dict[str, Any]:
    try:
        values = json.loads(data)
        if not isinstance(values, dict) or not isinstance(values.get("format"), int):
            raise ValueError
        _check_version(values["format"])
        if values.pop("seal", None) != _seal_of(values):
            raise ValueError
    except (ValueError, RecursionError):
        raise Corrupt("it does not match its checksum") from None
    del values["format"]
    return values


def record_from(kind: type[_R], values: Any) -> _R:
    """A record from its JSON form. Going through its binary form checks every field's type."""
    try:
        return kind.unpack(kind(**values).pack())
    except (TypeError, AttributeError, Invalid):
        raise Corrupt(f"it is no {kind.__name__}") from None


def record_values(record: Record) -> dict[str, Any]:
    return dict(vars(record))
