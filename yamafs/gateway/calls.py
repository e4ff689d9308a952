"""What the dashboard's pages may ask. Each call takes the caller's client and strings, and gives JSON.

None checks a role: the daemon does.
"""

import codecs
import dataclasses
import inspect
import time
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import Any, TypeVar

from protocol.errors import Denied, Invalid
from protocol.frames import Message
from protocol.limits import BLOCK_BYTES
from protocol.messages.names import Entry, TrashEntry
from protocol.snapshots import FOLDER
from yamafs.client.api import Client

PAGE_ENTRIES = 200
PAGE_BLOCKS = 96
PREVIEW_BYTES = 64 << 10

Json = dict[str, Any]
_Call = TypeVar("_Call", bound=Callable[..., Json | None])
CALLS: dict[str, Callable[..., Json | None]] = {}


def call(function: _Call) -> _Call:
    CALLS[function.__name__] = function
    return function


def perform(name: str, fs: Client, arguments: dict[str, str]) -> Json:
    try:
        inspect.signature(CALLS[name]).bind(fs, **arguments)
    except TypeError as error:
        raise Invalid(f"{name}: {error}") from None
    return CALLS[name](fs, **arguments) or {}


def _number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 20):
        raise Invalid(f"'{text[:40]}' is no whole number of up to 19 digits")
    return int(text)


def _fields(message: Message) -> Json:
    return {field.name: getattr(message, field.name) for field in dataclasses.fields(message)}


def _entry(entry: Entry) -> Json:
    return {**entry._asdict(), "version": str(entry.version)}  # JavaScript's numbers are too short for it.


# Looking


@call
def whoami(fs: Client) -> Json:
    return fs.whoami()._asdict()


@call
def health(fs: Client) -> Json:
    """The status, and counters from which the page works out rates. A confined token gets no counters."""
    status = fs.status()
    answer = {
        **_fields(status),
        "nodes": [node._asdict() for node in status.nodes],
        "waiting": [node._asdict() for node in status.waiting],
        "daemons": [daemon._asdict() for daemon in status.daemons],
        "counters": None,
    }
    if not fs.whoami().paths:
        answer["counters"] = {
            name: (node.read_bytes, node.written_bytes, node.checksum_failures)
            for name, node in fs.metrics().nodes.items()
        }
    return {**answer, "clock_s": time.monotonic()}


@call
def slots(fs: Client, node: str, cells: str, first: str = "0", count: str = "0") -> Json:
    return _fields(
        fs.slot_map(node, cells=_number(cells), first=_number(first), count=_number(count) or None)
    )


@call
def stat(fs: Client, path: str) -> Json:
    return _entry(fs.stat(path))


@call
def entries(fs: Client, path: str, after: str = "") -> Json:
    page = list(islice(fs.scandir(path, after=after), PAGE_ENTRIES + 1))
    rows = [_entry(entry) for entry in page[:PAGE_ENTRIES]]
    return {"entries": rows, "more": len(page) > PAGE_ENTRIES, "snapshots": _has_snapshots(fs, path)}


def _has_snapshots(fs: Client, path: str) -> bool:
    try:
        return fs.isdir(f"{path}/{FOLDER}")
    except (Denied, Invalid):  # The caller may only pass through here, or the path is at its limit.
        return False


@call
def usage(fs: Client, path: str) -> Json:
    return _fields(fs.usage(path))


@call
def blocks(fs: Client, path: str, offset: str = "0") -> Json:
    """A file, and its blocks from the one that holds `offset`."""
    entry, page = fs.info(path, _number(offset), PAGE_BLOCKS * BLOCK_BYTES)
    rows = [
        {
            **block._asdict(),
            "checksum": f"{block.checksum:016x}",
            "copies": [copy._asdict() for copy in block.copies],
        }
        for block in page[:PAGE_BLOCKS]
    ]
    return {"entry": _entry(entry), "blocks": rows}


@call
def preview(fs: Client, path: str) -> Json:
    """The start of a file as text, or None if it is no text. Other encodings than UTF-8 are guessed."""
    data = fs.read_bytes(path, 0, PREVIEW_BYTES + 1)
    start, is_whole = data[:PREVIEW_BYTES], len(data) <= PREVIEW_BYTES
    is_wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if is_wide else ("utf-8-sig", "cp1252"):
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(start, is_whole)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return {"text": text, "is_whole": is_whole}
    return {"text": None, "is_whole": is_whole}


@call
def trash(fs: Client, search: str = "") -> Json:
    """The latest entries whose paths hold `search`, the newest first."""
    latest: deque[TrashEntry] = deque(maxlen=PAGE_ENTRIES)
    total, search = 0, search.casefold()
    for entry in fs.list_trash():
        if search in entry.path.casefold():
            latest.append(entry)
            total += 1
    return {"entries": [{**one._asdict(), "id": str(one.id)} for one in reversed(latest)], "total": total}


# Changing files


@call
def rehearse_upload(fs: Client, path: str, size: str) -> None:
    """A browser sends the whole file before it looks at a refusal, so the page asks first."""
    fs.open(path, "wb", size=_number(size)).abort()


@call
def mkdir(fs: Client, path: str) -> None:
    fs.mkdir(path, parents=True)


@call
def rename(fs: Client, path: str, new_path: str) -> None:
    fs.rename(path, new_path)


@call
def remove(fs: Client, path: str) -> Json:
    return {"kept_s": fs.remove(path, recursive=True)}


@call
def restore(fs: Client, path: str, new_path: str = "", id: str = "0") -> None:
    fs.restore(path, new_path, id=_number(id))


@call
def empty_trash(fs: Client) -> Json:
    return {"count": fs.empty_trash()}


# Running the system. Nothing here is forced, so none of it can lose data.


@call
def repair(fs: Client) -> Json:
    return {"count": fs.repair()}


@call
def scrub(fs: Client, node: str = "") -> Json:
    return {"count": fs.scrub(node)}


@call
def rebalance(fs: Client) -> Json:
    return {"count": fs.rebalance()}


@call
def add_node(fs: Client, node: str) -> None:
    fs.add_node(node)


@call
def drain_node(fs: Client, node: str) -> None:
    fs.drain_node(node)


@call
def remove_node(fs: Client, node: str) -> None:
    fs.remove_node(node)
