"""A disk in memory that keeps no more of its promises than POSIX demands.

    disk = FakeDisk(seed)
    disk.cut_at(3)                    # The third sync from now raises `Cut`, as does all that follows,
    disk.power_cut(rng)               # until the machine restarts, or the process does: `disk.kill()`.
    disk.fail(errno.EIO, SYNCS, path="data.bin", times=1)
    disk.capacity_bytes = disk.used_bytes()    # Full.
    disk.flip_bit("/node/data.bin", offset)

Paths are absolute, and only "/" exists at first. One thread at a time may use it.
"""

import errno
import os
import random
import zlib
from dataclasses import dataclass

from protocol.disk import Disk, DiskFile
from tests.support.fake_files import PAGE_BYTES, FileNode, FolderNode

READS = frozenset({"read"})
SYNCS = frozenset({"sync"})
WRITES = frozenset({"write", "resize", "create", "make_folder"})  # What may need room.
CHANGES = SYNCS | WRITES | {"punch", "rename", "remove"}


class Cut(BaseException):
    """The process stops here. No `except Exception` can outlive it."""


@dataclass
class Fault:
    number: int
    kinds: frozenset
    path: str
    skip: int
    times: float
    hits: int = 0


def _error(number, path):
    return OSError(number, os.strerror(number), path)


class FakeFile(DiskFile):
    def __init__(self, disk, path, node):
        self.path = path
        self._disk = disk
        self._file = node
        self._life = disk.life

    @property
    def _node(self):
        if self._disk.stopped or self._life != self._disk.life:
            raise Cut(f"{self.path} was opened by a process that is gone")
        if self._file is None:
            raise _error(errno.EBADF, self.path)
        return self._file

    def read(self, offset, size):
        node = self._node
        self._disk.step("read", self.path)
        return node.cached.read(offset, size)

    def write(self, offset, data):
        node, data = self._node, bytes(data)
        self._disk.step("write", self.path)
        if self._disk.capacity_bytes is not None:
            room_bytes = self._disk.free_bytes() // PAGE_BYTES * PAGE_BYTES
            if node.cached.new_pages(offset, len(data)) * PAGE_BYTES > room_bytes:
                node.edit("write", offset, data[: max(room_bytes - offset % PAGE_BYTES, 0)])
                raise _error(errno.ENOSPC, self.path)
        node.edit("write", offset, data)

    def sync(self):
        self._disk.sync_nodes(self.path, [self._node])

    def size(self):
        return self._node.cached.size

    def resize(self, size):
        node = self._node
        self._disk.step("resize", self.path)
        node.edit("resize", size)

    def punch(self, offset, size):
        node = self._node
        self._disk.step("punch", self.path)
        node.edit("punch", offset, size)

    def start_writing_back(self, offset, size):
        """A power cut may already keep any part of what is not synced."""

    def forget(self, offset, size):
        self._node.evict()

    def lock(self):
        node = self._node
        if node.owner is None or node.owner._life != self._life:
            node.owner = self
        return node.owner is self

    def is_unlinked(self):
        return self._node is not self._disk.find(self.path)

    def is_hollow(self):
        return not self._node.cached.pages

    def used_bytes(self):
        return PAGE_BYTES * len(self._node.cached.pages)

    def free_bytes(self):
        return self._disk.free_bytes()

    def close(self):
        if self._file is not None and self._file.owner is self:
            self._file.owner = None
        self._file = None


