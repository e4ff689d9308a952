"""The mounted tree: the daemon's names, overlaid with the files that are being written here.

Nothing about a name is remembered unless the file is open, so every look is a fresh one.
"""

import errno
import os
import threading
from contextlib import nullcontext
from typing import NamedTuple

from protocol import paths
from protocol.errors import Exists, IsADirectory, NotADirectory, NotEmpty, NotFound
from yamafs.adapters.mount.files import Handle, OpenFile
from yamafs.adapters.mount.reading import Cursor
from yamafs.client.api import Client


class Attributes(NamedTuple):
    is_directory: bool
    size: int
    mtime_ns: int


def look_again() -> OSError:
    """On this error the kernel drops the name from its cache, and starts the program's call again."""
    return OSError(errno.ESTALE, "")


class Volume:
    """Safe for many threads, given that libfuse runs no call on a path while it is renamed or removed."""

    def __init__(self, fs: Client) -> None:
        self.fs = fs
        self._lock = threading.Lock()  # Never held across a request.
        # For each path its open files, the current one last. Those before it were replaced from elsewhere.
        self._open: dict[str, list[OpenFile]] = {}

    def _current(self, path: str) -> OpenFile | None:
        with self._lock:
            return self._open[path][-1] if path in self._open else None

    def _drafted(self, path: str) -> OpenFile | None:
        file = self._current(path)
        return file if file and file.has_draft else None

    def drafts(self, tree: str = "/") -> list[OpenFile]:
        with self._lock:
            files = [files[-1] for path, files in self._open.items() if paths.within(path, tree)]
        return [file for file in files if file.has_draft]

    # Names

    def stat(self, path: str) -> Attributes:
        file = self._current(path)
        if file and file.has_draft:
            return Attributes(False, file.size, file.mtime_ns)
        entry = self.fs.stat(path)
        if file:
            file.follow(entry)  # The kernel is about to expect this many bytes of it.
        return Attributes(entry.is_directory, entry.size, entry.mtime_ns)

    def scan(self, path: str) -> dict[str, bool]:
        """Each name in a directory, and whether it is a directory itself."""
        drafts = [file.path for file in self.drafts(path)]  # First, or one that commits now would be missed.
        names = {entry.name: entry.is_directory for entry in self.fs.scandir(path)}
        return names | {paths.basename(draft): False for draft in drafts if paths.parent(draft) == path}

    def set_mtime(self, path: str, mtime_ns: int) -> None:
        if file := self._drafted(path):
            file.set_mtime(mtime_ns)
        else:
            self.fs.set_mtime(path, mtime_ns)

    def remove(self, path: str) -> None:
        drafted = self._drafted(path)
        try:
            self.fs.remove(path)
        except NotFound:
            if not drafted:
                raise
        self._forget(path)

    def _forget(self, path: str) -> None:
        with self._lock:
            files = self._open.pop(path, [])
        for file in files:
            file.mark_removed()

    def rmdir(self, path: str) -> None:
        if self.drafts(path):
            raise NotEmpty(f"{path} holds a file that is being written")
        self.fs.rmdir(path)

    def rename(self, path: str, new_path: str, *, overwrite: bool) -> None:
        for file in self.drafts(path):
            file.commit()  # A draft is bound to its path.
        try:
            self.fs.rename(path, new_path, overwrite=overwrite)
        except IsADirectory:
            if not self.fs.isdir(path):
                raise
            self.rmdir(new_path)  # POSIX lets a directory take the place of an empty one.
            self.fs.rename(path, new_path)
        self._forget(new_path)
        with self._lock:
            for old in [old for old in self._open if paths.within(old, path)]:
                new = new_path + old[len(path) :]
                self._open[new] = self._open.pop(old)
                for file in self._open[new]:
                    file.path = new

    # Handles

    def create(self, path: str, flags: int) -> Handle:
        """Open a file that the kernel has just found missing. Another machine may create it too."""
        handle = self._attach(OpenFile(self.fs, path, None), flags)
        try:
            if flags & os.O_APPEND and not flags & (os.O_EXCL | os.O_TRUNC):
                handle.file.start_append(anywhere=True)
            else:
                handle.file.start_over(exclusive=bool(flags & os.O_EXCL or not flags & os.O_TRUNC))
            if not handle.writes:
                handle.file.commit()
        except BaseException as error:
            self.release(handle)
            if isinstance(error, Exists) and not flags & os.O_EXCL:
                return self.open(path, flags)
            raise
        return handle

    def open(self, path: str, flags: int) -> Handle:
        file, cursor = self._current(path), None
        with file.lock if file else nullcontext():  # No commit of ours may come between look and verdict.
            if not (file and file.has_draft):
                try:
                    cursor = Cursor(self.fs, path) if flags & os.O_ACCMODE == os.O_RDONLY else None
                    entry = cursor.entry if cursor else self.fs.stat(path)
                except (NotFound, NotADirectory, IsADirectory):
                    raise look_again() from None
                if entry.is_directory:
                    raise look_again()
                if not (file and file.follow(entry)):
                    file = OpenFile(self.fs, path, entry)
        handle = self._attach(file, flags, cursor)
        if flags & os.O_TRUNC and handle.writes:
            try:
                handle.file.start_over()
            except BaseException:
                self.release(handle)
                raise
        return handle

    def _attach(self, file: OpenFile, flags: int, cursor: Cursor | None = None) -> Handle:
        with self._lock:
            files = self._open.setdefault(file.path, [])
            if files and file.entry and files[-1].entry and files[-1].entry.version == file.entry.version:
                file = files[-1]  # Perhaps opened by another thread just now.
            elif file not in files:
                files.append(file)
            handle = Handle(self.fs, file, flags, cursor)
            # The kernel has one page cache for a path, and empties it at each open. It must not be filled
            # from two versions, nor from a file that is changing.
            others = [other for one in files for other in one.handles]
            shared = any(other.writes if other.file is file else other.cached for other in others)
            handle.cached = not (handle.writes or shared)
            file.handles.append(handle)
        return handle

    def release(self, handle: Handle) -> None:
        file = handle.file
        handle.close()
        with file.lock:  # An `open` that has already found the file must not start its draft in between.
            with self._lock:
                file.handles.remove(handle)
                if file.handles:
                    return
                if file in (files := self._open.get(file.path, [])):
                    files.remove(file)
                    if not files:
                        del self._open[file.path]
            file.discard()
