"""The client's calls for copies and snapshots, which move no data."""

from protocol import paths
from protocol.errors import NotFound
from protocol.messages.names import Entry, Usage
from protocol.messages.sharing import CopyItem, CreateSnapshot, RemoveSnapshot, RestoreSnapshot
from protocol.snapshots import FOLDER, snapshot_path
from yamafs.client import listing
from yamafs.client.transport import Transport


def _snapshot(path: str, name: str) -> tuple[str, str]:
    snapshot_path(path := paths.normalize(path), name)
    return path, name


class SharingCalls:
    _transport: Transport

    def copy(self, path: str, new_path: str, *, recursive: bool = False, overwrite: bool = False) -> Usage:
        """Copy a file, or with `recursive` a tree, as `new_path`, atomically. Returns the copy's totals."""
        request = CopyItem(paths.normalize(path), paths.normalize(new_path), recursive, overwrite)
        return self._transport.call(request)

    def create_snapshot(self, path: str, name: str) -> Usage:
        """Keep a directory as it is now, read-only, at `path/.snapshot/name`."""
        return self._transport.call(CreateSnapshot(*_snapshot(path, name)))

    def list_snapshots(self, path: str) -> list[Entry]:
        """A directory's snapshots, oldest first. `mtime_ns` is when each was taken."""
        path = paths.normalize(path)
        try:
            found = list(listing.scan(self._transport, paths.join(path, FOLDER)))
        except NotFound:
            listing.stat(self._transport, path)
            return []
        return sorted(found, key=lambda entry: entry.mtime_ns)

    def restore_snapshot(self, path: str, name: str) -> Usage:
        """Make a directory what it was in a snapshot, atomically. What it held goes to the trash."""
        return self._transport.call(RestoreSnapshot(*_snapshot(path, name)))

    def remove_snapshot(self, path: str, name: str, *, purge: bool = False) -> int:
        """Returns the seconds that the trash keeps it, or 0."""
        return self._transport.call(RemoveSnapshot(*_snapshot(path, name), purge)).kept_s
