"""The calls of libfuse, and the errno that each failure becomes. The only module that uses mfusepy."""

import errno
import functools
import itertools
import logging
import os
import stat
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import mfusepy  # type: ignore[import-untyped]

from protocol import paths
from protocol.errors import InTheClear, reason
from protocol.limits import BLOCK_BYTES, FILE_NAME_BYTES_MAX, KIB
from yamafs.adapters.mount.files import Handle
from yamafs.adapters.mount.space import measure_space
from yamafs.adapters.mount.volume import Attributes, Volume, look_again

log = logging.getLogger("yamafs")

PREFERRED_IO_BYTES = 128 * KIB
NAME_CACHE_S = 1
KINDS_MAX = 16_384

_AUTO_INVAL_DATA = 1 << 12
_UTIME_NOW, _UTIME_OMIT = (1 << 30) - 1, (1 << 30) - 2
_RENAME_NOREPLACE = 1

_EVERYDAY = {errno.ENOENT, errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENOTEMPTY}
_FOR_FILES = _EVERYDAY | {
    *(errno.EACCES, errno.EPERM, errno.EBUSY, errno.ESTALE, errno.ENOSPC, errno.EOPNOTSUPP),
    *(errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.EDQUOT, errno.EROFS, errno.EXDEV),
}
_TRANSLATED = {errno.EADDRINUSE: errno.EBUSY, errno.E2BIG: errno.EDQUOT}

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _call(method: Callable[_P, _T]) -> Callable[_P, _T]:
    """A program gets only an errno, and one that makes sense for a file. The cause goes to the log."""

    @functools.wraps(method)
    def translated(*arguments: _P.args, **options: _P.kwargs) -> _T:
        try:
            return method(*arguments, **options)
        except OSError as error:
            number = error.errno or errno.EIO
            if error.strerror and (number not in _EVERYDAY or method.__name__ == "flush"):
                log.warning("%s: %s", method.__name__, reason(error))
            number = number if number in _FOR_FILES else _TRANSLATED.get(number, errno.EIO)
        except Exception:
            log.exception("%s failed", method.__name__)
            number = errno.EIO
        raise OSError(number, "")

    return translated


