"""Every way into and out of a cluster, behind the same two calls.

`store(files, type=None)` takes a dict of names in the root to their bytes, and raises `OSError` on
failure. `fetch(names)` returns such a dict.
"""

import io
import shlex
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest


class Interface:
    def __init__(self, cluster):
        self.cluster = cluster
        self.fs = cluster.fs

    @contextmanager
    def folder(self, files=None):
        with tempfile.TemporaryDirectory(dir=self.cluster.folder) as folder:
            for name, data in (files or {}).items():
                Path(folder, name).write_bytes(data)
            yield Path(folder)

    def run(self, *words, input=b""):
        result = self.cluster.run(*words, input=input, check=False)
        if result.returncode:
            raise OSError(result.stderr.decode())
        return result.stdout


def _flags(type):
    return [f"--{type}"] if type else []


def _contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


class PutAndGet(Interface):
    def store(self, files, type=None):
        with self.folder(files) as folder:
            for name in files:
                self.fs.put(folder / name, f"/{name}", type=type)

    def fetch(self, names):
        with self.folder() as folder:
            for name in names:
                self.fs.get(f"/{name}", folder / name)
            return _contents(folder)


class FileObjects(Interface):
    PIECE_BYTES = 300_007  # No multiple of it is a block's border.

    def store(self, files, type=None):
        for name, data in files.items():
            with self.fs.open(f"/{name}", "xb", type=type) as file:
                shutil.copyfileobj(io.BytesIO(data), file, self.PIECE_BYTES)

    def fetch(self, names):
        def read(name):
            with self.fs.open(f"/{name}") as file:
                return b"".join(iter(lambda: file.read(self.PIECE_BYTES), b""))

        return {name: read(name) for name in names}


class ViaDaemon(Interface):
    def store(self, files, type=None):
        for name, data in files.items():
            self.fs.store_via_daemon(io.BytesIO(data), f"/{name}", type=type)

    def fetch(self, names):
        return {name: b"".join(self.fs.read_via_daemon(f"/{name}")) for name in names}


class ConsolePipe(Interface):
    def script(self, lines):
        self.run("console", input="".join(f"{shlex.join(words)}\n" for words in lines).encode())

    def store(self, files, type=None):
        with self.folder(files) as folder:
            self.script(["cpfrom", *_flags(type), str(folder / name), "/"] for name in files)

    def fetch(self, names):
        with self.folder() as folder:
            self.script(["cpto", "--", name, str(folder)] for name in names)
            return _contents(folder)


class OneShot(Interface):
    """All the files in one command, so that they travel as a batch."""

    def store(self, files, type=None):
        with self.folder(files) as folder:
            self.run("cpfrom", *_flags(type), *(folder / name for name in files), "yamafs:/")

    def fetch(self, names):
        with self.folder() as folder:
            self.run("cpto", "--", *names, folder)
            return _contents(folder)


class StandardStreams(Interface):
    def store(self, files, type=None):
        for name, data in files.items():
            self.run("cpfrom", *_flags(type), "-", f"/{name}", input=data)

    def fetch(self, names):
        joined = io.BytesIO(self.run("cat", "--", *names))
        files = {name: joined.read(self.fs.stat(f"/{name}").size) for name in names}
        assert not joined.read()
        return files


INTERFACES = [PutAndGet, FileObjects, ViaDaemon, ConsolePipe, OneShot, StandardStreams]
every_interface = pytest.mark.parametrize("interface", INTERFACES)
