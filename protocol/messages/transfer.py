"""Clients to the daemon: where to write a file's blocks, and where to read them."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import I64, U8, U16, U32, U64
from protocol.coding import BlockCode
from protocol.frames import Message, Request
from protocol.messages.names import Entries, Entry
from protocol.messages.session import Done

GOOD, DOWN, CORRUPT, MISSING = "good", "down", "corrupt", "missing"


class NodeContact(NamedTuple):
    """How to reach a DataNode. An empty host means the daemon's own machine."""

    name: str
    host: str
    port: U16
    ticket: str
    worker_port: U16
    rack: str


class SlotGrant(NamedTuple):
    """One copy. `node` is a position in the message's `nodes`."""

    node: U16
    slot: U32
    grant: bytes
    state: str = GOOD


class Placements(Message, code=0x20):
    """Slots for new blocks: a stamp each, and `copies` rows of `slots` each, in forwarding order.

    When an append begins, `files` has the file that it goes on with, if there is one, and `key` its
    wrapped key. The first answer of an upload has the `coding` of all its files.
    """

    copies: U8
    stamps: Sequence[U64]
    slots: Sequence[SlotGrant]
    nodes: Sequence[NodeContact]
    valid_ms: U32
    lease_ms: U32
    files: Sequence[Entry] = ()
    coding: U8 = 0
    key: bytes = b""


class BeginUpload(Request[Placements], code=0x21):
    """Open this connection's upload, refusing now what a commit would refuse later.

    `blocks` is the least that the files will take; the answer places the first of them.
    With `check_only`, nothing is opened or placed. With `append`, the blocks go to the end of the one
    path, and no other upload may append to it meanwhile. `sizes` has the bytes to come for each path, as
    far as they are known; quotas hold them for the upload. `coding` is asked for, and `declined` is
    not wanted.
    """

    paths: Sequence[str]
    overwrite: bool = False
    copies: U8 = 0
    blocks: U32 = 0
    avoid: Sequence[str] = ()
    check_only: bool = False
    append: bool = False
    sizes: Sequence[U64] = ()
    coding: U8 = 0
    declined: U8 = 0


class Allocate(Request[Placements], code=0x22):
    """Give back the placements in `release`, then place between one and `blocks` more.

    `size` is what an upload of one file has grown to, for its quotas.
    """

    blocks: U32
    avoid: Sequence[str] = ()
    release: Sequence[U64] = ()
    size: U64 = 0


class Matches(Message, code=0xD8):
    """For each digest, whether the upload now has that block."""

    found: Sequence[bool]


class Match(Request[Matches], code=0xD9):
    """Look for blocks among those that this user has stored, by SHA-256, and hold them for the upload.

    One that is found, or that repeats an earlier one of the upload, is staged with the stamp 0.
    """

    digests: Sequence[bytes]


class StoredBlock(NamedTuple):
    """A block's content, and the stamp of the placement that it is written to."""

    stamp: U64
    size: U32
    checksum: U64


class Stage(Request[Done], code=0x23):
    """Add blocks that every node has confirmed to the upload, in order. Coded ones have a code each."""

    blocks: Sequence[StoredBlock]
    codes: Sequence[BlockCode] = ()


class NewFile(NamedTuple):
    """A file made of the next `blocks` staged blocks. An `mtime_ns` of 0 means now, unless `has_mtime`.

    In an append with `replaces_last`, the blocks begin with the bytes of the file's last one.
    `csv` is how the whole file is cut, in the words of its table. An encrypted one has a wrapped `key`.
    """

    path: str
    type: str
    blocks: U32
    mtime_ns: I64 = 0
    has_mtime: bool = False
    csv: str = ""
    replaces_last: bool = False
    key: bytes = b""


class Commit(Request[Entries], code=0x24):
    """Stage `blocks`, then publish all of `files` or none. Either way the upload ends."""

    files: Sequence[NewFile]
    blocks: Sequence[StoredBlock] = ()
    codes: Sequence[BlockCode] = ()


class Abort(Request[Done], code=0x25):
    """End the upload and free its slots, as closing the connection would."""


class MappedBlock(NamedTuple):
    """A block whose copies are the next `copies` rows of `slots`."""

    size: U32
    checksum: U64
    copies: U8


class Span(NamedTuple):
    """The run of one file's blocks that a map holds."""

    first_block: U32
    offset: U64
    blocks: U32


class SpanKey(NamedTuple):
    """An encrypted file's wrapped key, and the proof of the block before its span."""

    key: bytes
    previous: bytes


class BlockMap(Message, code=0x26):
    """A span for each of the first files asked for. Only the last span may stop short of its file's end.

    `codes` has a row for each block of the coded files, and `keys` one for each encrypted file.
    A map that is not for reading has in `users` the number of each block's users.
    """

    files: Sequence[Entry]
    spans: Sequence[Span]
    blocks: Sequence[MappedBlock]
    slots: Sequence[SlotGrant]
    nodes: Sequence[NodeContact]
    stamps: Sequence[U64] = ()
    codes: Sequence[BlockCode] = ()
    keys: Sequence[SpanKey] = ()
    users: Sequence[U32] = ()


class Locate(Request[BlockMap], code=0x27):
    """Map files, the first from the block that holds `offset`. A `version` other than 0 must match it.

    A `length` other than 0 ends the map with the last block that so many bytes of the first file touch.
    """

    paths: Sequence[str]
    offset: U64 = 0
    version: U64 = 0
    for_reading: bool = True
    length: U64 = 0


class Unstage(Request[BlockMap], code=0x28):
    """Take staged blocks out again, to read them back. The map's `stamps` release them."""

    first: U32
    blocks: U32


class StoreFile(Request[Done], code=0x29):
    """Have the daemon store a file. After `Done`, send `FileData` frames and then `EndOfFile`.

    An empty `type` is detected.
    """

    path: str
    type: str = ""
    overwrite: bool = False


class ReadFile(Request[Entries], code=0x2A):
    """Have the daemon read a file. `FileData` frames follow the answer, then `EndOfFile` or `Failure`."""

    path: str


class FileData(Message, code=0x2B):
    """The payload is the next piece of the file."""

    checksum: U64


class EndOfFile(Request[Entries], code=0x2C):
    """The file had `size` bytes. The daemon answers it once the file is committed."""

    size: U64