class Operations:
    """mfusepy finds these by name. `info` is a `fuse_file_info`, and a removed file's `path` is None."""

    use_ns = True

    def __init__(self, volume: Volume, root: str, on_mounted: Callable[[], None]) -> None:
        self._volume = volume
        self._root = root.rstrip("/")
        self._on_mounted = on_mounted
        self._handles: dict[int, Handle] = {}
        self._numbers = itertools.count(1)
        self._kinds: OrderedDict[str, bool] = OrderedDict()  # What the kernel was last told of a path.
        self._owner = {"st_uid": os.getuid(), "st_gid": os.getgid()}

    def init_with_config(self, connection: Any, config: Any) -> None:
        connection.want &= ~_AUTO_INVAL_DATA  # It would put a `getattr` before every read.
        # A remembered size would cut short the reading of a file that has just been replaced.
        config.attr_timeout, config.negative_timeout, config.entry_timeout = 0, 0, NAME_CACHE_S
        # Otherwise libfuse moves an open file aside, and a rename over it is no longer atomic.
        config.hard_remove = True
        self._on_mounted()

    def _remote(self, path: str) -> str:
        remote = (self._root + path).rstrip("/") or "/"
        if len(name := paths.basename(remote).encode(errors="surrogateescape")) > FILE_NAME_BYTES_MAX:
            raise OSError(errno.ENAMETOOLONG, "")
        if not name.isascii() and any("\udc80" <= letter <= "\udcff" for letter in remote):
            raise OSError(errno.EILSEQ, f"{remote}: the name is not valid UTF-8")
        return remote

    # Names

    @_call
    def getattr(self, path: str, info: Any = None) -> dict[str, int]:
        if handle := info and self._handles.get(info.fh):
            handle.file.refresh()
            found = Attributes(False, handle.file.size, handle.file.mtime_ns)
        else:
            found = self._stat(path)
        return {
            "st_mode": _mode(found.is_directory),
            "st_nlink": 1,  # For a directory, this tells `find` that its subdirectories are not counted.
            "st_size": found.size,
            "st_blocks": -(-found.size // 512),
            "st_blksize": PREFERRED_IO_BYTES,
            **dict.fromkeys(("st_atime", "st_mtime", "st_ctime"), found.mtime_ns),
            **self._owner,
        }

    def _stat(self, path: str) -> Attributes:
        found = self._volume.stat(self._remote(path))
        if self._kinds.pop(path, None) not in (None, found.is_directory):
            raise look_again()  # The kernel would take the news for a fault of ours.
        self._kinds[path] = found.is_directory
        if len(self._kinds) > KINDS_MAX:
            self._kinds.popitem(last=False)
        return found

    @_call
    def opendir(self, path: str) -> int:
        self._stat(path)
        return 0

    @_call
    def readdir(self, path: str | None, _number: int) -> list[tuple[str, int, int]]:
        names = {".": True, "..": True} | (self._volume.scan(self._remote(path)) if path else {})
        return [(name, _mode(is_directory), 0) for name, is_directory in names.items()]

    @_call
    def mkdir(self, path: str, _mode: int) -> None:
        self._kinds.pop(path, None)
        self._volume.fs.mkdir(self._remote(path))

    @_call
    def rmdir(self, path: str) -> None:
        self._volume.rmdir(self._remote(path))

    @_call
    def unlink(self, path: str) -> None:
        self._volume.remove(self._remote(path))

    @_call
    def rename(self, path: str, new_path: str, flags: int) -> None:
        if flags & ~_RENAME_NOREPLACE:
            raise OSError(errno.EINVAL, "two names cannot be exchanged")
        self._kinds.pop(new_path, None)
        try:
            self._volume.rename(self._remote(path), self._remote(new_path), overwrite=not flags)
        except InTheClear:
            raise OSError(errno.EXDEV, "") from None  # On this, `mv` writes the bytes anew, and so encrypts.

    @_call
    def utimens(self, path: str | None, times: tuple[int, int] | None) -> None:
        mtime_ns = times[1] if times else _UTIME_NOW
        if path and mtime_ns != _UTIME_OMIT:
            self._volume.set_mtime(self._remote(path), time.time_ns() if mtime_ns == _UTIME_NOW else mtime_ns)

    def chmod(self, *_: object) -> None:
        """Modes and owners are not kept. Refusing them would make `cp -a`, `rsync -a` and `tar` fail."""

    chown = chmod

    @_call
    def link(self, path: str, *_: object) -> None:
        raise OSError(errno.EPERM, f"{self._remote(path)}: yamafs has no links, pipes or devices")

    symlink = mknod = link

    @_call
    def statfs(self, _path: str) -> dict[str, int]:
        space = measure_space(self._volume.fs)
        return {
            "f_bsize": BLOCK_BYTES,
            "f_frsize": BLOCK_BYTES,
            "f_blocks": space.total_blocks,
            "f_bfree": space.free_blocks,
            "f_bavail": space.available_blocks,
            "f_files": space.items + space.available_blocks,
            "f_ffree": space.available_blocks,
            "f_namemax": FILE_NAME_BYTES_MAX,
        }

    # Handles

    @_call
    def create(self, path: str, _mode: int, info: Any) -> None:
        self._kinds.pop(path, None)
        self._hand_out(self._volume.create(self._remote(path), info.flags), info)

    @_call
    def open(self, path: str, info: Any) -> None:
        self._hand_out(self._volume.open(self._remote(path), info.flags), info)

    def _hand_out(self, handle: Handle, info: Any) -> None:
        info.fh, info.direct_io = next(self._numbers), not handle.cached
        self._handles[info.fh] = handle

    @_call
    def read(self, _path: str | None, size: int, offset: int, info: Any) -> bytes:
        return self._handles[info.fh].read(offset, size)

    @_call
    def write(self, _path: str | None, data: bytes, offset: int, info: Any) -> int:
        # For an append, the kernel's idea of the end may be out of date.
        self._handles[info.fh].write(data, None if info.flags & os.O_APPEND else offset)
        return len(data)

    @_call
    def truncate(self, path: str, size: int, info: Any = None) -> None:
        if info:
            self._handles[info.fh].truncate(size)
            return
        handle = self._volume.open(self._remote(path), os.O_WRONLY)
        try:
            handle.truncate(size)
            handle.flush()
        finally:
            self._volume.release(handle)

    @_call
    def flush(self, _path: str | None, info: Any) -> None:
        self._handles[info.fh].flush()

    @_call
    def fsync(self, _path: str | None, _data_only: int, info: Any) -> None:
        handle = self._handles[info.fh]
        handle.file.commit()  # Through any handle: `sync FILE` opens it for reading.
        handle.flush()

    @_call
    def release(self, _path: str | None, info: Any) -> None:
        handle = self._handles.pop(info.fh)
        try:
            handle.flush()  # Asynchronous writes can arrive after the last close.
        finally:
            self._volume.release(handle)


def _mode(is_directory: bool) -> int:
    return stat.S_IFDIR | 0o755 if is_directory else stat.S_IFREG | 0o644


class Session(mfusepy.FUSE):  # type: ignore[misc]
    """Constructing it mounts, and serves until the unmount. It passes on two arguments that mfusepy drops."""

    def rename_fuse_3(self, old: bytes, new: bytes, flags: int) -> None:
        self.operations.rename(self._text(old), self._text(new), flags)

    def truncate_fuse_3(self, path: bytes | None, length: int, fip: Any) -> None:
        self.operations.truncate(self._text(path or b""), length, fip.contents if fip else None)

    def _text(self, path: bytes) -> str:
        return path.decode(self.encoding, self.errors)
