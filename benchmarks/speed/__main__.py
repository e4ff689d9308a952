"""Measure yamafs, with its default settings, three nodes and two copies, in turns with its rivals."""

import argparse
import importlib.util
import json
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.speed import coding, crowd, etcd, large, link, rebuild, report, small
from benchmarks.speed.bench import Bench, Peer, medians
from protocol.text import parse_size
from tests.support.cluster import Cluster
from tests.support.mounts import mounted

PARTS = {
    "large": large.measure,
    "trees": small.measure_trees,
    "small": small.measure_one_by_one,
    "rebuild": rebuild.measure,
    "link": link.measure,
    "clients": crowd.measure,
    "copies": large.measure_copies,
    "coding": coding.measure,
    "etcd": etcd.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    pairs = {"action": "append", "default": [], "type": lambda text: text.partition("=")[::2]}
    parser.add_argument("--peer", metavar="NAME=MOUNT", help="another file system to measure", **pairs)
    parser.add_argument(
        "--remount", metavar="NAME=COMMAND", help="empties that peer's client caches", **pairs
    )
    parser.add_argument("--rebuild", metavar="NAME=COMMAND", help="times its repair; see rebuild.py", **pairs)
    parser.add_argument("--no-mount", action="store_true", help="leave out our own mount, which needs FUSE")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--size", type=parse_size, default="1G", help="of the big file")
    parser.add_argument("--files", type=int, default=10_000, help="in the tree")
    parser.add_argument("--folder", help="where to work: on the same disk as the peers")
    parser.add_argument("--samples", type=Path, help="keep every sample in this JSON file; other parts' stay")
    parser.add_argument("--plots", type=Path, help="draw into this folder")
    options = parser.parse_args()
    remounts, rebuilds = dict(options.remount), dict(options.rebuild)
    peers = [
        Peer(name, Path(at), remounts.get(name, ""), rebuilds.get(name, "")) for name, at in options.peer
    ]
    for peer in peers:
        if not peer.mount.is_dir():
            parser.error(f"the mount of {peer.name}, '{peer.mount}', is no folder")
    if options.plots and not importlib.util.find_spec("matplotlib"):
        parser.error("--plots needs matplotlib: pip install '.[bench]'")

    samples = json.loads(options.samples.read_text()) if options.samples and options.samples.exists() else {}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=options.folder)))
        cluster = stack.enter_context(Cluster(folder / "ours")).boot(size="64G")
        mount = None if options.no_mount else stack.enter_context(mounted(cluster))
        bench = Bench(folder, cluster, peers, options.runs, options.size, options.files, mount)
        for part in options.only:
            PARTS[part](bench)
            samples |= bench.samples
            if options.samples:
                options.samples.write_text(json.dumps(samples, indent=1))
    print(
        "\n".join(
            [*report.table(medians(samples)), *coding.table(medians(samples)), *etcd.table(medians(samples))]
        )
    )
    if options.plots:
        report.plot(medians(samples), options.plots)


if __name__ == "__main__":
    main()
