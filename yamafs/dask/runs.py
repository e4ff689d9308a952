"""Find the files that a path stands for, and cut them into runs of whole blocks."""

import io
import os
import re
import socket
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

from dask.utils import parse_bytes
from fsspec.compression import compr
from fsspec.core import get_compression

from protocol.errors import Invalid, NotFound, Stale
from protocol.messages.names import TEXT, Entry
from protocol.messages.transfer import GOOD
from protocol.reading import batches
from yamafs.adapters.fsspec import YamaFileSystem
from yamafs.adapters.fsspec_names import split_url
from yamafs.client.download import Block

DEFAULT_BLOCKSIZE = "64MiB"


@lru_cache(maxsize=1024)
def _ip_of(host: str) -> str:
    """A Dask scheduler knows its workers by IP address."""
    try:
        return socket.gethostbyname(host)
    except OSError:
        return host


@dataclass(frozen=True)
class Run:
    """What one task reads. `hosts` hold the most of it."""

    fs: YamaFileSystem
    path: str
    version: int
    offset: int
    size: int
    compression: str | None
    hosts: tuple[str, ...]

    def read(self, lead: bytes = b"") -> bytes:
        """The run's stored bytes, after `lead`."""
        return b"".join(
            [lead, *self.fs.client.stream(self.path, self.offset, self.size, version=self.version)]
        )

    @contextmanager
    def unpacked(self, stored: IO[bytes] | None = None) -> Iterator[IO[bytes]]:
        with stored or io.BytesIO(self.read()) as file:
            if self.compression == "zip" and len(zipfile.ZipFile(file).namelist()) > 1:
                raise Invalid(f"{self.path} is an archive of several files; unpack it")
            yield compr[self.compression](file, mode="rb")

    def open_file(self) -> IO[bytes]:
        """The run's whole file, for reading just its start."""
        file = self.fs.client.open(self.path)
        if file.entry.version != self.version:
            raise Stale(f"{self.path} was replaced while it was being read")
        return file  # type: ignore[return-value]


@dataclass(frozen=True)
class Source:
    """One version of one file."""

    fs: YamaFileSystem
    path: str
    entry: Entry
    blocks: Sequence[Block]
    compression: str | None

    def run(self, blocks: Sequence[Block]) -> Run:
        held: Counter[str] = Counter()
        for block in blocks:
            for host in {_ip_of(copy.host) for copy in block.copies if copy.state == GOOD}:
                held[host] += block.size
        most = max(held.values(), default=0)
        # Near ties count too, which leaves the scheduler a choice.
        hosts = tuple(sorted(host for host, size in held.items() if size >= 0.9 * most))
        offset, size = blocks[0].offset if blocks else 0, sum(block.size for block in blocks)
        return Run(self.fs, self.path, self.entry.version, offset, size, self.compression, hosts)

    def runs(self, size_max: int) -> list[Run]:
        """Each has at least one block."""
        return [self.run(blocks) for blocks in batches(self.blocks, lambda block: block.size, size_max)]

    def whole(self, size_max: int, why: str) -> Run:
        if self.entry.size > size_max:
            warnings.warn(
                f"{self.path} is read as one partition, since {why}; blocksize=None silences this",
                stacklevel=4,
            )
        return self.run(self.blocks)

    def why_not_lines(self, encoding: str | None) -> str:
        """Why the blocks cannot be decoded one by one, as whole lines; or nothing if they can."""
        if self.compression:
            return "it is compressed"
        if self.entry.type != TEXT:
            return "it is stored as binary, and so not cut at line ends"
        if not "a\n".encode(encoding or "utf-8").endswith(b"a\n"):
            return f"{encoding} has line ends of its own"
        return ""


def partition_bytes(blocksize: int | str | None) -> int:
    if blocksize is None:
        return 1 << 64
    if (size := parse_bytes(blocksize)) <= 0:
        raise Invalid(f"blocksize is a size such as '64MiB', or None for whole files; not {blocksize!r}")
    return int(size)


def find_sources(
    path: str | Sequence[str], compression: str | None, storage_options: Mapping[str, Any] | None
) -> list[Source]:
    """In a folder, names that start with `.` or `_`, such as `_SUCCESS`, are not data."""
    sources = []
    for url in map(os.fspath, [path] if isinstance(path, str | os.PathLike) else path):
        if "://" in url and not url.startswith("yamafs://"):
            raise Invalid(f"{url} is not in yamafs; Dask's own readers take other URLs")
        address = split_url(url)[0]
        fs = YamaFileSystem(**{**(storage_options or {}), **({"address": address} if address else {})})
        names = [
            name
            for top in fs.matches(url)
            for name in fs.find(top, on_error="raise")
            if not any(part.startswith((".", "_")) for part in name.removeprefix(top).split("/"))
        ]
        if not names:
            raise NotFound(f"{url} holds no files")
        for name in dict.fromkeys(names):
            if compression == "infer" and re.search(r"\.(tgz|tar(\.(gz|bz2|xz|zst))?)$", name):
                raise Invalid(f"{name} is an archive; unpack it")
            sources.append(Source(fs, name, *fs.client.info(name), get_compression(name, compression)))
    if not sources:
        raise Invalid("the list of paths is empty")
    return sources
