"""Files of 4 KiB, in files a second: as a tree, and one at a time from Python."""

import os
import random
import shutil
import tempfile
import time
from functools import partial

from benchmarks.speed.bench import OURS, SMALL_BYTES, Bench, Peer, shell, timed, tree_digest, verify
from protocol.limits import BLOCK_BYTES

ONE_BY_ONE = 1000
SYNCS = "three syncs"


def measure_trees(bench: Bench) -> None:
    count, tree, out = bench.tree_files, bench.tree(bench.tree_files), bench.folder / "out"
    expected = tree_digest(tree)

    def check(who: str) -> None:
        verify(tree_digest(out), expected, f"{who}'s tree")
        shutil.rmtree(out)

    def ours() -> None:
        bench.note("tree in", OURS, count / timed(lambda: bench.cluster.run("cpfrom", "-r", tree, "/tree")))
        bench.settle()
        bench.note("tree out", OURS, count / timed(lambda: bench.cluster.run("cpto", "-r", "/tree", out)))
        check(OURS)
        bench.cluster.fs.remove("/tree", recursive=True, purge=True)

    def theirs(peer: Peer) -> None:
        target = peer.mount / "tree"
        bench.note(
            "tree in", peer.name, count / timed(lambda: (shell("cp", "-r", tree, target), shell("sync")))
        )
        peer.forget(*(target / name for name in expected))
        bench.note("tree out", peer.name, count / timed(lambda: shell("cp", "-r", target, out)))
        check(peer.name)
        shutil.rmtree(target)

    bench.take_turns([ours, *(partial(theirs, peer) for peer in bench.mounts)])


def _create_durably(path: str, data: bytes) -> None:
    with open(path, "wb", buffering=0) as file:
        file.write(data)
        os.fsync(file.fileno())


def _read(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read()


def measure_one_by_one(bench: Bench) -> None:
    contents = [random.Random(number).randbytes(SMALL_BYTES) for number in range(ONE_BY_ONE)]

    def run(who: str, folder: str, create, read, size_of, forget) -> None:
        paths, found = [f"{folder}/f{number}" for number in range(ONE_BY_ONE)], []
        bench.note("create", who, ONE_BY_ONE / timed(lambda: list(map(create, paths, contents))))
        bench.settle()
        forget(paths)
        bench.note("stat", who, ONE_BY_ONE / timed(lambda: found.extend(map(size_of, paths))))
        forget(paths)
        bench.note("read small", who, ONE_BY_ONE / timed(lambda: found.extend(map(read, paths))))
        verify(found, [SMALL_BYTES] * ONE_BY_ONE + contents, f"{who}'s small files")

    def ours() -> None:
        fs = bench.cluster.fs
        fs.mkdir("/small")
        run(
            OURS, "/small", fs.write_bytes, fs.read_bytes, lambda path: fs.stat(path).size, lambda paths: None
        )
        fs.remove("/small", recursive=True, purge=True)

    def theirs(peer: Peer) -> None:
        (folder := peer.mount / "small").mkdir()
        run(
            peer.name, str(folder), _create_durably, _read, os.path.getsize, lambda paths: peer.forget(*paths)
        )
        shutil.rmtree(folder)

    def disk() -> None:
        """A create waits for the data, then the node's index, then the journal. This is the waiting alone."""
        with (
            tempfile.TemporaryFile(dir=bench.folder) as data,
            tempfile.TemporaryFile(dir=bench.folder) as log,
        ):
            data.truncate(ONE_BY_ONE * BLOCK_BYTES)
            os.pwrite(log.fileno(), bytes(SMALL_BYTES), 0)
            started = time.perf_counter()
            for number, content in enumerate(contents):
                for file, piece, at in (
                    (data, content, number * BLOCK_BYTES),
                    (log, b"i", 0),
                    (log, b"j", 1),
                ):
                    os.pwrite(file.fileno(), piece, at)
                    os.fdatasync(file.fileno())
            bench.note("create", SYNCS, ONE_BY_ONE / (time.perf_counter() - started))

    bench.take_turns([ours, disk, *(partial(theirs, peer) for peer in bench.mounts)])
