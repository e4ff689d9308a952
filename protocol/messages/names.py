"""Clients to the daemon: looking at names and changing them."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import I64, U8, U32, U64
from protocol.coding import COMPRESS, ENCRYPT
from protocol.frames import Message, Request
from protocol.messages.session import Done

DIRECTORY, TEXT, BINARY = "directory", "text", "binary"
RECORDS, LINES = "records", "lines"
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|"}
CSV_CUTS = ("", RECORDS, LINES, *DELIMITERS)  # As a file stores it: a delimiter's name stands for records.


class Entry(NamedTuple):
    """A file or directory. `version` differs for every file ever stored; an append keeps it.

    `csv` tells where the blocks of a CSV file end: at "records", or at "lines" if records could not be
    told apart. For any other file it is empty. `delimiter` is the one that finding the records relied on.
    `coding` has the flags of `protocol.coding`; `saved` is how many of the bytes compression spares a copy.
    """

    name: str
    type: str
    size: U64
    mtime_ns: I64
    blocks: U32
    copies: U8
    available: bool
    version: U64
    owner: str
    csv: str = ""
    delimiter: str = ""
    coding: U8 = 0
    saved: U64 = 0

    @property
    def stored_size(self) -> int:
        return self.size - self.saved

    @property
    def compressed(self) -> bool:
        return bool(self.coding & COMPRESS)

    @property
    def encrypted(self) -> bool:
        return bool(self.coding & ENCRYPT)

    @property
    def is_directory(self) -> bool:
        return self.type == DIRECTORY


class Entries(Message, code=0x10):
    """Entries in name order. If `more` is set, ask again from the last name."""

    entries: Sequence[Entry]
    more: bool = False


class Stat(Request[Entries], code=0x11):
    """Describe one path."""

    path: str


class ListDirectory(Request[Entries], code=0x12):
    """One page of a directory: the names that sort after `after`."""

    path: str
    after: str = ""


class MakeDirectories(Request[Done], code=0x13):
    """Create directories, in order. Nothing is created unless all can be."""

    paths: Sequence[str]
    parents: bool = False
    exist_ok: bool = False


class Move(Request[Done], code=0x14):
    """Give a file or directory a new path. With `overwrite`, a file may replace a file."""

    path: str
    new_path: str
    overwrite: bool = False


class Removed(Message, code=0x15):
    """How long the trash keeps what was removed; 0 if it is gone."""

    kept_s: U64


class Remove(Request[Removed], code=0x16):
    """Remove a file; with `directory`, an empty directory; with `recursive`, anything."""

    path: str
    directory: bool = False
    recursive: bool = False
    purge: bool = False


class Usage(Message, code=0x17):
    """Totals of a tree. `slots` counts every copy. `shared` of them are also used from outside it."""

    size: U64
    files: U64
    directories: U64
    slots: U64
    shared: U64 = 0


class MeasureUsage(Request[Usage], code=0x18):
    """Total up a file or tree. Only with `distinct` is a shared slot counted once, and `shared` found."""

    path: str
    distinct: bool = False


class TrashEntry(NamedTuple):
    """Something removed, and the path that it had."""

    id: U64
    path: str
    type: str
    size: U64
    removed_ns: I64
    expires_ns: I64


class TrashPage(Message, code=0x19):
    """Trash, oldest first. Unless `resume` is 0, ask again after it."""

    entries: Sequence[TrashEntry]
    resume: U64 = 0


class ListTrash(Request[TrashPage], code=0x1A):
    """One page of the trash."""

    after: U64 = 0


class RestoreTrash(Request[Done], code=0x1B):
    """Bring back what was last removed from `path` (or entry `id`), there or at `new_path`."""

    path: str
    new_path: str = ""
    id: U64 = 0


class Count(Message, code=0x1C):
    """How many things the request touched."""

    count: U64


class EmptyTrash(Request[Count], code=0x1D):
    """Free everything in the trash."""


class SetMtime(Request[Done], code=0x80):
    """Set the modification time of a file or directory."""

    path: str
    mtime_ns: I64
