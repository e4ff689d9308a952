"""Time a snapshot of many small files on real processes, and how long it holds the daemon's loop."""

import argparse
import tempfile
from contextlib import closing

from benchmarks.scale.measure import Probe, resident_bytes, show, wait_for_tables
from benchmarks.speed.bench import verify
from tests.support.cluster import Cluster
from tests.support.healing import store_many


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.snapshots", description=__doc__)
    parser.add_argument("--files", type=int, default=10_000, help="in one directory (default: 10000)")
    files = parser.parse_args().files
    with tempfile.TemporaryDirectory() as folder, Cluster(folder) as cluster:
        fs = cluster.boot(nodes=2, size=f"{files}M").fs
        store_many(cluster, "/data", files)
        wait_for_tables(cluster)
        memory = resident_bytes(cluster)
        with closing(Probe(cluster.address)) as probe:
            with probe.watching("snapshot create"):
                fs.create_snapshot("/data", "all")
            with probe.watching("its checkpoint"):
                wait_for_tables(cluster)
            show("the daemon's growth, for each file", (resident_bytes(cluster) - memory) / files, "B")
            with probe.watching("snapshot restore"):
                fs.restore_snapshot("/data", "all")
            with probe.watching("snapshot rm --purge"):
                fs.remove_snapshot("/data", "all", purge=True)
        verify(cluster.used_slots(), 2 * files, "the number of used slots")


if __name__ == "__main__":
    main()
