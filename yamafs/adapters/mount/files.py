"""Open files: the calls of POSIX, on files that can only be replaced or grow.

What is written is a draft until a close, an fsync or a rename commits it. The kernel reports the
close of every duplicate of a descriptor and never says which is the last, so each one commits, and
later writes go on as an append.
"""

import errno
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from protocol.errors import Error, NoSpace, NotFound, Stale
from protocol.limits import BLOCK_BYTES
from protocol.messages.names import TEXT, Entry
from yamafs.adapters.mount.reading import Cursor
from yamafs.adapters.mount.space import measure_space
from yamafs.client.api import Client
from yamafs.client.cutting import Csv
from yamafs.client.writer import FileWriter

_ZEROS = bytes(BLOCK_BYTES)
_CSV_IN_THE_MAKING = re.compile(r"(?:/\.[^/]*\.([ct])sv\.\w{6}|\.([ct])sv\.(?:tmp|part))\Z", re.IGNORECASE)


def _csv_by_later_name(path: str) -> Csv:
    """rsync and others write under a temporary name, and how a file is cut cannot change at the rename."""
    if found := _CSV_IN_THE_MAKING.search(path):
        return "\t" if (found[1] or found[2]).lower() == "t" else True
    return None


class Unsupported(OSError):
    def __init__(self, text: str) -> None:
        super().__init__(errno.EOPNOTSUPP, text)


class OpenFile:
    """What this mount's handles on one file share. `entry` is its last commit, if it has had one."""

    def __init__(self, fs: Client, path: str, entry: Entry | None) -> None:
        self.path = path
        self.entry = entry
        self.handles: list[Handle] = []
        self.size = entry.size if entry else 0
        self.mtime_ns = entry.mtime_ns if entry else 0
        self._fs = fs
        self.lock = threading.RLock()
        self._draft: FileWriter | None = None
        self._replaces = False  # Whether the draft takes the place of `entry`, or adds to it.
        self._removed = False

    @property
    def has_draft(self) -> bool:
        return self._draft is not None

    def follow(self, entry: Entry) -> bool:
        """Take note of what the daemon has at our path, and tell whether that is still this file."""
        with self.lock:
            if self._draft:
                return True
            if self.entry is None or entry.version != self.entry.version:
                return False
            if entry.size >= self.entry.size:  # Or one of our own appends has overtaken the answer.
                self._adopt(entry)
            return True

    def _adopt(self, entry: Entry) -> None:
        self.entry, self.size, self.mtime_ns = entry, entry.size, entry.mtime_ns

    def refresh(self) -> None:
        """Learn of appends. A file that is gone or out of reach stays as we know it."""
        if not self._draft and not self._removed:
            with suppress(Error):
                self.follow(self._fs.stat(self.path))

    def committed(self, end: int) -> Entry:
        """The file as a reader up to `end` must see it. Drafts cannot be read, so this may commit."""
        with self.lock:
            if self._draft and (self._replaces or (self.entry and end > self.entry.size)):
                self.commit()
            if self.entry is None:
                raise Stale(f"{self.path} is not stored, so what was written to it cannot be read")
            return self.entry

    def start_over(self, *, exclusive: bool = False) -> None:
        """Empty the file. Others keep seeing the old one until the commit."""
        with self.lock:
            if not self._removed:
                old = self.entry  # To a program this is still the same file, so it keeps its coding.
                draft = self._fs.open(
                    self.path,
                    "xb" if exclusive else "wb",
                    csv=_csv_by_later_name(self.path),
                    compress=(old and old.compressed) or None,
                    encrypt=(old and old.encrypted) or None,
                )
                self.discard()
                self._draft, self._replaces = draft, True
            self.size, self.mtime_ns = 0, time.time_ns()

    def start_append(self, *, anywhere: bool) -> FileWriter:
        """Unless `anywhere`, the file must still end where we left it."""
        is_uncut = self.entry is None or (self.entry.type == TEXT and self.entry.blocks <= 1)
        draft = self._fs.open(self.path, "ab", csv=_csv_by_later_name(self.path) if is_uncut else None)
        try:
            now = self._fs._lookup(self.path)
            is_ours = now and self.entry and (now.version, now.size) == (self.entry.version, self.size)
            if not (is_ours or anywhere):
                raise Stale(f"{self.path} was changed by someone else while it was open; open it again")
        except BaseException:
            draft.abort()
            raise
        self.entry, self.size, self.mtime_ns = now, draft.tell(), time.time_ns()
        self._draft, self._replaces = draft, now is None
        return draft

    def write(self, data: bytes, offset: int | None) -> None:
        """An `offset` of None is the end. A gap before the offset is filled with zeros."""
        with self.lock:
            if self._removed:
                self.entry = None
                self.size = max(self.size, (self.size if offset is None else offset) + len(data))
                return
            written = self._draft.tell() if self._draft else self.size
            if offset is not None and offset < written:
                raise Unsupported(
                    f"{self.path}: a write at byte {offset:,} is refused; "
                    f"a file can only be replaced, or added to at its end, which is byte {written:,}"
                )
            self._check_gap((offset or 0) - written)
            draft = self._draft or self.start_append(anywhere=offset is None)
            with self._spoiling():
                self._fill(draft, self.size if offset is None else offset)
                draft.write(data)
            self.size, self.mtime_ns, draft.mtime_ns = max(self.size, draft.tell()), time.time_ns(), None

    def truncate(self, size: int) -> None:
        """Growing is put off until the commit, since some programs set the size first and then write."""
        with self.lock:
            if size == self.size:
                return
            if size == 0:
                self.start_over()
            elif size < (self._draft.tell() if self._draft else self.size):
                raise Unsupported(f"{self.path} can be emptied, but not cut to {size:,} bytes")
            elif not self._removed:
                self._check_gap(size - self.size)
                draft = self._draft or self.start_append(anywhere=False)
                draft.mtime_ns = None
            self.size, self.mtime_ns = size, time.time_ns()

    def _check_gap(self, size: int) -> None:
        if size > BLOCK_BYTES and size > measure_space(self._fs).available_blocks * BLOCK_BYTES:
            raise NoSpace(f"{self.path}: a hole is stored as zeros, and there is no room for {size:,}")

    @staticmethod
    def _fill(draft: FileWriter, size: int) -> None:
        while (gap := size - draft.tell()) > 0:
            draft.write(_ZEROS[:gap])

    def set_mtime(self, mtime_ns: int) -> None:
        with self.lock:
            if self._draft:
                self._draft.mtime_ns = mtime_ns
            else:
                self._fs.set_mtime(self.path, mtime_ns)
            self.mtime_ns = mtime_ns

    def commit(self) -> None:
        with self.lock:
            if draft := self._draft:
                with self._spoiling():
                    self._fill(draft, self.size)
                    draft.close()
                assert draft.entry
                self._adopt(draft.entry)
                self._draft = None

    @contextmanager
    def _spoiling(self) -> Iterator[None]:
        """A failure here loses the draft. All who wrote to it must hear so, and must not add to the rest."""
        try:
            yield
        except Exception as error:
            for handle in self.handles.copy():
                handle.fail(error)
            self.discard()
            raise

    def discard(self) -> None:
        with self.lock:
            if draft := self._draft:
                self._draft = None
                draft.abort()
                self.size, self.mtime_ns = (self.entry.size, self.entry.mtime_ns) if self.entry else (0, 0)

    def mark_removed(self) -> None:
        """As on any file system, writing may go on, and nothing of it is kept."""
        with self.lock:
            size, self._removed = self.size, True
            self.entry = None if self._draft else self.entry
            self.discard()
            self.size = size


