"""The users, each a client on a host of its own. They may be refused, but never misled."""

import itertools
import random
import traceback
from functools import partial

from benchmarks.chaos.history import History, Version
from protocol.errors import Error

PATHS_PER_WRITER = 12
PAUSE_AFTER_ERROR_S = 0.2


class User:
    pause_s = 0.02

    def __init__(self, name, site, record, seed):
        self.name = name
        self.record = record
        self.rng = random.Random(f"{seed} {name}")
        self._host = site.network.host(name)
        with self._host.entered():
            self.fs = site.connect()

    def work(self, stopping):
        with self._host.entered():
            pause_s = 0
            while not stopping.wait(pause_s):
                try:
                    self.step()
                    pause_s = self.pause_s
                except Error as error:
                    self.record.count(f"requests refused or failed: {type(error).__name__}")
                    pause_s = PAUSE_AFTER_ERROR_S
                except Exception:
                    self.record.violations.append(("crashed", f"{self.name}: {traceback.format_exc()}"))
                    return


class Reader(User):
    def step(self):
        if self.record.histories:
            self.record.check(self.fs, self.rng.choice(self.record.histories))
            self.record.count("reads")


class Writer(User):
    """It creates, replaces, removes and restores files in a directory of its own."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._numbers = itertools.count()
        self._own = []
        with self._host.entered():
            self.fs.mkdir(f"/{self.name}")

    def step(self):
        fs, rng = self.fs, self.rng
        fs.stat(f"/{self.name}")  # Spares a path from being put in doubt when the daemon is plainly away.
        if len(self._own) < PATHS_PER_WRITER:
            self._own.append(History(f"/{self.name}/{next(self._numbers)}"))
            self.record.histories.append(self._own[-1])
        # A request that failed may still arrive, so after an error the path is never changed again.
        history = self._own.pop(rng.randrange(len(self._own)))
        path, before, choice = history.path, history.current, rng.random()
        if before is None or choice < 0.6:
            version = Version.draw(rng)
            history.change(version, partial(fs.write_bytes, path, version.data(), overwrite=True))
            self.record.count("writes")
        else:
            history.change(None, partial(fs.remove, path, purge=choice < 0.8))
            self.record.count("removals")
            if choice > 0.9:
                history.change(before, partial(fs.restore, path))
                self.record.count("restores")
        self._own.append(history)


class Operator(User):
    """It keeps copies moving, so that faults also land in drains, rebalances, scrubs and `setrep`."""

    pause_s = 1.5

    def step(self):
        fs, rng = self.fs, self.rng
        nodes, choice = fs.status().nodes, rng.random()
        if choice < 0.25:
            fs.set_copies("/" + rng.choice(fs.listdir()), rng.choice((2, 3)))
        elif choice < 0.35:
            fs.scrub()
        elif choice < 0.55:
            fs.rebalance()
        elif leaving := [node.name for node in nodes if node.state in ("draining", "drained")]:
            fs.add_node(leaving[0])
        elif all(node.state == "live" for node in nodes):  # One that is down may be draining already.
            fs.drain_node(rng.choice(nodes).name)
