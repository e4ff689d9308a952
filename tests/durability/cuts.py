"""Cut the power at every sync of a workload, on copies of its disk, so that the workload runs only once."""

import os
import random

# More seeds search further: DURABILITY_SEEDS=100 pytest tests/durability
SEEDS = range(int(os.environ.get("DURABILITY_SEEDS", "2")))


class Cuts:
    """`restart(disk)` recovers, and `check(disk)` recovers and judges. `count` is the number of checks."""

    def __init__(self, disk, seed, restart, check):
        self._disk, self._restart, self._check = disk, restart, check
        self._rng = random.Random(seed)
        self.count = 0
        self.synced = set()
        disk.observer = self._observe

    def _observe(self, kind, path):
        if kind in ("sync", "synced"):
            self.synced.add(path)
            self.now(f"{kind} of {path}", thorough=kind == "sync")

    def now(self, where="the end", thorough=True):
        try:
            self._judge(self._cut(self._disk, keep_chance=None if thorough else 0))
            if thorough:
                self._rng.choice((self._cut_twice, self._kill_then_cut, self._kill_and_go_on))()
        except (AssertionError, OSError) as error:
            raise AssertionError(f"a cut at {where} did harm: {error}") from error

    def _cut(self, disk, keep_chance=None):
        disk = disk.clone(self._rng.getrandbits(32))
        disk.power_cut(keep_chance=keep_chance)
        return disk

    def _judge(self, disk):
        self.count += 1
        self._check(disk)

    def _cut_recovery(self, disk):
        """The power goes at one of the recovery's own syncs."""
        moments = []
        disk.observer = lambda kind, _: kind == "sync" and moments.append(disk.clone())
        self._restart(disk)
        self._judge(self._cut(self._rng.choice([*moments, disk])))

    def _cut_twice(self):
        self._cut_recovery(self._cut(self._disk))

    def _kill_then_cut(self):
        self._cut_recovery(self._disk.clone())

    def _kill_and_go_on(self):
        self._judge(self._disk.clone(self._rng.getrandbits(32)))
