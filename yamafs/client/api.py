"""`connect`, and the `Client` that it returns."""

import io
import operator
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import IO, Any, Literal, Self, overload

from protocol import paths
from protocol.errors import Invalid, NoSpace, NotADirectory, NotFound
from protocol.frames import Buffer
from protocol.limits import BLOCK_BYTES, CLUSTER_SLOTS_MAX
from protocol.messages import names
from protocol.messages.names import Entry, TrashEntry, Usage
from protocol.messages.transfer import StoreFile
from protocol.settings import Settings, load_settings
from yamafs.client import listing, relay
from yamafs.client.admin import AdminCalls, check_copies
from yamafs.client.coding import choose
from yamafs.client.copy_in import PutOptions, put_paths, put_stream
from yamafs.client.copy_out import get_paths
from yamafs.client.cutting import Csv
from yamafs.client.download import Block, Download, byte_range, list_blocks
from yamafs.client.files import FileReader
from yamafs.client.rules import RuleCalls
from yamafs.client.sharing import SharingCalls
from yamafs.client.sync import Synced, sync
from yamafs.client.transfers import LocalPath, Progress, Transferred
from yamafs.client.transport import Transport, path_pages
from yamafs.client.upload import FileSink, Notify, Upload, check_mtime
from yamafs.client.writer import FileWriter, TextWriter


def connect(
    address: str | None = None,
    *,
    token: str | None = None,
    home: LocalPath | None = None,
    key_file: LocalPath | None = None,
) -> "Client":
    """Connect to the daemon at `HOST:PORT`; by default, the one that the settings or the home folder name."""
    flags = {"filesystem": address, "token": token, "home": None if home is None else os.fspath(home)}
    flags["key_file"] = None if key_file is None else os.fspath(key_file)
    client = Client(load_settings(flags, home_file=True))
    with client._transport.daemon():
        return client


