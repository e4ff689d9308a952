"""Every disk operation behind stored state, so that tests can cut the power under the real code.

Nothing is durable until it is synced: a file's bytes by a sync of the file, and a name (created,
renamed or removed) by a sync of its folder.
"""

import ctypes
import errno
import fcntl
import os
import shutil
import time
from contextlib import suppress

from protocol.frames import Buffer

_LIBC = ctypes.CDLL(None, use_errno=True)
_PUNCH_HOLE = 0x01 | 0x02  # FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE
_START_WRITING = 0x02  # SYNC_FILE_RANGE_WRITE
_NOT_OURS_TO_SYNC = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EINVAL)
_SMALL_FILE_BYTES = 4096  # Within one page, a short read of a file means its end.
_LOCK_WAIT_S = 1.0  # An owner that was just killed needs a moment to let go.


class DiskFile:
    """An open file, read and written by offset."""

    def __init__(self, path: str, create: bool) -> None:
        self.path = path
        self._fd = os.open(path, os.O_RDWR | (os.O_CREAT if create else 0), 0o600)

    def read(self, offset: int, size: int) -> bytes:
        """Fewer bytes come back only at the end of the file."""
        data = os.pread(self._fd, size, offset)
        while len(data) < size and (more := os.pread(self._fd, size - len(data), offset + len(data))):
            data += more
        return data

    def write(self, offset: int, data: Buffer) -> None:
        written = os.pwrite(self._fd, data, offset)
        while written < len(data):
            written += os.pwrite(self._fd, memoryview(data)[written:], offset + written)

    def start_writing_back(self, offset: int, size: int) -> None:
        """Keep the disk busy until the next `sync`. This promises nothing, and leaves errors to that sync."""
        _LIBC.sync_file_range(self._fd, ctypes.c_int64(offset), ctypes.c_int64(size), _START_WRITING)

    def sync(self) -> None:
        if self._fd < 0:  # The other calls say so themselves; this one would raise a ValueError.
            raise OSError(errno.EBADF, os.strerror(errno.EBADF), self.path)
        os.fdatasync(self._fd)

    def size(self) -> int:
        return os.lseek(self._fd, 0, os.SEEK_END)

    def resize(self, size: int) -> None:
        os.ftruncate(self._fd, size)

    def punch(self, offset: int, size: int) -> None:
        """Give a range's disk space back, where the file system can."""
        _LIBC.fallocate(self._fd, _PUNCH_HOLE, ctypes.c_int64(offset), ctypes.c_int64(size))

    def forget(self, offset: int, size: int) -> None:
        """Drop a range from the page cache, so that the next read tests the disk."""
        os.posix_fadvise(self._fd, offset, size, os.POSIX_FADV_DONTNEED)

    def settle(self) -> None:
        """Make sure that what is read from now on is durable, whatever an earlier process left behind.

        A killed one leaves writes that only the cache holds. After a failed sync the cache may
        even show bytes that no later sync will write.
        """
        self.sync()
        self.forget(0, 0)  # A size of 0 means the whole file.

    def lock(self) -> bool:
        """Take the file for this process until it is closed. False if another has it."""
        deadline = time.monotonic() + _LOCK_WAIT_S
        while True:
            try:
                fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    return False
                time.sleep(0.02)
            else:
                return True

    def is_unlinked(self) -> bool:
        """Whether the path no longer leads to this file."""
        try:
            return not os.path.samestat(os.stat(self.path), os.fstat(self._fd))
        except FileNotFoundError:
            return True

    def is_hollow(self) -> bool:
        """Whether the file takes no disk space at all."""
        return os.fstat(self._fd).st_blocks == 0

    def used_bytes(self) -> int:
        """Holes take none."""
        return os.fstat(self._fd).st_blocks * 512

    def free_bytes(self) -> int:
        usage = os.fstatvfs(self._fd)
        return usage.f_bavail * usage.f_frsize

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            os.close(fd)


class Disk:
    """The real file system."""

    def open(self, path: str, create: bool = False) -> DiskFile:
        return DiskFile(path, create)

    def read(self, path: str) -> bytes:
        fd = os.open(path, os.O_RDONLY)
        try:
            parts = [os.read(fd, _SMALL_FILE_BYTES)]
            if len(parts[0]) < _SMALL_FILE_BYTES:
                return parts[0]
            while parts[-1]:
                parts.append(os.read(fd, 1 << 20))
            return b"".join(parts)
        finally:
            os.close(fd)

    def write(self, path: str, data: bytes) -> None:
        """Create or overwrite a file in place."""
        # Truncating first would free the file's disk blocks only to take new ones, at many times the cost.
        fd = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            written = 0
            while written < len(data):
                written += os.write(fd, memoryview(data)[written:])
            if os.lseek(fd, 0, os.SEEK_END) > len(data):
                os.ftruncate(fd, len(data))
        finally:
            os.close(fd)

    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def names(self, folder: str) -> list[str]:
        """What a folder holds; nothing if it is missing."""
        try:
            return os.listdir(folder)
        except FileNotFoundError:
            return []

    def rename(self, path: str, new_path: str) -> None:
        os.replace(path, new_path)

    def remove(self, path: str) -> None:
        """Remove a file or a whole folder, if it is there."""
        try:
            os.unlink(path)
        except IsADirectoryError:
            shutil.rmtree(path)
        except FileNotFoundError:
            pass

    def make_folder(self, path: str) -> None:
        with suppress(FileExistsError):
            os.mkdir(path, 0o700)

    def sync(self, path: str) -> None:
        """Sync a file or a folder."""
        fd = os.open(path, os.O_RDONLY)
        try:
            os.fsync(fd)
        finally:
            os.close(fd)

    def sync_everything(self, folder: str) -> None:
        """Sync the whole file system that holds a folder: one wait in place of thousands."""
        fd = os.open(folder, os.O_RDONLY)
        try:
            if _LIBC.syncfs(fd):
                number = ctypes.get_errno() or errno.EIO
                raise OSError(number, os.strerror(number), folder)
        finally:
            os.close(fd)

    # The rest is built from the operations above.

    def make_folders(self, path: str) -> None:
        """Create a folder and its parents, durably."""
        parent = os.path.dirname(path)
        if parent == path:
            return
        self.make_folders(parent)  # Even if it exists: whoever made it may not have synced it.
        if not self.exists(path):
            self.make_folder(path)
        try:
            self.sync(parent or ".")
        except OSError as error:
            if error.errno not in _NOT_OURS_TO_SYNC:
                raise

    def replace(self, path: str, data: bytes) -> None:
        """Durably give a file new content. A crash leaves the old content or the new."""
        draft = f"{path}.new"
        try:
            self.write(draft, data)
            self.sync(draft)
        except OSError:
            self.remove(draft)
            raise
        self.rename(draft, path)
        self.sync(os.path.dirname(path))
