"""What every measurement shares: the inputs, the contestants, and taking turns."""

import mmap
import os
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from xxhash import xxh3_64

from protocol.limits import KIB, MIB
from tests.support.cluster import Cluster, wait_until

OURS = "yamafs"
OUR_MOUNT = "yamafs mount"
SMALL_BYTES = 4 * KIB


@dataclass
class Peer:
    """Another file system's mount. `remount` empties its client's caches; `rebuild` is for `rebuild.py`."""

    name: str
    mount: Path
    remount: str = ""
    rebuild: str = ""

    def forget(self, *paths: Path) -> None:
        if self.remount:
            subprocess.run(self.remount, shell=True, check=True, stdout=subprocess.DEVNULL)
            return
        for path in paths:
            with open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@dataclass
class Bench:
    folder: Path
    cluster: Cluster
    peers: list[Peer]
    runs: int
    big_bytes: int
    tree_files: int
    our_mount: Path | None = None
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    @property
    def mounts(self) -> list[Peer]:
        """Ours does exactly the work that the peers' do. It keeps nothing from one `open` to the next."""
        return [Peer(OUR_MOUNT, self.our_mount), *self.peers] if self.our_mount else self.peers

    def note(self, work: str, who: str, value: float) -> None:
        self.samples.setdefault(work, {}).setdefault(who, []).append(value)
        print(f"  {work}, {who}: {value:,.2f}", file=sys.stderr, flush=True)

    def take_turns(self, contestants: list[Callable[[], None]]) -> None:
        """The machine's speed drifts, so each run starts with a different contestant."""
        for run in range(self.runs):
            shift = run % len(contestants)
            for contestant in contestants[shift:] + contestants[:shift]:
                self.settle()
                contestant()

    def settle(self) -> None:
        """Let nobody pay for what the one before left behind."""
        self.cluster.fs.empty_trash()
        self.cluster.fs.fsck()  # Returns once the nodes have done every free, and the tables are written.
        os.sync()
        # A virtual machine hands idle memory back to its host, and whoever touches it next waits for that.
        size = min(3 * self.big_bytes, os.sysconf("SC_AVPHYS_PAGES") * mmap.PAGESIZE // 2)
        with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) as memory:
            with suppress(OSError):
                memory.madvise(mmap.MADV_HUGEPAGE)
            memory[:: mmap.PAGESIZE] = bytes(-(-size // mmap.PAGESIZE))

    def big_file(self, kind: str) -> Path:
        """An input that is in the page cache. The text is CSV lines of about 70 bytes."""
        path, chance = self.folder / f"big.{kind}", random.Random(0)
        if not path.exists():
            lines = b"".join(b"%d,%s\n" % (n, chance.randbytes(32).hex().encode()) for n in range(30_000))
            with open(path, "wb") as file:
                for start in range(0, self.big_bytes, MIB):
                    piece = (
                        chance.randbytes(MIB) if kind == "binary" else lines[chance.randrange(MIB) :][:MIB]
                    )
                    file.write(piece[: self.big_bytes - start])
        digest(path)
        return path

    def tree(self, files: int) -> Path:
        top, chance = self.folder / f"tree{files}", random.Random(1)
        for number in range(0 if top.exists() else files):
            (top / f"d{number // 100}").mkdir(parents=True, exist_ok=True)
            (top / f"d{number // 100}" / f"f{number}").write_bytes(chance.randbytes(SMALL_BYTES))
        return top


def medians(samples: dict[str, dict[str, list[float]]]) -> dict[str, dict[str, float]]:
    return {work: {who: statistics.median(v) for who, v in by.items()} for work, by in samples.items()}


def timed(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def shell(*words: object) -> None:
    subprocess.run(list(map(str, words)), check=True, stdout=subprocess.DEVNULL)


def digest(path: Path) -> int:
    with open(path, "rb", buffering=0) as file:
        return digest_of(iter(lambda: file.read(MIB), b""))


def digest_of(pieces) -> int:
    state = xxh3_64()
    for piece in pieces:
        state.update(piece)
    return state.intdigest()


def tree_digest(top: Path) -> dict[Path, int]:
    return {path.relative_to(top): digest(path) for path in top.rglob("*") if path.is_file()}


def verify(found: object, expected: object, what: str) -> None:
    if found != expected:
        raise SystemExit(f"{what} came back different")


def wait_for_health(cluster: Cluster) -> None:
    wait_until(lambda: not cluster.fs.status().under_replicated, "repair", timeout=600)
