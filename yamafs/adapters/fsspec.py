"""The fsspec backend, for `yamafs:///path` and `yamafs://HOST:PORT/path`."""

import atexit
import os
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import IO, Any

from protocol import paths
from protocol.errors import Error, Exists, InTheClear, NotFound
from protocol.extras import needs_extra
from protocol.frames import Buffer
from protocol.messages.names import BINARY
from yamafs.client.admin import check_copies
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
    from fsspec.core import get_compression
    from fsspec.utils import isfilelike, stringify_path

    from yamafs.adapters.fsspec_files import CompressedOutput, InputFile, OutputFile
    from yamafs.adapters.fsspec_names import Info, Names, Pairing, Pairs, describe

_CODINGS = ("compress", "encrypt", "dedup")
ARROW_GRACE_S = 0.1


@atexit.register
def _let_arrow_finish() -> None:
    """Arrow's threads drop Python files after a read has returned, and abort a Python that is exiting.

    Arrow has no call that waits for them (apache/arrow#34314), so give them the GIL for a moment.
    """
    if "pyarrow" in sys.modules:
        time.sleep(ARROW_GRACE_S)


def _storing(options: dict[str, Any]) -> dict[str, Any]:
    """The options that say how a file is stored. Tools pass others, which are meant for other backends."""
    check_copies(options.get("copies"))
    return {key: options[key] for key in ("type", "copies", "csv", *_CODINGS) if key in options}


def _put_options(mode: str, options: dict[str, Any], progress: Progress | None = None) -> PutOptions:
    chosen = _storing(options)
    choice = choose(**{key: chosen.pop(key, None) for key in _CODINGS})
    return PutOptions(overwrite=mode != "create", progress=progress, choice=choice, **chosen)


def _reporting_to(callback: Any) -> Progress:
    def report(done: int, total: int | None) -> None:
        callback.set_size(total)
        callback.absolute_update(done)

    return report


class YamaFileSystem(Names):
    """`address`, `token`, `home` and `key_file` are those of `yamafs.connect`.

    `host` and `port` may stand for `address`.
    Nothing is cached, so every call sees the present. Missing parents are created on the way.
    """

    # One file

    def touch(self, path: str, truncate: bool = True, **options: Any) -> None:
        if truncate or not self.exists(path):
            self.pipe_file(path, b"", **options)
        else:
            self.client.set_mtime(self._own_path(path), time.time_ns())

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
            return InputFile(self, reader, describe(path, reader.entry), **options)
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
            with suppress(InTheClear):  # Written anew, it gets encrypted.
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
        plan = Pairing(self)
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
        plan = Pairing(self)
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
        plan = Pairing(self)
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
