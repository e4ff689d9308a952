"""The fsspec backend, for `yamafs:///path` and `yamafs://HOST:PORT/path`."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import IO, Any

from protocol import paths
from protocol.address import DEFAULT_PORT, Address
from protocol.errors import Error, Exists, Invalid, NotADirectory, NotEmpty, NotFound
from protocol.extras import needs_extra
from protocol.frames import Buffer
from protocol.messages.names import BINARY, Entry
from yamafs.client.admin import check_copies
from yamafs.client.api import Client, connect
from yamafs.client.coding import choose
from yamafs.client.copy_in import PutOptions, put_contents, put_paths
from yamafs.client.copy_out import get_files
from yamafs.client.transfers import LocalPath, Meter, Progress
from yamafs.client.upload import persevere
from yamafs.client.writer import flat

with needs_extra("fsspec", "the fsspec backend"):
    from fsspec import AbstractFileSystem
    from fsspec.callbacks import DEFAULT_CALLBACK
    from fsspec.compression import compr
    from fsspec.core import get_compression, has_magic
    from fsspec.utils import isfilelike, stringify_path

    from yamafs.adapters.fsspec_files import CompressedOutput, InputFile, OutputFile

PREFIX = "yamafs://"

Info = dict[str, Any]
Pairs = list[tuple[str, str]]


def split_url(url: LocalPath) -> tuple[str, str]:
    """The address, which may be empty, and the path. `?`, `#` and `%` are part of a name."""
    address, path = "", stringify_path(url)
    if path.startswith(PREFIX):
        address, _, path = path.removeprefix(PREFIX).partition("/")
        path = f"/{path}"
    return address, paths.normalize(path or "/")


def _addresses(text: str) -> set[Address]:
    return {Address.parse(one) for one in text.split(",")}


def _describe(path: str, entry: Entry) -> Info:
    return {
        "name": path,
        "type": "directory" if entry.is_directory else "file",
        "size": 0 if entry.is_directory else entry.size,
        "mtime": entry.mtime_ns / 1e9,
        "version": entry.version,
        "copies": entry.copies,
        "owner": entry.owner,
    }


_CODINGS = ("compress", "encrypt", "dedup")


def _storing(options: dict[str, Any]) -> dict[str, Any]:
    """The options that say how a file is stored. Tools pass others, which are meant for other backends."""
    check_copies(options.get("copies"))
    return {key: options[key] for key in ("type", "copies", "csv", *_CODINGS) if key in options}


def _put_options(mode: str, options: dict[str, Any], progress: Progress | None = None) -> PutOptions:
    chosen = _storing(options)
    choice = choose(**{key: chosen.pop(key, None) for key in _CODINGS})
    return PutOptions(overwrite=mode != "create", progress=progress, choice=choice, **chosen)


def _raise_unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def _reporting_to(callback: Any) -> Progress:
    def report(done: int, total: int | None) -> None:
        callback.set_size(total)
        callback.absolute_update(done)

    return report


class YamaFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """`address`, `token`, `home` and `key_file` are those of `yamafs.connect`.

    `host` and `port` may stand for `address`.
    Nothing is cached, so every call sees the present. Missing parents are created on the way.
    """

    protocol = "yamafs"
    root_marker = "/"

    def __init__(
        self,
        address: str | None = None,
        token: str | None = None,
        home: LocalPath | None = None,
        host: str | None = None,
        port: int = DEFAULT_PORT,
        key_file: LocalPath | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._address = address or (str(Address(host, port)) if host else None)
        self._token, self._home, self._key_file = token, home, key_file
        self._client: Client | None = None
        self._strip_protocol = self._own_path  # type: ignore[method-assign]

    @property
    def client(self) -> Client:
        """Connected at first use: a Dask scheduler unpickles instances that it never uses."""
        if self._client is None:
            self._client = connect(self._address, token=self._token, home=self._home, key_file=self._key_file)
        return self._client

    # URLs

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        return [split_url(one)[1] for one in path] if isinstance(path, list) else split_url(path)[1]

    def _own_path(self, path: Any) -> Any:
        """An instance also checks the address, or `yamafs://data/x`, a slash short, would remove `/x`."""
        if isinstance(path, list):
            return [self._own_path(one) for one in path]
        address, stripped = split_url(path)
        if address and address != self._address:
            own = self._address or ",".join(map(str, self.client._transport.settings.daemon_addresses()))
            if not _addresses(address) & _addresses(own):
                raise Invalid(
                    f"{path} names the daemon {address}, and this file system is that of {own}; "
                    f"a path alone takes three slashes, as in {PREFIX}/data"
                )
        return stripped

    @staticmethod
    def _get_kwargs_from_urls(path: str) -> dict[str, str]:
        address = split_url(path)[0]
        return {"address": address} if address else {}

    def unstrip_protocol(self, name: str) -> str:
        return name if name.startswith(PREFIX) else f"{PREFIX}{self._address or ''}/{name.lstrip('/')}"

    # Looking. The base class takes any failure for absence; here a daemon that is down is an error.

    def _lookup(self, path: str) -> Info | None:
        try:
            return self.info(path)
        except NotFound:
            return None

    def info(self, path: str, **_: Any) -> Info:
        path = self._own_path(path)
        try:
            return _describe(path, self.client.stat(path))
        except NotADirectory as error:
            raise NotFound(str(error)) from None

    def exists(self, path: str, **_: Any) -> bool:
        return self._lookup(path) is not None

    def isdir(self, path: str) -> bool:
        return (info := self._lookup(path)) is not None and info["type"] == "directory"

    def isfile(self, path: str) -> bool:
        return (info := self._lookup(path)) is not None and info["type"] == "file"

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._own_path(path)
        try:
            found = [_describe(paths.join(path, entry.name), entry) for entry in self.client.scandir(path)]
        except NotADirectory:
            found = [self.info(path)]
        return found if detail else [info["name"] for info in found]

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: str | Callable[[OSError], None] = _raise_unless_missing,
        **options: Any,
    ) -> Iterator[Any]:
        yield from super().walk(path, maxdepth, topdown, on_error, **options)

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def du(
        self, path: str, total: bool = True, maxdepth: int | None = None, withdirs: bool = False, **_: Any
    ) -> Any:
        if total and maxdepth is None:
            return self.client.usage(self._own_path(path)).size
        sizes = {name: info["size"] for name, info in self.find(path, maxdepth, withdirs, True).items()}
        return sum(sizes.values()) if total else sizes

    # Changing names

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        self.client.mkdir(self._own_path(path), parents=create_parents)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        self.client.mkdir(self._own_path(path), parents=True, exist_ok=exist_ok)

    def _make_directories(self, directories: Iterable[str]) -> None:
        self.client.mkdir(sorted(set(directories) - {"/"}), parents=True, exist_ok=True)

    def rmdir(self, path: str) -> None:
        self.client.rmdir(self._own_path(path))

    def rm_file(self, path: str) -> None:
        self.client.remove(self._own_path(path))

    def matches(self, path: Any, maxdepth: int | None = None) -> list[str]:
        """Paths and patterns, expanded in order. A name like `a[1].csv` is no pattern if it exists."""
        found: list[str] = []
        for one in path if isinstance(path, list | tuple | set) else [path]:
            if not has_magic(literal := self._own_path(one)) or self.exists(literal):
                found.append(literal)
            else:
                found += self.glob(stringify_path(one), maxdepth)
        if path and not found:
            raise NotFound(f"nothing matches {path}")
        return list(dict.fromkeys(found))

    def expand_path(
        self, path: Any, recursive: bool = False, maxdepth: int | None = None, **options: Any
    ) -> list[str]:
        """As in `matches`, a name that exists is no pattern."""
        given = [path] if isinstance(path, str | os.PathLike) else list(path)
        names = {self._own_path(one) for one in given if self._looks_like_pattern(one)}
        found = {one for name in names if recursive for one in self.find(name, maxdepth, withdirs=True)}
        if (rest := [one for one in given if self._own_path(one) not in names]) or not names:
            found.update(super().expand_path(rest, recursive, maxdepth, **options))
        return sorted(found | names)

    def _looks_like_pattern(self, path: Any) -> bool:
        """Whether this is the name of something, which fsspec would take for a pattern."""
        return has_magic(self._own_path(path)) and self.exists(path)

    def _spelled_out(self, source: Any, target: Any, is_directory: Callable[[str], bool]) -> tuple[Any, Any]:
        """fsspec has other rules for the target of a pattern, which must not hold for a name."""
        source, target = stringify_path(source), stringify_path(target)
        if not (isinstance(source, str) and isinstance(target, str) and self._looks_like_pattern(source)):
            return source, target
        if not source.endswith("/") and (target.endswith("/") or is_directory(target)):
            target = f"{target.rstrip('/')}/{paths.basename(self._own_path(source))}"
        return (source, target) if self.isdir(source) else ([source], [target])

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        """A whole tree goes at once, and is one entry in the trash."""
        if recursive and maxdepth is not None:
            for one in reversed(self.expand_path(path, recursive, maxdepth)):
                with suppress(NotEmpty):
                    (self.rmdir if self.isdir(one) else self.rm_file)(one)
            return
        removed: set[str] = set()
        for one in sorted(self.matches(path, maxdepth)):
            if removed.isdisjoint(paths.ancestors(one)):
                self.client.remove(one, recursive=recursive)
                removed.add(one)

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> None:
        """By renaming, so no data is copied. A tree moves atomically, unless it merges into another."""
        path1, path2 = stringify_path(path1), stringify_path(path2)
        if isinstance(path1, str) and isinstance(path2, str) and maxdepth is None and self.exists(path1):
            source, target = self._own_path(path1), self._own_path(path2)
            if source == target:
                return
            if not path1.endswith("/") and (path2.endswith("/") or self.isdir(target)):
                target = paths.join(target, paths.basename(source))
            if not self.isdir(target):
                self._rename(source, target)
                return
        plan = _Plan(self)
        plan.copy(path1, path2, recursive, maxdepth)
        pairs = [(self._own_path(source), self._own_path(target)) for source, target in plan.pairs]
        directories = {source: target for source, target in pairs if plan.isdir(source)}
        for source, target in directories.items():
            if source != target and paths.within(target, source):
                raise Invalid(f"{source} cannot be moved into itself")
        self._make_directories(directories.values())
        for source, target in pairs:
            if source not in directories:
                self._rename(source, target)
        for source in sorted(directories.keys() - directories.values(), reverse=True):
            with suppress(NotEmpty):
                self.rmdir(source)

    def _rename(self, source: str, target: str) -> None:
        if not paths.within(target, source):
            self._make_directories([paths.parent(target)])
        self.client.rename(source, target, overwrite=True)

    def touch(self, path: str, truncate: bool = True, **options: Any) -> None:
        if truncate or not self.exists(path):
            self.pipe_file(path, b"", **options)
        else:
            self.client.set_mtime(self._own_path(path), time.time_ns())

    # One file

    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: Any = None,
        compression: str | None = None,
        **options: Any,
    ) -> Any:
        if "b" in mode and "r" not in mode and (codec := get_compression(self._own_path(path), compression)):
            return CompressedOutput(super().open(path, mode, **options), compr[codec])
        return super().open(path, mode, block_size, cache_options, compression, **options)

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **options: Any) -> Any:
        path = self._own_path(path)
        if mode == "rb":
            reader = self.client.open(path)
            return InputFile(self, reader, _describe(path, reader.entry), **options)
        chosen = _storing(options)
        try:
            writer = self.client.open(path, mode, **chosen)
        except NotFound:
            self._make_directories([paths.parent(path)])
            writer = self.client.open(path, mode, **chosen)
        return OutputFile(self, writer, mode, autocommit=autocommit)

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        path, start, version = self._own_path(path), start or 0, None
        if start < 0 or (end or 0) < 0:
            entry = self.client.stat(path)
            (start, end, _step), version = slice(start, end).indices(entry.size), entry.version or None
        return self.client.read_bytes(
            path, start, None if end is None else max(end - start, 0), version=version
        )

    def head(self, path: str, size: int = 1024) -> bytes:
        return self.cat_file(path, 0, size)

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **options: Any) -> None:
        self._write(path, "xb" if mode == "create" else "wb", lambda: [value], options)

    def write_text(self, path: str, value: str, *arguments: Any, **options: Any) -> int:
        write = super().write_text
        return int(persevere(lambda: write(path, value, *arguments, **options)))

    def _write(self, path: str, mode: str, pieces: Callable[[], Iterable[Buffer]], options: Info) -> None:
        """Unlike a bare `open`, this starts over at any size when the daemon changes."""

        def write() -> None:
            with self.open(path, mode, **options) as file:
                for piece in pieces():
                    file.write(piece)

        persevere(write)

    def cp_file(self, path1: str, path2: str, **options: Any) -> None:
        path1 = self._own_path(path1)
        if (entry := self.client.stat(path1)).is_directory:
            self.makedirs(path2, exist_ok=True)
            return
        if not self._intrans and not _storing(options):  # Only open files can wait for a transaction's end.
            self._share(path1, self._own_path(path2))
            return
        kept: dict[str, Any] = {"type": BINARY} if entry.type == BINARY else {}
        kept |= {"compress": entry.compressed or None, "encrypt": entry.encrypted or None}
        if entry.csv:
            kept["csv"] = entry.delimiter or True
        self._write(path2, "wb", lambda: self.client.stream(path1, version=entry.version), kept | options)

    def _share(self, source: str, target: str) -> None:
        """Copy by reference, so that no data moves."""
        if source != target:
            try:
                self.client.copy(source, target, overwrite=True)
            except NotFound:
                self._make_directories([paths.parent(target)])
                self.client.copy(source, target, overwrite=True)

    def put_file(
        self,
        lpath: LocalPath,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **options: Any,
    ) -> None:
        self._put_pairs([(os.fspath(lpath), rpath)], _reporting_to(callback), mode, **options)

    def get_file(
        self,
        rpath: str,
        lpath: Any = None,
        callback: Any = DEFAULT_CALLBACK,
        outfile: IO[bytes] | None = None,
        **options: Any,
    ) -> None:
        if outfile is not None or isfilelike(lpath):
            super().get_file(rpath, lpath, callback, outfile, **options)
        else:
            self._get_pairs([(rpath, os.fspath(lpath))], self.info, _reporting_to(callback))

    # Many files

    def cat(self, path: Any, recursive: bool = False, on_error: str = "raise", **options: Any) -> Any:
        plan = _Plan(self)
        wanted = plan.expand_path(path, recursive=True) if recursive else plan.matches(path)
        if not isinstance(path, list | tuple | set) and wanted == [self._own_path(path)]:
            return self.cat_file(path, **options)
        wanted = [one for one in wanted if one not in plan.seen or plan.isfile(one)]
        is_range = options.get("start") is not None or options.get("end") is not None
        contents: dict[str, bytes | Error] = {}
        while rest := wanted[len(contents) :]:
            read = (
                (self.cat_file(one, **options) for one in rest) if is_range else self.client.read_many(rest)
            )
            try:
                for one, data in zip(rest, read, strict=True):
                    contents[one] = data
            except Error as error:
                if on_error == "raise":
                    raise
                contents[wanted[len(contents)]] = error
        return {
            one: data for one, data in contents.items() if on_error == "return" or isinstance(data, bytes)
        }

    def copy(self, path1: Any, path2: Any, *arguments: Any, **options: Any) -> None:
        super().copy(*self._spelled_out(path1, path2, self.isdir), *arguments, **options)

    def pipe(self, path: Any, value: bytes | None = None, mode: str = "overwrite", **options: Any) -> None:
        if not isinstance(path, dict) or self._intrans:
            super().pipe(stringify_path(path), value, mode=mode, **options)
            return
        contents = {self._own_path(one): flat(data) for one, data in path.items()}
        chosen = _put_options(mode, options)
        self._make_directories(map(paths.parent, contents))
        put_contents(self.client._transport, contents, chosen)

    def put(
        self,
        lpath: Any,
        rpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        mode: str = "overwrite",
        **options: Any,
    ) -> None:
        plan = _Plan(self)
        AbstractFileSystem.put(
            plan, stringify_path(lpath), stringify_path(rpath), recursive, maxdepth=maxdepth
        )
        self._put_pairs(plan.pairs, _reporting_to(callback), mode, **options)

    def _put_pairs(self, pairs: Pairs, progress: Progress, mode: str, **options: Any) -> None:
        pairs = [(local, self._own_path(path)) for local, path in pairs]
        directories = {path for local, path in pairs if os.path.isdir(local)}
        files = [(local, path) for local, path in pairs if path not in directories]
        for local, _ in files:
            os.stat(local)  # A missing source must leave no directories behind.
        self._make_directories([*directories, *(paths.parent(path) for _, path in files)])
        if self._intrans:  # Only open files can wait for the end of a transaction.
            for local, path in files:
                if mode == "create" and self.exists(path):
                    raise Exists(f"{path} already exists")
                super().put_file(local, path, **options)
        else:
            chosen = _put_options(mode, options, progress)
            put_paths(self.client._transport, files, chosen)

    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **_: Any,
    ) -> None:
        plan = _Plan(self)
        rpath, lpath = self._spelled_out(rpath, lpath, os.path.isdir)
        AbstractFileSystem.get(plan, rpath, lpath, recursive, maxdepth=maxdepth)
        self._get_pairs(plan.pairs, plan.info, _reporting_to(callback))

    def _get_pairs(self, pairs: Pairs, info: Callable[[str], Info], progress: Progress) -> None:
        found = [(info(path), local) for path, local in pairs]
        directories = {local for one, local in found if one["type"] == "directory"}
        files = [(one["name"], local) for one, local in found if one["type"] == "file"]
        for directory in directories | {os.path.dirname(local) or "." for _, local in files}:
            os.makedirs(directory, exist_ok=True)
        meter = Meter(progress, sum(one["size"] for one, _ in found))
        get_files(self.client._transport, iter(files), meter, overwrite=True)


class _Plan(YamaFileSystem):
    """Lets fsspec work out which file goes where, by its many rules, and only notes the pairs."""

    cachable = False

    def __init__(self, fs: YamaFileSystem) -> None:
        super().__init__(fs._address)
        self._client = fs.client
        self.pairs: Pairs = []
        self.seen: dict[str, Info] = {}

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        found = super().ls(path, **options)
        self.seen.update((info["name"], info) for info in found)
        return found if detail else [info["name"] for info in found]

    def info(self, path: str, **options: Any) -> Info:
        if (path := self._own_path(path)) not in self.seen:
            self.seen[path] = super().info(path, **options)
        return self.seen[path]

    def cp_file(self, path1: Any, path2: Any, *_: Any, **__: Any) -> None:
        self.pairs.append((stringify_path(path1), stringify_path(path2)))

    put_file = get_file = cp_file  # type: ignore[assignment]
