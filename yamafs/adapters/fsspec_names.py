"""The half of the fsspec backend that deals in names: URLs, listings, patterns, moving and removing."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from protocol import paths
from protocol.address import DEFAULT_PORT, Address
from protocol.errors import Invalid, NotADirectory, NotEmpty, NotFound
from protocol.extras import needs_extra
from protocol.messages.names import Entry
from yamafs.client.api import Client, connect
from yamafs.client.transfers import LocalPath

with needs_extra("fsspec", "the fsspec backend"):
    from fsspec import AbstractFileSystem
    from fsspec.core import has_magic
    from fsspec.utils import stringify_path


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


def describe(path: str, entry: Entry) -> Info:
    return {
        "name": path,
        "type": "directory" if entry.is_directory else "file",
        "size": 0 if entry.is_directory else entry.size,
        "mtime": entry.mtime_ns / 1e9,
        "version": entry.version,
        "copies": entry.copies,
        "owner": entry.owner,
    }


def _raise_unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


class Names(AbstractFileSystem):  # type: ignore[misc]
    """The calls that move no bytes. A subclass supplies the others."""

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
            return describe(path, self.client.stat(path))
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
            found = [describe(paths.join(path, entry.name), entry) for entry in self.client.scandir(path)]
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
        plan = Pairing(self)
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

    def copy(self, path1: Any, path2: Any, *arguments: Any, **options: Any) -> None:
        super().copy(*self._spelled_out(path1, path2, self.isdir), *arguments, **options)


class Pairing(Names):
    """Lets fsspec work out which file goes where, by its many rules, and only notes the pairs."""

    cachable = False

    def __init__(self, fs: Names) -> None:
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

    put_file = get_file = cp_file
