"""Two daemons on etcd, with generated tables and simulated nodes: how long a writer is held up."""

import argparse
import itertools
import tempfile
import threading
import time
from base64 import b64encode
from contextlib import contextmanager
from pathlib import Path

from benchmarks.scale.generate import Shape, generate
from benchmarks.scale.measure import PROCESSES, SHAPES, show
from benchmarks.scale.nodes import run_nodes
from benchmarks.speed.bench import timed
from protocol.limits import PAGE_ROWS
from tests.support.cluster import wait_until
from tests.support.etcd import Etcd, EtcdCluster
from yamafs.client.copy_in import PutOptions, put_contents

REST_S = 0.02


@contextmanager
def writer_held_up(site: EtcdCluster, what: str):
    """Shows the longest time in which a writer of empty files finished none."""
    fs, done_s, stopping = site.connect(), [], threading.Event()

    def write() -> None:
        while not stopping.wait(REST_S):
            fs.write_bytes(f"/probe-{time.monotonic_ns()}", b"")  # Simulated nodes take no data.
            done_s.append(time.perf_counter())

    (thread := threading.Thread(target=write, daemon=True)).start()
    wait_until(lambda: done_s, "the first write")
    yield
    before = len(done_s)
    wait_until(lambda: len(done_s) > before + 1, "further writes")
    stopping.set()
    thread.join()
    show(what, max(after - before for before, after in itertools.pairwise(done_s)), "s without a write")


def fill_until_snapshot(site: EtcdCluster) -> None:
    def head() -> str:
        key = b64encode(f"{site.prefix}/now/head".encode()).decode()
        return site.etcd.call("kv/range", key=key)["kvs"][0]["value"]

    first, transport, started_s, files = head(), site.transport(), time.perf_counter(), 0
    while head() == first:
        site.fs.mkdir(folder := f"/batch-{files}")
        put_contents(transport, {f"{folder}/{number}": b"" for number in range(PAGE_ROWS)}, PutOptions())
        files += PAGE_ROWS
    show("empty files in batches, until a snapshot", time.perf_counter() - started_s, f"s; {files:,} files")


def measure(site: EtcdCluster, shape: Shape) -> None:
    maker = PROCESSES.Process(target=generate, args=(str(site.home_of("daemon1") / "metadata"), shape))
    maker.start()
    maker.join()
    show("migrate etcd", timed(lambda: site.run("migrate", "etcd", **site.daemon_settings("daemon1"))), "s")
    site.start_daemon(name="daemon1")
    PROCESSES.Process(target=run_nodes, args=(str(site.home), shape), daemon=True).start()
    site.wait_for_state("stable")
    show("a new daemon, until it stands by", timed(lambda: (site.start_daemon(), site.standby())), "s")
    with writer_held_up(site, "kill -9 of the active daemon"):
        site.kill("daemon1")
    site.start_daemon()
    site.wait_for_standbys()
    with writer_held_up(site, "failover"):
        site.fs.failover()
    site.wait_for_standbys()
    with writer_held_up(site, "another writer, meanwhile"):
        fill_until_snapshot(site)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale.failover", description=__doc__)
    parser.add_argument("--shape", choices=SHAPES, default="100k-files")
    parser.add_argument("--folder", help="where to work")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory(dir=options.folder) as folder,
        Etcd(Path(folder) / "etcd") as etcd,
        EtcdCluster(folder, etcd.wait_for_quorum()) as site,
    ):
        measure(site, SHAPES[options.shape])


if __name__ == "__main__":
    main()
