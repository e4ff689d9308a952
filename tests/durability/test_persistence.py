"""The daemon's two lanes over the real store, on a disk that fills up, fails and loses power."""

import errno
import random
from concurrent.futures import Executor, Future

import pytest

from metadata.inspection import inspect_tables
from metadata.store import LocalStore
from protocol.errors import NoSpace
from tests.durability.cuts import SEEDS, Cuts
from tests.durability.history import FOLDER, Author, load, picture
from tests.support.fake_disk import SYNCS, WRITES, FakeDisk
from yamafs.daemon.ledger import Ledger, Time
from yamafs.daemon.persistence import Persistence


class Lane(Executor):
    def __init__(self):
        self.queue = []

    def submit(self, work):
        self.queue.append((work, future := Future()))
        return future

    def run(self):
        while self.queue:
            work, future = self.queue.pop(0)
            try:
                future.set_result(work())
            except OSError as error:
                future.set_exception(error)


class Daemon:
    """`pictures` has the state at each sequence number where a request ended."""

    def __init__(self, seed):
        self.disk, self.rng = FakeDisk(seed), random.Random(seed)
        store = self.store = LocalStore(self.disk, FOLDER)
        self.state = store.load()
        self.pictures = {0: picture(self.state)}
        self.ledger = Ledger(self.state, Time(0.0, 0), self.rng)
        self.author = Author(self.state, self.rng, self.ledger.commit)
        self.lanes = [Lane(), Lane()]
        self.persistence = Persistence(self.ledger, store, *self.lanes, lambda: None)
        self.complaints = []

    def turn(self, request=None, lanes=None):
        self.ledger.now_s += self.rng.choice((0.01, 0.6))
        self.persistence.collect()
        self.complaints += filter(None, (self.ledger.stuck, self.ledger.cramped))
        if request and not self.ledger.stuck:
            request()
        self.pictures[self.state.sequence] = picture(self.state)
        self.persistence.dispatch()
        for lane in lanes or self.lanes:
            lane.run()

    def work(self, turns):
        for _ in range(turns):
            request = self.rng.choice((self.author.something, None))
            self.turn(request, self.rng.sample(self.lanes, self.rng.randint(1, 2)))

    def rest(self):
        for _ in range(20):
            self.turn()

    def check(self, disk):
        state = load(disk)
        assert state.sequence >= self.ledger.durable
        assert picture(state) == self.pictures[state.sequence]

    def check_a_power_cut(self):
        disk = self.disk.clone(self.rng.random())
        disk.capacity_bytes = None
        disk.power_cut()
        self.check(disk)

    def check_recovered(self):
        self.rest()
        assert not self.ledger.stuck and not self.ledger.cramped and self.persistence.is_settled
        assert self.ledger.durable == self.state.sequence
        assert inspect_tables(self.disk, FOLDER) == []
        self.check_a_power_cut()
        self.disk.remove(f"{FOLDER}/journal")
        self.check(self.disk)  # The tables alone have it all.


@pytest.mark.parametrize("seed", SEEDS)
def test_what_the_daemon_counts_as_durable_survives_a_cut_at_any_sync(seed, record_property):
    daemon = Daemon(seed)
    cuts = Cuts(daemon.disk, seed, load, daemon.check)
    daemon.work(30)
    cuts.now()
    record_property("cuts", cuts.count)
    assert daemon.ledger.durable > 5


@pytest.mark.parametrize("seed", SEEDS[::2])
@pytest.mark.parametrize(
    ("number", "kinds"), [(errno.ENOSPC, WRITES), (errno.EIO, SYNCS)], ids=["full", "eio"]
)
def test_a_failure_from_any_write_or_sync_on_is_reported_loses_nothing_and_passes(number, kinds, seed):
    for skip in range(10_000):
        daemon = Daemon(seed)
        fault = daemon.disk.fail(number, kinds, skip=skip, times=1 + skip % 3)
        daemon.work(16)
        daemon.check_a_power_cut()
        if not fault.hits:
            break
        daemon.disk.heal()
        daemon.check_recovered()
        assert daemon.complaints
        for complaint in daemon.complaints:
            assert complaint.errno == number and "the daemon cannot write its" in str(complaint)
    assert skip > 10  # The workload did reach the disk.


def test_a_full_disk_is_found_while_the_journal_still_has_room_for_removals():
    daemon = Daemon(0)
    daemon.turn(daemon.author.format)
    daemon.rest()
    daemon.disk.capacity_bytes = daemon.disk.used_bytes()
    daemon.turn(daemon.author.add_files)
    daemon.rest()
    assert isinstance(daemon.ledger.cramped, NoSpace)
    daemon.turn(daemon.author.drop_files)
    daemon.rest()
    assert not daemon.ledger.stuck and daemon.ledger.durable == daemon.state.sequence
    daemon.check_a_power_cut()
    errand = daemon.persistence.between_checkpoints(lambda: "never")
    daemon.turn()
    assert isinstance(errand.exception(0), NoSpace)
    daemon.disk.capacity_bytes = None
    daemon.check_recovered()


@pytest.mark.parametrize("is_copying", [False, True])
def test_changes_pile_up_behind_slow_tables_but_not_behind_a_copy_of_them(is_copying, monkeypatch):
    monkeypatch.setattr("yamafs.daemon.persistence.TABLES_PER_CHECKPOINT", 1)
    daemon = Daemon(1)
    daemon.store.is_copying_tables = is_copying
    for _ in range(12):
        daemon.turn(daemon.author.something, daemon.lanes[:1])
    assert bool(len(daemon.state.dirty)) != is_copying
    daemon.store.is_copying_tables = False
    for _ in range(30):
        daemon.turn(daemon.author.something)
        daemon.check_a_power_cut()
    daemon.check_recovered()