class FakeDisk(Disk):
    def __init__(self, seed=0, capacity_bytes=None):
        self.rng = random.Random(seed)
        self.capacity_bytes = capacity_bytes
        self.faults = []
        self.observer = None  # Called with (kind, path) before each operation, and ("synced", path).
        self.ignores_sync = None  # To plant a bug: given a path, whether its sync is dropped.
        self.life = 0  # Counts restarts.
        self.stopped = False
        self._root = FolderNode()
        self._unsynced_names = []  # Each is atomic: [(folder, name, node or None), ...].
        self._cut_after = 0
        self._cut_kinds = frozenset()

    # Faults

    def cut_at(self, count, kinds=SYNCS):
        """Raise `Cut` in place of the `count`th such operation from now. {"synced"} is just after a sync."""
        self._cut_after, self._cut_kinds = count, kinds

    def fail(self, number, kinds=WRITES | SYNCS, path="", skip=0, times=float("inf")):
        """Let `skip` such operations on paths that contain `path` pass, and fail the next `times`."""
        self.faults.append(Fault(number, frozenset(kinds), path, skip, times))
        return self.faults[-1]

    def heal(self):
        self.faults.clear()

    def kill(self):
        """The process dies: its files and locks go, and the cache stays."""
        self.life += 1
        self.stopped, self._cut_kinds = False, frozenset()

    def power_cut(self, rng=None, keep_chance=None):
        """Keep, drop or garble each unsynced write, and keep or drop each unsynced name."""
        rng = rng or self.rng
        if keep_chance is None:
            keep_chance = rng.choice((0, 0.1, 0.5, 0.5, 0.9))
        for names in self._unsynced_names:
            if rng.random() < keep_chance:
                _set_names(names, "durable")
        self._unsynced_names = []
        for node in self._nodes("durable"):
            if isinstance(node, FileNode):
                node.lose_power(rng, keep_chance)
            else:
                node.cached = dict(node.durable)
        self.kill()

    def flip_bit(self, path, offset, bit=0):
        node = self._get(path, FileNode)
        for content in (node.cached, node.durable):
            if byte := content.read(offset, 1):
                content.write(offset, bytes([byte[0] ^ 1 << bit]))

    def clone(self, seed=0):
        """This disk as a killed process would leave it, unsynced state included, without the faults."""
        twins = {None: None}

        def twin(node):
            if node not in twins:
                twins[node] = node.copy() if isinstance(node, FileNode) else FolderNode()
                if isinstance(node, FolderNode):
                    twins[node].cached = {name: twin(child) for name, child in node.cached.items()}
                    twins[node].durable = {name: twin(child) for name, child in node.durable.items()}
            return twins[node]

        other = FakeDisk(seed, self.capacity_bytes)
        other.ignores_sync = self.ignores_sync
        other._root = twin(self._root)
        other._unsynced_names = [
            [(twin(folder), name, twin(node)) for folder, name, node in names]
            for names in self._unsynced_names
        ]
        return other

    def used_bytes(self):
        files = (node for node in self._nodes("cached") if isinstance(node, FileNode))
        return PAGE_BYTES * sum(len(file.cached.pages) for file in files)

    def free_bytes(self):
        return 1 << 40 if self.capacity_bytes is None else max(self.capacity_bytes - self.used_bytes(), 0)

    # The operations of `Disk`

    def open(self, path, create=False):
        if create and self.find(path) is None:
            self._name("create", (path, FileNode()))
        return FakeFile(self, path, self._get(path, FileNode))

    def read(self, path):
        file = self.open(path)
        return file.read(0, file.size())

    def write(self, path, data):
        file = self.open(path, create=True)
        if file.size():
            file.resize(0)
        if data:
            file.write(0, data)

    def exists(self, path):
        return self.find(path) is not None

    def names(self, folder):
        names = self._get(folder, FolderNode).cached if self.exists(folder) else ()
        return sorted(names, key=lambda name: zlib.crc32(os.fsencode(name)))  # No order is promised.

    def rename(self, path, new_path):
        target = self.find(new_path)
        if isinstance(target, FolderNode) and target.cached:
            raise _error(errno.ENOTEMPTY, new_path)
        self._name("rename", (path, None), (new_path, self._get(path, object)))

    def remove(self, path):
        node = self.find(path)
        if isinstance(node, FolderNode):
            for name in self.names(path):
                self.remove(f"{path}/{name}")
        if node is not None:
            self._name("remove", (path, None))

    def make_folder(self, path):
        if not self.exists(path):
            self._name("make_folder", (path, FolderNode()))

    def sync(self, path):
        self.sync_nodes(path, [self._get(path, object)])

    def sync_everything(self, folder):
        self._get(folder, FolderNode)
        folders = [folder for names in self._unsynced_names for folder, _, _ in names]
        self.sync_nodes(f"{folder}/**", [*self._nodes("cached"), *folders])

    # Inner workings, shared with `FakeFile`

    def step(self, kind, path):
        """Every operation passes here first, and may end here."""
        if kind in self._cut_kinds:
            self._cut_after -= 1
            self.stopped |= self._cut_after <= 0
        if self.stopped:
            raise Cut(f"at {kind} of {path}")
        if self.observer:
            self.observer(kind, path)
        for fault in self.faults:
            if kind in fault.kinds and fault.path in path and fault.hits < fault.times:
                fault.skip -= 1
                if fault.skip < 0:
                    fault.hits += 1
                    raise _error(fault.number, path)

    def sync_nodes(self, path, nodes):
        files = [node for node in nodes if isinstance(node, FileNode)]
        try:
            self.step("sync", path)
        except OSError:
            for file in files:
                file.fail_sync(self.rng)
            raise
        if not (self.ignores_sync and self.ignores_sync(path)):
            for file in files:
                file.sync()
            synced, waiting = set(nodes), []
            for names in self._unsynced_names:
                if any(folder in synced for folder, _, _ in names):
                    _set_names(names, "durable")
                else:
                    waiting.append(names)
            self._unsynced_names = waiting
        self.step("synced", path)

    def find(self, path):
        if self.stopped:
            raise Cut(f"at {path}")
        node = self._root
        for name in filter(None, path.split("/")):
            if not isinstance(node, FolderNode) or (node := node.cached.get(name)) is None:
                return None
        return node

    def _get(self, path, kind):
        node = self.find(path)
        if node is None:
            raise _error(errno.ENOENT, path)
        if not isinstance(node, kind):
            raise _error(errno.EISDIR if kind is FileNode else errno.ENOTDIR, path)
        return node

    def _name(self, kind, *entries):
        names = [
            (self._get(os.path.dirname(path), FolderNode), os.path.basename(path), node)
            for path, node in entries
        ]
        self.step(kind, entries[-1][0])
        _set_names(names, "cached")
        self._unsynced_names.append(names)

    def _nodes(self, view):
        nodes = [self._root]
        for node in nodes:
            if isinstance(node, FolderNode):
                nodes += getattr(node, view).values()
        return nodes


def _set_names(names, view):
    for folder, name, node in names:
        if node is None:
            getattr(folder, view).pop(name, None)
        else:
            getattr(folder, view)[name] = node