class Client(AdminCalls, RuleCalls, SharingCalls):
    """A connection to one yamafs. Safe to share between threads. Paths start at the root."""

    def __init__(self, settings: Settings) -> None:
        self._transport = Transport(settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.close()

    # Names

    def stat(self, path: str) -> Entry:
        return listing.stat(self._transport, paths.normalize(path))

    def _lookup(self, path: str) -> Entry | None:
        try:
            return self.stat(path)
        except (NotFound, NotADirectory):
            return None

    def exists(self, path: str) -> bool:
        return self._lookup(path) is not None

    def isdir(self, path: str) -> bool:
        entry = self._lookup(path)
        return entry is not None and entry.is_directory

    def scandir(self, path: str = "/", *, after: str = "") -> Iterator[Entry]:
        """A directory's entries in name order, from the first whose name sorts after `after`."""
        return listing.scan(self._transport, paths.normalize(path), after)

    def listdir(self, path: str = "/") -> list[str]:
        return [entry.name for entry in self.scandir(path)]

    def walk(self, path: str = "/") -> Iterator[tuple[str, Entry]]:
        """Everything below a directory with its path, each directory before its contents."""
        return listing.walk(self._transport, paths.normalize(path))

    def usage(self, path: str = "/", *, distinct: bool = False) -> Usage:
        """A tree's totals. `distinct` takes longer: it counts a shared slot once, and fills in `shared`."""
        return self._transport.call(names.MeasureUsage(paths.normalize(path), distinct))

    def mkdir(self, path: str | Sequence[str], *, parents: bool = False, exist_ok: bool = False) -> None:
        """Create a directory, or each of a list in order."""
        wanted = [paths.normalize(one) for one in ([path] if isinstance(path, str) else path)]
        for page in path_pages(wanted):
            self._transport.call(names.MakeDirectories(page, parents, exist_ok))

    def rename(self, path: str, new_path: str, *, overwrite: bool = False) -> None:
        """Give a file or a directory a new path, atomically."""
        self._transport.call(names.Move(paths.normalize(path), paths.normalize(new_path), overwrite))

    def set_mtime(self, path: str, mtime_ns: int) -> None:
        """Set the modification time of a file or a directory, in nanoseconds since 1970."""
        self._transport.call(names.SetMtime(paths.normalize(path), check_mtime(mtime_ns)))

    def remove(self, path: str, *, recursive: bool = False, purge: bool = False) -> int:
        """Remove a file, or with `recursive` a tree. Returns the seconds that the trash keeps it, or 0."""
        return self._transport.call(names.Remove(paths.normalize(path), False, recursive, purge)).kept_s

    def rmdir(self, path: str) -> None:
        """Remove an empty directory."""
        self._transport.call(names.Remove(paths.normalize(path), directory=True))

    def list_trash(self) -> Iterator[TrashEntry]:
        """What can be restored, oldest first."""
        request = names.ListTrash()
        while True:
            page = self._transport.call(request)
            yield from page.entries
            if not page.resume:
                return
            request.after = page.resume

    def restore(self, path: str, new_path: str | None = None, *, id: int = 0) -> None:
        """Bring back what was last removed from `path`, or the trash entry `id`."""
        target = paths.normalize(new_path) if new_path else ""
        self._transport.call(names.RestoreTrash(paths.normalize(path), target, id))

    def empty_trash(self) -> int:
        """Free everything in the trash, and return the number of files."""
        return self._transport.call(names.EmptyTrash()).count

    # Contents

    def put(
        self,
        source: LocalPath | IO[bytes] | Sequence[LocalPath],
        path: str,
        *,
        overwrite: bool = False,
        append: bool = False,
        recursive: bool = False,
        type: str | None = None,
        csv: Csv = None,
        copies: int | None = None,
        compress: bool | None = None,
        encrypt: bool | None = None,
        dedup: bool | None = None,
        progress: Progress | None = None,
        notify: Notify | None = None,
    ) -> Transferred:
        """Copy in a local file, a binary stream, or with `recursive` a tree, as `path`.

        A list of sources goes into the directory `path`, as does any source if `path` ends in `/`.
        `type` is "text" or "binary"; by default it is detected. With `append`, each source goes to
        the end of its file, which is created if need be. Text is cut at the ends of CSV records if its
        name ends in .csv or .tsv; `csv` overrules that with True, False or the delimiter. `copies`,
        `compress`, `encrypt` and `dedup` apply to new files, and default to the directory's `policy`; an
        append keeps its file's way. Encrypting needs `KEY_FILE`.
        """
        options = PutOptions(
            overwrite,
            recursive,
            type,
            check_copies(copies),
            progress,
            notify,
            append=append,
            csv=csv,
            choice=choose(compress, encrypt, dedup),
        )
        target = paths.normalize(path)
        if isinstance(source, bytes | bytearray | memoryview):
            raise Invalid("put takes a path or a stream; use write_bytes for bytes")
        if isinstance(source, str | os.PathLike):
            if not path.endswith("/"):
                return put_paths(self._transport, [(os.fspath(source), target)], options)
            source = [source]
        if not isinstance(source, Sequence):
            return put_stream(self._transport, source, target, options)
        pairs = [
            (local, paths.normalize(paths.join(target, _name_of(local))))
            for local in [os.fspath(one) for one in source]
        ]
        return put_paths(self._transport, pairs, options)

    def get(
        self,
        path: str | Sequence[str],
        local: LocalPath,
        *,
        overwrite: bool = False,
        recursive: bool = False,
        progress: Progress | None = None,
    ) -> Transferred:
        """Copy out a file, or with `recursive` a tree, as `local`.

        A list of paths goes into the directory `local`, as does any path if `local` ends in `/`.
        """
        local = os.fspath(local)
        if not local or "\0" in local:
            raise Invalid("the local path is empty, or holds NUL")
        if isinstance(path, str) and not local.endswith("/"):
            pairs = [(paths.normalize(path), local)]
        else:
            remote = map(paths.normalize, [path] if isinstance(path, str) else path)
            pairs = [(one, os.path.join(local, paths.basename(one))) for one in remote]
        return get_paths(self._transport, pairs, overwrite=overwrite, recursive=recursive, progress=progress)

    def sync(
        self,
        source: LocalPath,
        target: LocalPath,
        *,
        dry_run: bool = False,
        copies: int | None = None,
        compress: bool | None = None,
        encrypt: bool | None = None,
        dedup: bool | None = None,
        progress: Progress | None = None,
        notify: Notify | None = None,
    ) -> Synced:
        """Copy what is new or changed from the tree `source` to `target`, keeping modification times.

        It copies in, unless `source` starts with `yamafs:`. Nothing is removed.
        """
        options = PutOptions(
            True,
            True,
            None,
            check_copies(copies),
            progress,
            notify,
            keep_mtime=True,
            choice=choose(compress, encrypt, dedup),
        )
        return sync(self._transport, os.fspath(source), os.fspath(target), options, dry_run=dry_run)

    def stream(
        self, path: str, offset: int = 0, length: int | None = None, *, version: int | None = None
    ) -> Generator[Buffer, None, None]:
        """A file's blocks in order, read ahead and verified; or just `length` bytes from `offset`.

        With the `version` of an `Entry`, it raises `Stale` unless the path still holds that very file.
        """
        download = Download(self._transport, [paths.normalize(path)], version)
        yield from download.read_range(*byte_range(offset, length))

    def read_bytes(
        self, path: str, offset: int = 0, length: int | None = None, *, version: int | None = None
    ) -> bytes:
        """What `stream` gives, in one piece."""
        return b"".join(self.stream(path, offset, length, version=version))

    def read_many(self, files: Iterable[str]) -> Generator[bytes, None, None]:
        """The content of the file at each path, in order. Small files travel in batches."""
        if isinstance(files, str):
            raise Invalid("read_many takes a list of paths; use read_bytes for one")
        return Download(self._transport, [paths.normalize(path) for path in files]).read_files()

    def write_bytes(
        self,
        path: str,
        data: Buffer,
        *,
        overwrite: bool = False,
        append: bool = False,
        type: str | None = None,
        csv: Csv = None,
        copies: int | None = None,
        compress: bool | None = None,
        encrypt: bool | None = None,
        dedup: bool | None = None,
    ) -> None:
        options = PutOptions(
            overwrite,
            False,
            type,
            check_copies(copies),
            append=append,
            csv=csv,
            choice=choose(compress, encrypt, dedup),
        )
        put_stream(self._transport, io.BytesIO(data), paths.normalize(path), options, memoryview(data).nbytes)

    @overload
    def open(self, path: str, mode: Literal["rb"] = "rb") -> FileReader: ...

    @overload
    def open(
        self,
        path: str,
        mode: Literal["wb", "xb", "ab"],
        *,
        type: str | None = None,
        csv: Csv = None,
        copies: int | None = None,
        size: int | None = None,
        compress: bool | None = None,
        encrypt: bool | None = None,
        dedup: bool | None = None,
    ) -> FileWriter: ...

    @overload
    def open(self, path: str, mode: str, **options: Any) -> Any: ...

    def open(
        self,
        path: str,
        mode: str = "rb",
        *,
        type: str | None = None,
        csv: Csv = None,
        copies: int | None = None,
        size: int | None = None,
        compress: bool | None = None,
        encrypt: bool | None = None,
        dedup: bool | None = None,
        encoding: str = "utf-8",
        errors: str | None = None,
        newline: str | None = None,
        **unknown: Any,
    ) -> Any:
        """A file object. "w" replaces, "x" refuses and "a" extends an existing file, on a clean close.

        `size` is the number of bytes that will be written. If they cannot fit, the file is not opened.
        """
        if unknown:
            raise TypeError(f"open() got an unexpected keyword argument {next(iter(unknown))!r}")
        if mode not in [letter + form for letter in "rwxa" for form in ("", "t", "b")]:
            raise Invalid(f"the mode '{mode}' is not supported: use r, w, x or a, with b for bytes")
        path = paths.normalize(path)
        if mode[0] == "r":
            reader = FileReader(Download(self._transport, [path]), path)
            return reader if mode == "rb" else io.TextIOWrapper(reader, encoding, errors, newline)
        way = mode[0]
        upload = Upload(
            self._transport,
            [path],
            overwrite=way == "w",
            append=way == "a",
            copies=check_copies(copies),
            choice=choose(compress, encrypt, dedup),
            sizes=[_check_size(size)],
        )
        try:
            writer = FileWriter(upload, FileSink(upload, path, type, path, None, csv), path, f"{way}b")
            return writer if "b" in mode else TextWriter(writer, encoding, errors, newline)
        except BaseException:
            upload.abort()
            raise

    def blocks(self, path: str, offset: int = 0, length: int | None = None) -> list[Block]:
        """The offset, size and copies of each block, or of those that a range touches."""
        return self.info(path, offset, length)[1]

    def info(self, path: str, offset: int = 0, length: int | None = None) -> tuple[Entry, list[Block]]:
        """`stat` and `blocks`, of one and the same version."""
        return list_blocks(self._transport, paths.normalize(path), *byte_range(offset, length))

    @staticmethod
    def create_key(local: LocalPath) -> str:
        """Write a new key for `KEY_FILE` to a local file that does not exist yet, and return its id."""
        from yamafs.client.cipher import create_key

        return create_key(os.fspath(local))

    def store_via_daemon(
        self, source: IO[bytes], path: str, *, overwrite: bool = False, type: str | None = None
    ) -> Entry:
        """Like `put`, for a program that cannot reach the DataNodes."""
        return relay.store_file(
            self._transport, source, StoreFile(paths.normalize(path), type or "", overwrite)
        )

    def read_via_daemon(self, path: str) -> Iterator[bytes]:
        """Like `stream`, for a program that cannot reach the DataNodes."""
        return relay.read_file(self._transport, paths.normalize(path))


def _check_size(size: int | None) -> int:
    if (size := operator.index(size or 0)) < 0:
        raise Invalid(f"a file cannot have {size} bytes")
    if size > CLUSTER_SLOTS_MAX * BLOCK_BYTES:
        raise NoSpace(f"no space left: {size:,} bytes are more than any cluster holds")
    return size


def _name_of(local: str) -> str:
    """As with `cp`, a folder given as `.` or `..` stands for its contents."""
    name = os.path.basename(local.rstrip("/"))
    return "." if name == ".." else name
