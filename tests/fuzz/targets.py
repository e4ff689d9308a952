"""Each parser that we wrote, as a function of arbitrary bytes. Anything but a `yamafs.Error` is a bug.

Where a format has a checksum, the target supplies a right one, so that the input reaches what lies behind.
"""

import json
import struct
import tempfile
import zlib
from array import array
from contextlib import suppress
from pathlib import Path

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from metadata import journal, tables
from metadata.changes import AddDirectory, AddFiles, FileRow
from metadata.checkpoint import Action, Edit, decode_redo, encode_redo
from metadata.manifest import Manifest
from metadata.state import State
from metadata.tree import File, block_row
from protocol import frames
from protocol.errors import Error
from protocol.messages import names, session, slots, transfer
from protocol.settings import KEYS, load_settings

TYPES = sorted(frames.MESSAGE_TYPES)
MESSAGES = [
    session.Hello("token"),
    names.Entries([names.Entry("año", "text", 1, 2, 3, 2, True, 5, "admin")], True),
    transfer.Commit([transfer.NewFile("/a", "text", 1)], [transfer.StoredBlock(1, 2, 3)]),
    slots.WriteSlots([transfer.StoredBlock(1, 2, 3)], [4], [b"grant"]),
]
CHANGES = [AddDirectory(1, 0, "d", 0), AddFiles([FileRow(1, "f", "text", 1, 0, "admin", 1, 1, bytes(24))])]
FILE = File("f", "text", 5, 0, "admin", 1, 2, 2, array("I", block_row(5, 9, [(1, 0), (2, 7)], 2, 2)))
_FOLDER = tempfile.TemporaryDirectory()


def stream_of_frames(data):
    decoder = frames.FrameDecoder()
    with suppress(Error):
        for start in range(0, len(data), 7):
            decoder.feed(data[start : start + 7])
            while decoder.next():
                pass


def message(data):
    """What parses must also build, and parse again to the same."""
    code, body = TYPES[int.from_bytes(data[:1]) % len(TYPES)], data[1:]
    head = frames.MAGIC + struct.pack("<HHIII", frames.VERSION, code, 1, len(body), 0)
    decoder = frames.FrameDecoder()
    decoder.feed(head + struct.pack("<I", zlib.crc32(head + body)) + body)
    try:
        parsed = decoder.next().message
    except Error:
        return
    packed = parsed.pack()
    assert type(parsed).unpack(packed).pack() == packed


def settings(data):
    path = Path(_FOLDER.name) / "fuzz.conf"
    path.write_bytes(data)
    with suppress(Error):
        load_settings(file=str(path))


def table(data):
    """What parses must also render, and parse again to the same."""
    tables.parse_directory(data[:264], data[264:280])
    with suppress(Error):
        tables.parse_json(data)
    with suppress(Error):
        Manifest.parse(tables.render_json(_json_object(data)))
    try:
        file = tables.parse_file("f", data + b"SEAL=%016x\n" % xxh3_64_intdigest(data), {"A": 1, "B": 2})
    except Error:
        return
    again = tables.parse_file("f", tables.render_file(file, {1: "A", 2: "B"}), {"A": 1, "B": 2})
    assert (again.size, again.words) == (file.size, file.words)


def _json_object(data):
    try:
        values = json.loads(data)
    except (ValueError, RecursionError):
        return {}
    return {key: value for key, value in values.items() if key != "seal"} if isinstance(values, dict) else {}


def journal_and_redo(data):
    for parse in (
        lambda: list(journal.find_records(0, data, "journal")),
        lambda: list(journal.decode_changes(data, "journal")),
        lambda: decode_redo(data + xxh3_64_digest(data), "redo"),
    ):
        with suppress(Error):
            parse()


def _journal_seeds():
    record = journal.encode_record(0, 1, CHANGES)
    body = next(journal.find_records(0, record, "journal")).body
    return [record, body, encode_redo([Edit(Action.WRITE, "archivos/0/f", b"table")])[:-8]]


# Each target, with valid inputs to start from.
TARGETS = {
    "frames": (stream_of_frames, [b"".join(map(frames.encode, MESSAGES))]),
    "messages": (message, [bytes([TYPES.index(one.type_code)]) + one.pack() for one in MESSAGES]),
    "settings": (
        settings,
        [
            *(f"{key}=1\n".encode() for key in KEYS),
            b"# note\r\nlisten = '[::1]:5040' # why\n",
            b"SIZE=1.5G\nTRASH_DAYS=0.5\nDATA=~/x\nMAX_DIRECTORIES=1,000",
            "NAME=Nodo1\n".encode("utf-16"),
        ],
    ),
    "tables": (
        table,
        [
            tables.render_file(FILE, {1: "A", 2: "B"}).rpartition(b"SEAL")[0],
            Manifest.of(State(1)).render(),
            b"".join(tables.render_directory(tables.DirectoryRecord(1, "d", 0, 5))),
        ],
    ),
    "journal": (journal_and_redo, _journal_seeds()),
}
