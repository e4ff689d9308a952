"""Page through directories and trees."""

from collections.abc import Iterator

from protocol import paths
from protocol.errors import NotFound, ProtocolError
from protocol.messages.names import Entry, ListDirectory, Stat
from yamafs.client.transport import Transport


def stat(transport: Transport, path: str) -> Entry:
    return transport.call(Stat(path)).entries[0]


def lookup(transport: Transport, path: str) -> Entry | None:
    try:
        return stat(transport, path)
    except NotFound:
        return None


def scan(transport: Transport, path: str, after: str = "") -> Iterator[Entry]:
    more = True
    while more:
        page = transport.call(ListDirectory(path, after))
        for entry in page.entries:
            # Names become local paths, so none may climb out of its directory.
            if entry.name in ("", ".", "..") or "/" in entry.name:
                raise ProtocolError(f"{path} lists the impossible name '{entry.name}'")
            yield entry
            after = entry.name
        more = page.more


def walk(transport: Transport, path: str) -> Iterator[tuple[str, Entry]]:
    """Everything below a directory with its path, each directory before its contents."""
    for entry in scan(transport, path):
        yield (child := paths.join(path, entry.name)), entry
        if entry.is_directory:
            yield from walk(transport, child)
