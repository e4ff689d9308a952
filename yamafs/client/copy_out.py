"""Copy files and trees out. A local file gets its final name only when it is whole."""

import fcntl
import os
import re
import stat
import time
from collections.abc import Container, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from typing import Self

from protocol import paths
from protocol.errors import Exists, IsADirectory, NotADirectory, from_os
from protocol.frames import Buffer
from protocol.limits import PAGE_ROWS
from protocol.messages.names import Entry, MeasureUsage
from yamafs.client import listing
from yamafs.client.download import Download
from yamafs.client.transfers import Meter, Progress, Transferred
from yamafs.client.transport import Transport

FILES_PER_DOWNLOAD = 8 * PAGE_ROWS
DRAFT_NAME = re.compile(r"\.yamafs-[0-9a-f]{12}\.part")


class LocalFile:
    """Written under a hidden name, and renamed by `publish`. A device or a pipe is written directly."""

    def __init__(self, path: str, *, overwrite: bool, mode: int = 0o666) -> None:
        self._path = self._shown = path
        self._overwrite = overwrite
        self._fd = -1
        self._draft = ""
        try:
            if (existing := check_target(path, overwrite)) and not stat.S_ISREG(existing.st_mode):
                self._fd = os.open(path, os.O_WRONLY)
                return
            if existing:
                self._path, mode = os.path.realpath(path), mode & existing.st_mode
            self._draft = f"{self._path[: self._path.rfind('/') + 1]}.yamafs-{os.urandom(6).hex()}.part"
            self._fd = os.open(self._draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        except OSError as error:
            raise from_os(error, f"cannot write {path}") from None
        with suppress(OSError):
            fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)  # Shows that its writer lives.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._fd >= 0:
            with suppress(OSError):
                self._close()
        if self._draft:
            with suppress(OSError):
                os.unlink(self._draft)

    def _close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            os.close(fd)

    def write(self, data: Buffer) -> None:
        try:
            while data:
                data = memoryview(data)[os.write(self._fd, data) :]
        except OSError as error:
            raise from_os(error, f"cannot write {self._shown}") from None

    def publish(self, *, durably: bool = False, mtime_ns: int | None = None) -> None:
        try:
            if mtime_ns is not None and self._draft:
                os.utime(self._fd, ns=(time.time_ns(), mtime_ns))
            if durably and self._draft:
                os.fsync(self._fd)
            self._close()
            if self._draft:
                check_target(self._path, self._overwrite)  # The name may have been taken meanwhile.
                os.rename(self._draft, self._path)
        except OSError as error:
            raise from_os(error, f"cannot write {self._shown}") from None
        self._draft = ""


def remove_dead_drafts(folder: str, keep: Container[str]) -> None:
    """Remove what a killed copy left in a folder. It is only tidying, so nothing fails."""
    with suppress(OSError):
        for name in filter(DRAFT_NAME.fullmatch, os.listdir(folder)):
            if (path := os.path.join(folder, name)) not in keep:
                with suppress(OSError), open(path, "r+b", buffering=0) as draft:
                    fcntl.flock(draft, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    os.unlink(path)


def check_target(path: str, overwrite: bool) -> os.stat_result | None:
    """What is at a local path, if a file may be written there."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise from_os(error, f"cannot write {path}") from None
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectory(f"{path} is a directory")
    if stat.S_ISREG(status.st_mode) and not overwrite:
        raise Exists(f"{path} already exists; use -f to replace it")
    return status


def get_paths(
    transport: Transport,
    pairs: Sequence[tuple[str, str]],
    *,
    overwrite: bool,
    recursive: bool,
    progress: Progress | None,
) -> Transferred:
    """Copy each remote path to its local path."""
    tops = [(path, local, listing.stat(transport, path)) for path, local in pairs]
    meter = Meter(progress, _survey(transport, tops, overwrite, recursive))

    def files() -> Iterator[tuple[str, str]]:
        for top in tops:
            for path, local, entry in remote_items(transport, *top):
                if entry.is_directory:
                    make_directory(local)
                    meter.done.directories += 1
                else:
                    yield path, local

    get_files(transport, files(), meter, overwrite=overwrite)
    return meter.done


def get_files(
    transport: Transport,
    upcoming: Iterator[tuple[str, str]],
    meter: Meter,
    *,
    overwrite: bool,
    keep_mtime: bool = False,
) -> None:
    """Copy each remote file to its local path. Small files travel in batches."""
    while batch := list(islice(upcoming, FILES_PER_DOWNLOAD)):
        with closing(Download(transport, [path for path, _ in batch]).read()) as stream:
            for piece, data in stream:
                with LocalFile(batch[piece.file][1], overwrite=overwrite) as out:
                    while True:
                        out.write(data)
                        meter.advance(len(data))
                        if piece.is_last:
                            break
                        piece, data = next(stream)
                    out.publish(mtime_ns=piece.entry.mtime_ns if keep_mtime else None)
                meter.done.files += 1


def _survey(
    transport: Transport, tops: list[tuple[str, str, Entry]], overwrite: bool, recursive: bool
) -> int:
    """Find what would fail halfway, and return the size of it all."""
    size, targets = 0, set()
    for path, local, entry in tops:
        if entry.is_directory and not recursive:
            raise IsADirectory(f"{path} is a directory; use -r to copy it")
        if local in targets:
            raise Exists(f"{local} would be copied from two sources")
        targets.add(local)
        size += transport.call(MeasureUsage(path)).size if entry.is_directory else entry.size
        for _, target, found in remote_items(transport, path, local, entry) if os.path.lexists(local) else ():
            if not found.is_directory:
                check_target(target, overwrite)
            elif os.path.lexists(target) and not os.path.isdir(target):
                raise NotADirectory(f"{target} is a file, and a directory was to be copied there")
    return size


def remote_items(
    transport: Transport, path: str, local: str, entry: Entry
) -> Iterator[tuple[str, str, Entry]]:
    yield path, local, entry
    if entry.is_directory:
        prefix = len(paths.join(path, ""))
        for child, found in listing.walk(transport, path):
            yield child, os.path.join(local, child[prefix:]), found


def make_directory(local: str) -> None:
    try:
        if not os.path.isdir(local):
            os.mkdir(local)
    except OSError as error:
        raise from_os(error, f"cannot create {local}") from None
