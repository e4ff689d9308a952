"""The users, each a client on a host of its own. They may be refused, but never misled."""

import io
import itertools
import random
import time
import traceback
from functools import partial

import yamafs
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
        self.served_s = []  # When each step that succeeded ended.
        self._site = site
        with site.on_host(name):
            self.fs = site.connect()

    def work(self, stopping):
        with self._site.on_host(self.name):
            pause_s = 0
            while not stopping.wait(pause_s):
                try:
                    self.step()
                    self.served_s.append(time.monotonic())
                    pause_s = self.pause_s
                except Error as error:
                    self.record.count(f"requests refused or failed: {type(error).__name__}")
                    self.record.errors.append(error.with_traceback(None))
                    pause_s = PAUSE_AFTER_ERROR_S
                except Exception:
                    self.record.violations.append(("crashed", f"{self.name}: {traceback.format_exc()}"))
                    return


class Reader(User):
    def step(self):
        if self.record.histories:
            self.record.check(self.fs, self.rng.choice(self.record.histories))
            self.record.count("reads")


class Newcomer(Reader):
    """It connects afresh for each read, as a command does."""

    pause_s = 0.2

    def step(self):
        with yamafs.connect(home=self._site.home) as self.fs:
            super().step()


class Appender(User):
    """It appends numbered lines to one file. A request that is applied twice shows as a repeated line."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._numbers = itertools.count()
        self._acknowledged = []
        with self._site.on_host(self.name):
            self.fs.write_bytes(f"/{self.name}", b"")

    def step(self):
        number = next(self._numbers)
        self.fs.put(io.BytesIO(b"%d\n" % number), f"/{self.name}", append=True)
        self._acknowledged.append(number)
        self.record.count("appends")

    def check(self, fs):
        promised = set(self._acknowledged)
        found = list(map(int, fs.read_bytes(f"/{self.name}").split()))
        if missing := promised - set(found):
            self.record.violations.append(("lost", f"/{self.name} lacks the lines {sorted(missing)}"))
        if found != sorted(set(found)):
            self.record.violations.append(("wrong", f"/{self.name} has lines twice, or out of order"))


class Writer(User):
    """It creates, replaces, removes and restores files in a directory of its own."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._numbers = itertools.count()
        self._own = []
        with self._site.on_host(self.name):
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
