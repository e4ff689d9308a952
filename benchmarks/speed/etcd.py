"""What etcd mode costs: the same work on a local journal, and on two daemons with three etcd members."""

import random
import shutil
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.speed.bench import SMALL_BYTES, Bench, digest, digest_of, timed, verify
from protocol.limits import MIB
from tests.support.cluster import Cluster
from tests.support.etcd import Etcd, EtcdCluster

LOCAL, ETCD = "local journal", "etcd"
CREATES = 500
THREADS = 8
WORKS = {
    "big file by store": "Big binary file in, MiB/s",
    "tree by store": "Tree in, files/s",
    "create by store": "Durable creates, one at a time, /s",
    "creates at once by store": f"Durable creates, {THREADS} at a time, /s",
    "stat by store": "Stats, one at a time, /s",
}


def _run(bench: Bench, who: str, cluster: Cluster) -> None:
    fs, source, tree = cluster.fs, bench.big_file("binary"), bench.tree(bench.tree_files)
    contents = [random.Random(number).randbytes(SMALL_BYTES) for number in range(CREATES)]
    alone, together = ([f"/work/{stem}{number}" for number in range(CREATES)] for stem in "ab")

    def note(work: str, amount: float, action) -> None:
        bench.note(f"{work} by store", who, amount / timed(action))
        fs.fsck()

    fs.mkdir("/work")
    note("big file", bench.big_bytes / MIB, lambda: cluster.run("cpfrom", source, "/work/big"))
    note("create", CREATES, lambda: list(map(fs.write_bytes, alone, contents)))
    with ThreadPoolExecutor(THREADS) as pool:
        note("creates at once", CREATES, lambda: list(pool.map(fs.write_bytes, together, contents)))
    note("stat", 10 * CREATES, lambda: list(map(fs.stat, 10 * alone)))
    note("tree", bench.tree_files, lambda: cluster.run("cpfrom", "-r", tree, "/work/tree"))
    verify(digest_of(fs.stream("/work/big")), digest(source), "the big file")
    verify(list(map(fs.read_bytes, alone + together)), 2 * contents, "the small files")
    verify(fs.usage("/work/tree").files, bench.tree_files, "the tree")
    fs.remove("/work", recursive=True, purge=True)
    fs.fsck()


def measure(bench: Bench) -> None:
    if not shutil.which("etcd"):
        print("  skipped the cost of etcd mode, for want of the program etcd", file=sys.stderr)
        return
    with (
        Etcd(bench.folder / "etcd") as etcd,
        EtcdCluster(bench.folder / "pair", etcd.wait_for_quorum()) as pair,
    ):
        pair.boot(size="64G")
        bench.take_turns([partial(_run, bench, LOCAL, bench.cluster), partial(_run, bench, ETCD, pair)])


def table(medians: dict[str, dict[str, float]]) -> Iterator[str]:
    if WORKS.keys() <= medians.keys():
        yield from ("", "| Work | Local journal | etcd | Ratio |", "|---|---|---|---|")
        for work, label in WORKS.items():
            local, shared = medians[work][LOCAL], medians[work][ETCD]
            yield f"| {label} | {local:,.0f} | {shared:,.0f} | {shared / local:.2f} |"
