"""One of three nodes dies under a big file and 2,000 small ones: seconds from `repair` to full health.

A peer's `rebuild` command gets the big file and the tree as its arguments. It must store both, kill
a node, and print the seconds that its own repair took.
"""

import shlex
import shutil
import subprocess
from functools import partial

from benchmarks.speed.bench import OURS, Bench, Peer, digest, digest_of, timed, verify, wait_for_health
from tests.support.cluster import Cluster

SMALL_FILES = 2000


def measure(bench: Bench) -> None:
    source, tree = bench.big_file("binary"), bench.tree(SMALL_FILES)

    def ours() -> None:
        with Cluster(bench.folder / "rebuild") as cluster:
            fs = cluster.boot(size="16G").fs
            fs.put(source, "/big")
            fs.put(tree, "/tree", recursive=True)
            fs.fsck()
            cluster.kill("Nodo1")
            cluster.wait_for_node("Nodo1", "down")
            bench.note("rebuild", OURS, timed(lambda: (fs.repair(), wait_for_health(cluster))))
            verify(
                (digest_of(fs.stream("/big")), fs.fsck(deep=True).problems), (digest(source), []), "the data"
            )
        shutil.rmtree(cluster.folder)

    def theirs(peer: Peer) -> None:
        output = subprocess.check_output(f"{peer.rebuild} {shlex.join(map(str, (source, tree)))}", shell=True)
        bench.note("rebuild", peer.name, float(output.split()[-1]))

    bench.take_turns([ours, *(partial(theirs, peer) for peer in bench.peers if peer.rebuild)])
