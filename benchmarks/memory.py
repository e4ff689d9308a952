"""Copy a big file and a tree of small ones in and out, and report every process's peak memory.

It fails if a byte differs or a process passes the limit. It needs about four times the big file's
size of free disk in the temporary folder.
"""

import argparse
import filecmp
import random
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from protocol.limits import BLOCK_BYTES, KIB, MIB
from protocol.text import parse_size, show_size
from tests.support.cluster import Cluster, environment

LIMIT_BYTES = 150 * MIB
FILES_PER_FOLDER = 100

# A process reports its own peak: the `ru_maxrss` that its parent can see starts from the parent's size.
MEASURED_YAMAFS = """
import sys
from yamafs.cli import main
status = main()
print(open("/proc/self/status").read())
sys.exit(status)
"""


def peak_bytes(process_status: str) -> int:
    return int(re.findall(r"^VmHWM:\s+(\d+) kB", process_status, re.MULTILINE)[0]) * KIB


def run_measured(cluster: Cluster, command: str) -> int:
    words = [sys.executable, "-c", MEASURED_YAMAFS, *command.split()]
    return peak_bytes(
        subprocess.check_output(words, env=environment(cluster.home), cwd=cluster.folder, text=True)
    )


def write_big_file(path: Path, size: int) -> None:
    chance = random.Random(0)
    with open(path, "wb") as file:
        for start in range(0, size, MIB):
            file.write(chance.randbytes(min(MIB, size - start)))


def write_tree(top: Path, files: int) -> None:
    chance = random.Random(1)
    for number in range(files):
        folder = top / f"folder{number // FILES_PER_FOLDER}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"file{number}").write_bytes(chance.randbytes(chance.randrange(8 * KIB)))


def same_trees(one: Path, other: Path) -> bool:
    names, other_names = ({path.relative_to(top) for path in top.rglob("*")} for top in (one, other))
    files = (name for name in names if (one / name).is_file())
    return names == other_names and all(filecmp.cmp(one / name, other / name, False) for name in files)


def measure(folder: Path, size: int, files: int) -> tuple[dict[str, int], bool]:
    """The peak of each process, and whether everything came back the same."""
    write_big_file(folder / "big", size)
    write_tree(folder / "tree", files)
    with Cluster(folder) as cluster:
        cluster.boot(nodes=3, size=size + (files + 2) * BLOCK_BYTES)
        commands = ["cpfrom big /", "cpto /big big.out", "cpfrom -r tree /", "cpto -r /tree tree.out"]
        peaks = {command: run_measured(cluster, command) for command in commands}
        for name, process in cluster.processes.items():
            peaks[name] = peak_bytes(Path(f"/proc/{process.pid}/status").read_text())
    big_is_same = filecmp.cmp(folder / "big", folder / "big.out", shallow=False)
    return peaks, big_is_same and same_trees(folder / "tree", folder / "tree.out")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__)
    parser.add_argument("--size", type=parse_size, default="2G", help="of the big file (default: 2G)")
    parser.add_argument("--files", type=int, default=10_000, help="in the tree (default: 10000)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="yamafs-memory-") as folder:
        peaks, identical = measure(Path(folder), arguments.size, arguments.files)
    verdict = "identical" if identical else "DIFFERENT"
    print(f"a file of {show_size(arguments.size)} and a tree of {arguments.files:,} came back {verdict}")
    print(f"peak resident memory, against a limit of {show_size(LIMIT_BYTES)}:")
    for name, peak in peaks.items():
        print(f"  {name:24}{show_size(peak):>10}" + "  OVER THE LIMIT" * (peak > LIMIT_BYTES))
    return 0 if identical and max(peaks.values()) <= LIMIT_BYTES else 1


if __name__ == "__main__":
    sys.exit(main())
