"""Start a real daemon on generated tables, with 100 simulated nodes, and measure it from outside.

The largest case needs a million inodes and about 5 GiB in the temporary folder.
"""

import argparse
import multiprocessing
import os
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

from benchmarks.scale.generate import CHECKSUM, SIZE, Shape, generate
from benchmarks.scale.nodes import run_nodes
from benchmarks.speed.bench import timed, verify
from protocol.address import Address
from protocol.connection import Connection
from protocol.limits import PAGE_ROWS
from protocol.messages.access import GetAuthority
from protocol.messages.transfer import Allocate, BeginUpload, Commit, Locate, NewFile, Stage, StoredBlock
from tests.support.cluster import Cluster, environment, wait_until

SHAPES = {
    "empty": Shape(0, 1),
    "100k-files": Shape(100_000, 1_000),
    "1m-files": Shape(1_000_000, 10_000),
    "200k-in-one": Shape(200_000, 1),
    "1m-blocks": Shape(1, 1, blocks_each=1_000_000),
}
OPERATIONS = 1000
PATIENCE_S = 900
PROCESSES = multiprocessing.get_context("spawn")


def show(what: str, value: float, unit: str) -> None:
    print(f"  {what:<44}{value:>12,.2f} {unit}", flush=True)


def plain_loop(metadata: Path) -> None:
    """The least that any restart must do: read every table, and split it into keys and values."""
    for folder in os.scandir(metadata / "archivos"):
        for table in os.scandir(folder):
            with open(table) as file:
                [line.split("=", 1) for line in file.read().splitlines()]


def resident_bytes(cluster: Cluster) -> int:
    status = Path(f"/proc/{cluster.processes['daemon'].pid}/status").read_text()
    return int(re.search(r"VmRSS:\s+(\d+)", status)[1]) * 1024


def _probe(address: str, longest, stop) -> None:
    """This request waits for no disk, so its delay is the loop's."""
    while not stop.wait(0.005):
        started = time.perf_counter()
        with closing(Connection.open(Address.parse(address), "the daemon")) as connection:
            connection.call(GetAuthority())
        longest.value = max(longest.value, time.perf_counter() - started)


class Probe:
    def __init__(self, address: str) -> None:
        self._longest, self._stop = PROCESSES.Value("d", 0), PROCESSES.Event()
        self._process = PROCESSES.Process(target=_probe, args=(address, self._longest, self._stop))
        self._process.start()
        wait_until(lambda: self._longest.value, "the probe")

    @contextmanager
    def watching(self, what: str):
        self._longest.value, started = 0, time.perf_counter()
        yield
        show(
            what,
            time.perf_counter() - started,
            f"s; the loop was held for {self._longest.value * 1000:.0f} ms at most",
        )

    def close(self) -> None:
        self._stop.set()
        self._process.join()


def place_blocks(link: Connection, path: str, blocks: int, *, append: bool = False) -> Commit:
    """The daemon's share of an upload, up to its commit. The simulated nodes take no data."""
    stamps = link.call(BeginUpload([path], blocks=blocks, append=append)).stamps
    left = blocks - len(stamps)
    while left:
        link.call(Stage([StoredBlock(stamp, SIZE, CHECKSUM) for stamp in stamps]))
        stamps = link.call(Allocate(min(left, PAGE_ROWS))).stamps
        left -= len(stamps)
    stored = [StoredBlock(stamp, SIZE, CHECKSUM) for stamp in stamps]
    return Commit([NewFile(path, "text", blocks, replaces_last=append)], stored)


def commit_blocks(link: Connection, path: str, blocks: int, *, append: bool = False) -> None:
    link.call(place_blocks(link, path, blocks, append=append))


def measure_operations(cluster: Cluster, shape: Shape, link: Connection) -> None:
    fs, paths = cluster.fs, [shape.path(n) for n in random.Random(0).sample(range(shape.files), OPERATIONS)]
    for name, operation in {
        "stat": fs.stat,
        "block map": lambda path: link.call(Locate([path])),
        "create": lambda path: commit_blocks(link, f"{path}.new", 1),
        "rename": lambda path: fs.rename(f"{path}.new", f"{path}.old"),
        "remove": lambda path: fs.remove(f"{path}.old", purge=True),
    }.items():
        seconds = statistics.median(timed(lambda: operation(path)) for path in paths)  # noqa: B023
        show(f"one {name}", seconds * 1e6, "µs")


