"""Rounds of overlapping faults under load, each followed by a check of every file and slot.

Two copies survive the loss of one. So in each round just one node's disk is harmed, and the next
round starts only when a deep `fsck` is clean. Faults that destroy nothing hit anyone at any time.
"""

import random
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import partial

from benchmarks.chaos import faults
from benchmarks.chaos.history import Record
from benchmarks.chaos.site import DAEMON, Site, crashes
from benchmarks.chaos.users import Appender, Operator, Reader, Writer
from tests.support.cluster import wait_until
from tests.support.healing import leaks, shortcomings
from tests.support.namespaces import Network

NODES = [f"Nodo{number}" for number in range(1, 5)]
WRITERS = ["writer1", "writer2", "writer3"]
READERS = ["reader1", "reader2"]
APPENDER = "appender"
SETTINGS = {"NODE_TIMEOUT": 2, "REPAIR_DELAY": 1, "UPLOAD_LEASE": 5, "TRASH_DAYS": 0.0002, "SCRUB_RATE": "1G"}
PRESENT = ("live", "draining", "drained")
FAULTS_PER_ROUND = 20
WRITES_BEFORE_FAULTS = 20
OVERLAP_MAX = 3
GAP_S = (0.1, 1.2)
LASTING_S = (0.1, 5.0)  # On both sides of NODE_TIMEOUT and REPAIR_DELAY.
PATIENCE_S = 180


class Chaos:
    """The seed fixes the faults and their order. How they meet the users' work is up to the machine."""

    def __init__(self, site, seed, log):
        self.site = site
        self.record = Record()
        self.injected = Counter()
        self.files_checked = 0
        self._seed = seed
        self._rng = random.Random(seed)
        self._log = log

    def run(self, fault_count, seconds):
        deadline, shared = time.monotonic() + seconds, (self.site, self.record, self._seed)
        users = [Writer(name, *shared) for name in WRITERS] + [Reader(name, *shared) for name in READERS]
        users += [Operator("operator", *shared), appender := Appender(APPENDER, *shared)]
        try:
            while (left := fault_count - self.injected.total()) > 0 and time.monotonic() < deadline:
                with self._at_work(users):
                    self._round(min(left, FAULTS_PER_ROUND) - 1)  # The last is the one that `_heal` makes.
                # In this order: `fsck` has every node report afresh, which would sweep leaks away unseen.
                self._check_slots()
                self._heal()
                self._check_files(appender)
                if self.record.violations:
                    break
                self._log(
                    f"whole after {self.injected.total()} faults and {self.record.counts['writes']} writes"
                )
            else:
                self._clear_out()
        except (AssertionError, OSError) as error:
            self.record.violations.append(("stuck", str(error)))
        self.record.violations += [("crashed", text) for text in crashes(self.site)]

    @contextmanager
    def _at_work(self, users):
        stopping, counts = threading.Event(), self.record.counts
        threads = [threading.Thread(target=u.work, args=(stopping,), name=u.name, daemon=True) for u in users]
        enough = counts["writes"] + WRITES_BEFORE_FAULTS
        for thread in threads:
            thread.start()
        try:
            wait_until(lambda: counts["writes"] >= enough, "writes to succeed with no fault", PATIENCE_S)
            yield
        finally:
            stopping.set()
        self._wait_for_nothing(lambda: [one.name for one in threads if one.is_alive()], "the users to end")

    def _draw(self, rotten, busy):
        servers, everyone = [DAEMON, *NODES], [DAEMON, *NODES, *WRITERS, *READERS, APPENDER]
        menu = [
            (6, "kill -9", faults.kill, servers),
            (4, "SIGSTOP", faults.freeze, servers),
            (3, "partition", faults.unplug, [*servers, *everyone]),
            (2, "one-way partition", partial(faults.cut_one_way, others=everyone), servers),
            (4, "bit flips in data", faults.flip_data, [rotten]),
            (1, "bit flip in an index", faults.flip_index, [rotten]),
            (0.5, "disk pulled", faults.pull_disk, [rotten]),
        ]
        while True:
            _, kind, fault, targets = self._rng.choices(menu, [row[0] for row in menu])[0]
            if (target := self._rng.choice(targets)) not in busy:
                return kind, fault, target

    def _round(self, count):
        """Time is counted in planned seconds, so that a slow machine draws the same faults."""
        rng, rotten = self._rng, self._rng.choice(NODES)
        active, now_s, next_s = {}, 0.0, 0.0
        while count or active:
            ending = min(active, key=lambda target: active[target][0], default=None)
            starts = count and len(active) < OVERLAP_MAX and (not ending or next_s < active[ending][0])
            due_s = max(next_s if starts else active[ending][0], now_s)
            time.sleep(due_s - now_s)
            now_s = due_s
            if not starts:
                self._log(f"  {ending}: over")
                active.pop(ending)[1].close()
                continue
            kind, fault, target = self._draw(rotten, active)
            self._note(kind, target)
            active[target] = now_s + rng.uniform(*LASTING_S) * rng.random(), ExitStack()
            active[target][1].enter_context(fault(self.site, target, random.Random(rng.random())))
            count, next_s = count - 1, now_s + rng.uniform(*GAP_S)

    def _note(self, kind, target):
        self.injected[kind] += 1
        self._log(f"  {target}: {kind}")

    def _wait_for_nothing(self, complaints, what):
        def is_quiet():
            if found := complaints():
                time.sleep(0.3)
                raise OSError(f"{len(found)} are left, such as {found[:5]}")
            return True

        wait_until(is_quiet, what, PATIENCE_S)

    def _absent_nodes(self):
        nodes = self.site.fs.status().nodes
        return [(node.name, node.state, node.note) for node in nodes if node.state not in PRESENT]

    def _heal(self):
        self._note("bit flip in a table", DAEMON)
        faults.flip_table(self.site, random.Random(self._rng.random()))
        self._wait_for_nothing(lambda: self.site.fs.fsck(deep=True).problems, "a clean fsck")

    def _check_slots(self):
        def surplus():
            self.site.fs.empty_trash()
            return leaks(self.site)

        self._wait_for_nothing(self._absent_nodes, "every node to return")
        try:
            self._wait_for_nothing(surplus, "slots to be freed")
        except AssertionError:
            self.record.violations += [("leaked", text) for text in surplus()]

    def _check_files(self, appender):
        site, record = self.site, self.record
        self._wait_for_nothing(lambda: shortcomings(site), "every block to have its copies")
        found = {path for path, entry in site.fs.walk() if not entry.is_directory}
        self.files_checked = len(found)
        unknown = found - {history.path for history in record.histories} - {f"/{APPENDER}"}
        record.violations += [("wrong", f"nobody wrote {path}") for path in unknown]
        appender.check(site.fs)
        for history in record.histories:
            try:
                record.check(site.fs, history)
            except OSError as error:
                record.violations.append(("lost", str(error)))

    def _clear_out(self):
        for name in [*WRITERS, APPENDER]:
            self.site.fs.remove(f"/{name}", recursive=True, purge=True)
        self._check_slots()


def run_chaos(folder, seed, fault_count, seconds, log=lambda text: None):
    with Network() as network, network.host("admin").entered(), Site(folder, network, **SETTINGS) as site:
        chaos = Chaos(site.boot(nodes=len(NODES), size="1G"), seed, log)
        chaos.run(fault_count, seconds)
        return chaos