class Handle:
    """One `open`. A `cached` one reads through the kernel's page cache."""

    def __init__(self, fs: Client, file: OpenFile, flags: int, cursor: Cursor | None) -> None:
        self.file = file
        self.writes = flags & os.O_ACCMODE != os.O_RDONLY
        self.cached = False
        self._fs = fs
        self._cursor = cursor
        self._lock = threading.Lock()
        self._failure: int | None = None
        self._has_news = self.writes  # Without any, a draft is another handle's, and may be half written.

    def read(self, offset: int, size: int) -> bytes:
        file = self.file
        if not self.cached and offset + size > file.size:
            file.refresh()  # For a cached handle the kernel has just asked.
        if (end := min(offset + size, file.size)) <= offset:
            return b""
        cursor = self._cursor_for(file.committed(end).version, end)
        try:
            return cursor.read(offset, end - offset)
        except Stale:
            if cursor.path == file.path:
                raise
            self._cursor = None  # It was renamed through this mount.
            return self.read(offset, size)

    def _cursor_for(self, version: int, end: int) -> Cursor:
        with self._lock:
            cursor, path = self._cursor, self.file.path
            if not (cursor and cursor.entry.version == version and end <= cursor.entry.size):
                try:
                    cursor = Cursor(self._fs, path)
                except NotFound:
                    raise Stale(f"{path} was removed or moved while it was open") from None
                if cursor.entry.version != version:
                    raise Stale(f"{path} was replaced while it was open; open it again")
                self._cursor = cursor
            return cursor

    def write(self, data: bytes, offset: int | None) -> None:
        with self.file.lock:
            self._check()
            self._has_news = True
            self.file.write(data, offset)

    def truncate(self, size: int) -> None:
        with self.file.lock:
            self._check()
            self._has_news = True
            self.file.truncate(size)

    def flush(self) -> None:
        if self.writes:
            with self.file.lock:
                self._check()
                if self._has_news:
                    self.file.commit()
                    self._has_news = False

    def fail(self, error: Exception) -> None:
        if self._has_news:
            self._failure = getattr(error, "errno", None) or errno.EIO

    def _check(self) -> None:
        """A failure is reported again and again, since a shell ignores the closes of its duplicates."""
        if self._failure:
            raise OSError(self._failure, "")

    def close(self) -> None:
        if self._cursor:
            self._cursor.close()
