"""Clients to the daemon: copies and snapshots, which share their blocks and move no data."""

from protocol.frames import Request
from protocol.messages.names import Removed, Usage


class CopyItem(Request[Usage], code=0xC0):
    """Copy a file, or with `recursive` a tree, atomically. With `overwrite`, a file may replace a file."""

    path: str
    new_path: str
    recursive: bool = False
    overwrite: bool = False


class CreateSnapshot(Request[Usage], code=0xC1):
    """Keep a directory as it is at one moment, at `path/.snapshot/name`."""

    path: str
    name: str


class RestoreSnapshot(Request[Usage], code=0xC2):
    """Make a directory what it was in a snapshot. What it held goes to the trash."""

    path: str
    name: str


class RemoveSnapshot(Request[Removed], code=0xC3):
    """Move a snapshot to the trash, or with `purge` free it."""

    path: str
    name: str
    purge: bool = False
