"""What each path may hold, given what its one writer has tried and been told."""

import random
import threading
from collections import Counter
from dataclasses import dataclass, field

from protocol.limits import BLOCK_BYTES

SIZES = (
    0,
    1,
    300,
    5_000,
    70_000,
    BLOCK_BYTES,
    BLOCK_BYTES + 1,
    3 * BLOCK_BYTES - 1,
    7 * BLOCK_BYTES + 12_345,
)
SIZE_WEIGHTS = (1, 1, 4, 4, 4, 1, 2, 2, 1)


@dataclass(frozen=True)
class Version:
    """A file's content, which can be made again at any time. None stands for no file."""

    seed: int
    size: int

    @classmethod
    def draw(cls, rng):
        return cls(rng.getrandbits(64), rng.choices(SIZES, SIZE_WEIGHTS)[0])

    def data(self):
        return random.Random(self.seed).randbytes(self.size)


@dataclass
class History:
    """`versions[acknowledged]` is promised. A later one was tried, and may take effect at any time."""

    path: str
    versions: list = field(default_factory=lambda: [None])
    acknowledged: int = 0

    @property
    def current(self):
        return self.versions[self.acknowledged]

    def change(self, version, action):
        self.versions.append(version)
        action()
        self.acknowledged += 1

    def check(self, fs):
        """Read the path. Returns what is wrong with the answer, as (kind, text), if anything is."""
        oldest = self.acknowledged
        try:
            data = fs.read_bytes(self.path)
        except FileNotFoundError:
            data = None
        allowed = self.versions[oldest:]
        if data is None:
            return None if None in allowed else ("lost", f"{self.path} is gone, and should be in {allowed}")
        if any(version and version.size == len(data) and version.data() == data for version in allowed):
            return None
        return "wrong", f"{self.path} gave {len(data)} bytes that are none of {allowed}"


class Record:
    """Every path's history, and what the users have seen. All threads share it."""

    def __init__(self):
        self.histories = []
        self.violations = []
        self.errors = []
        self.counts = Counter(writes=0, removals=0, restores=0, reads=0)
        self._lock = threading.Lock()

    def count(self, what):
        with self._lock:
            self.counts[what] += 1

    def check(self, fs, history):
        if violation := history.check(fs):
            self.violations.append(violation)