def wait_for_tables(cluster: Cluster) -> None:
    """A directory's folder appears in the checkpoint that follows its making."""
    name = f"mark-{time.monotonic_ns()}"
    cluster.fs.mkdir(f"/{name}")
    wait_until(
        lambda: name.encode() in (cluster.metadata / "directorios.dat").read_bytes(), "tables", PATIENCE_S
    )
    wait_until(lambda: not (cluster.metadata / "checkpoint.redo").exists(), "the checkpoint", PATIENCE_S)


def measure_long_jobs(cluster: Cluster, shape: Shape, link: Connection) -> None:
    fs = cluster.fs
    with closing(Probe(cluster.address)) as probe:
        with probe.watching("listing everything"):
            verify(sum(not entry.is_directory for _, entry in fs.walk("/data")), shape.files, "the listing")
        with probe.watching("every node's report, and fsck of /data"):
            verify(fs.fsck("/data").problems, [], "fsck")
        with probe.watching("setrep of /data, and its checkpoints"):
            fs.set_copies("/data", 2)
            wait_for_tables(cluster)
        with probe.watching("rm -r --purge, and its checkpoints"):
            fs.remove("/data", recursive=True, purge=True)
            wait_for_tables(cluster)
        verify(cluster.used_slots(), 0, "the number of used slots")
        if shape.blocks_each > 1:
            measure_long_file(cluster, shape.blocks_each, link, probe)


def measure_long_file(cluster: Cluster, blocks: int, link: Connection, probe: Probe) -> None:
    commit_blocks(link, "/short", 1)
    with probe.watching("placing such a file"):
        commit = place_blocks(link, "/long", blocks)
    with probe.watching("committing it"):
        link.call(commit)
    with probe.watching("its checkpoint"):
        wait_for_tables(cluster)

    def append_to(path: str) -> None:
        link.call(Locate([path], cluster.fs.stat(path).size - 1))
        commit_blocks(link, path, 1, append=True)

    for what, path in (("one block", "/short"), ("such a file", "/long")):
        seconds = statistics.median(timed(lambda: append_to(path)) for _ in range(100))  # noqa: B023
        show(f"one small append to {what}", seconds * 1e6, "µs")


def measure_one_shot(cluster: Cluster) -> None:
    env, program = environment(cluster.home), "import sys; from yamafs.cli import main; sys.exit(main())"

    def seconds(*words: str) -> float:
        return timed(
            lambda: subprocess.run([sys.executable, "-c", *words], env=env, capture_output=True, check=True)
        )

    pairs = [(seconds(program, "ls"), seconds("pass")) for _ in range(21)]
    show("`yamafs ls`, beyond `python -c pass`", statistics.median(ours - bare for ours, bare in pairs), "s")


def measure(folder: Path, shape: Shape, empty_bytes: int) -> int:
    with Cluster(folder) as cluster:
        maker = PROCESSES.Process(target=generate, args=(str(cluster.metadata), shape))
        maker.start()
        maker.join()
        plain_s = min(timed(lambda: plain_loop(cluster.metadata)) for _ in range(2))
        nodes = PROCESSES.Process(target=run_nodes, args=(str(cluster.home), shape), daemon=True)
        nodes.start()
        started = time.perf_counter()
        cluster.spawn("daemon", [*Cluster.DAEMON, "--listen=127.0.0.1:0"])
        wait_until(lambda: cluster.address, "the daemon", PATIENCE_S)
        loaded_s = time.perf_counter() - started
        wait_until(lambda: cluster.fs.status().state == "stable", "stability", PATIENCE_S)
        stable_s = time.perf_counter() - started
        wait_until(
            lambda: all(node.state == "live" for node in cluster.fs.status().nodes), "nodes", PATIENCE_S
        )
        memory = resident_bytes(cluster)
        show("daemon memory", memory / 2**20, "MiB")
        if not shape.files:
            measure_one_shot(cluster)
            return memory
        if empty_bytes:
            unit = "file" if shape.blocks_each == 1 else "block"
            show(
                f"beyond an empty daemon's, for each {unit}",
                (memory - empty_bytes) / shape.files / shape.blocks_each,
                "B",
            )
        show("plain loop over the tables", plain_s, "s")
        show("restart, until it answers", loaded_s, f"s; {loaded_s / plain_s:.2f} plain loops")
        show("restart, until it is stable", stable_s, f"s; {stable_s / plain_s:.2f} plain loops")
        with closing(cluster.transport().take()) as link:
            if shape.files >= OPERATIONS:
                measure_operations(cluster, shape, link)
            measure_long_jobs(cluster, shape, link)
        return memory


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--folder", help="where to work")
    options = parser.parse_args()
    empty_bytes = 0
    for name in dict.fromkeys(["empty", *options.only]):
        print(name, flush=True)
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            memory = measure(Path(folder), SHAPES[name], empty_bytes)
        empty_bytes = empty_bytes or memory
