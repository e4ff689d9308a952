"""Faults of the active daemon and of etcd, one at a time under load, and how long each holds users up."""

import dataclasses
import itertools
import random
import threading
import time
from collections import Counter, defaultdict
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from benchmarks.chaos.history import Record
from benchmarks.chaos.site import crashes
from benchmarks.chaos.users import Appender, Newcomer, Reader, Writer
from benchmarks.chaos.watch import Watch
from protocol.errors import Stale, Unreachable
from protocol.settings import load_settings
from tests.support.cluster import wait_until
from tests.support.etcd import Etcd, EtcdCluster
from tests.support.healing import shortcomings
from yamafs import Client

PAUSE_MAX_S = 10.0
SUCCESSES_BETWEEN = 2  # The first may have been under way already.


class Pair(EtcdCluster):
    """Two daemons on loopback, with TLS as between machines."""

    def __init__(self, folder, etcd, **settings):
        super().__init__(folder, etcd, cables=True, TLS="on", **settings)

    def on_host(self, name):
        return nullcontext()


# Each fault lasts until users are served again.


@contextmanager
def _ousted(site, harm, cure):
    victim = site.active()
    harm(victim)
    wait_until(lambda: site.active() != victim, "the standby to take over")
    yield
    cure(victim)


def kill_daemon(site):
    return _ousted(site, site.kill, lambda name: site.start_daemon(name=name))


def freeze_daemon(site):
    return _ousted(site, site.freeze, site.thaw)


def cut_off_daemon(site):
    return _ousted(site, site.cut_off, site.reconnect)


def hand_over(site):
    return _ousted(site, lambda name: site.fs.failover(), lambda name: None)


@contextmanager
def kill_member(site):
    site.etcd.kill(member := site.etcd.leader())
    yield
    site.etcd.start(member)


@contextmanager
def freeze_member(site):
    site.etcd.freeze(member := site.etcd.leader())
    yield
    site.etcd.thaw(member)


@contextmanager
def lose_quorum(site):
    """Yields when the members were started again, since nobody can be served before."""
    site.etcd.kill(*(members := [member := site.etcd.leader(), (member + 1) % 3]))
    settings = dataclasses.replace(load_settings({"home": str(site.home)}), daemon_wait=0)

    def write_fails():
        with Client(settings) as fs:
            try:
                fs.write_bytes("/without-quorum", b"")
            except Unreachable as error:
                return "no daemon is active" in str(error) and "quorum" in str(error)
        raise AssertionError("a write was acknowledged without a quorum")

    wait_until(write_fails, "a write to fail for the lack of a quorum")
    started_s = time.monotonic()
    site.etcd.start(*members)
    yield started_s


FAULTS = {
    "kill -9 of the active daemon": kill_daemon,
    "SIGSTOP of the active daemon, then SIGCONT": freeze_daemon,
    "the active daemon cut off from etcd": cut_off_daemon,
    "kill -9 of etcd's leader": kill_member,
    "SIGSTOP of etcd's leader": freeze_member,
    "no quorum, from its members' restart": lose_quorum,
    "the command failover": hand_over,
}


class Failovers:
    """`pauses` has, for each fault, the longest time for which any user then finished nothing."""

    def __init__(self, site, seed, log=lambda text: None, rest_s=0.0):
        self.site = site
        self.record = Record()
        self.injected = Counter()
        self.pauses = defaultdict(list)
        self.files_checked = 0
        self.watch = Watch(site.home, site.addresses)
        self._log = log
        shared = (site, self.record, seed)
        self._appender = Appender("appender", *shared)
        self._users = [Writer("writer1", *shared), Writer("writer2", *shared), self._appender]
        self._users += [Reader("reader", *shared), Newcomer("newcomer", *shared)]
        for user in self._users:
            user.pause_s += rest_s

    @contextmanager
    def at_work(self):
        stopping = threading.Event()
        threads = [threading.Thread(target=user.work, args=(stopping,), daemon=True) for user in self._users]
        with self.watch:
            for thread in threads:
                thread.start()
            try:
                self._wait_for_users()
                yield self
            finally:
                stopping.set()
            for thread in threads:
                thread.join()

    def _wait_for_users(self):
        for user, before in [(user, len(user.served_s)) for user in self._users]:
            enough = before + SUCCESSES_BETWEEN
            wait_until(lambda: len(user.served_s) >= enough, f"{user.name} to be served")  # noqa: B023

    def inject(self, kind):
        started_s = time.monotonic()
        with FAULTS[kind](self.site) as later_s:
            started_s = later_s or started_s
            self._wait_for_users()
        for member in self.site.etcd.processes:
            wait_until(lambda: self.site.etcd.call("kv/range", member, key="AA=="), "etcd to be whole")  # noqa: B023
        self.site.wait_for_standbys()
        self._wait_for_users()
        pause_s = max(
            after - before
            for user in self._users
            for before, after in itertools.pairwise([started_s, *(s for s in user.served_s if s > started_s)])
        )
        self.injected[kind] += 1
        self.pauses[kind].append(pause_s)
        self._log(f"  {kind}: {pause_s:.1f} s")

    def check(self):
        """Add what is wrong by now to the record. The users may go on working."""
        record, fs = self.record, self.site.fs
        for history in list(record.histories):
            with suppress(Stale):  # Its writer has just replaced it, and the next check sees that.
                record.check(fs, history)
        self._appender.check(fs)
        record.violations += [("split", text) for text in self.watch.overlaps()]
        record.violations += [("crashed", text) for text in crashes(self.site)]

    def check_at_rest(self):
        site = self.site
        self.check()
        wait_until(lambda: not shortcomings(site), "every block to have its copies")
        self.record.violations += [("lost", str(problem)) for problem in site.fs.fsck(deep=True).problems]
        self.files_checked = site.fs.usage().files
        site.fs.empty_trash()
        wait_until(lambda: site.used_slots() == site.fs.usage().slots, "slots that no file has to be freed")


def run_failovers(folder, seed, fault_count, seconds, log):
    deadline_s, rng = time.monotonic() + seconds, random.Random(seed)
    with Etcd(Path(folder) / "etcd") as etcd, Pair(folder, etcd.wait_for_quorum()) as site:
        run = Failovers(site.boot(size="1G"), seed, log)
        try:
            with run.at_work():
                for kind in itertools.islice(itertools.cycle(FAULTS), fault_count):
                    time.sleep(rng.random())  # So that faults fall anywhere between two beats of the lease.
                    run.inject(kind)
                    if run.record.violations or time.monotonic() > deadline_s:
                        break
            run.check_at_rest()
        except (AssertionError, OSError) as error:
            run.record.violations.append(("stuck", str(error)))
    slow = {kind: max(pauses) for kind, pauses in run.pauses.items() if max(pauses) > PAUSE_MAX_S}
    run.record.violations += [("slow", f"{kind}: {pause_s:.1f} s") for kind, pause_s in slow.items()]
    return run
