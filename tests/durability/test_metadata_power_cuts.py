"""The real journal and checkpoint, with the power cut before and after every sync."""

import errno
import re

import pytest

from metadata import tables
from metadata.changes import CHANGE_TYPES
from metadata.inspection import inspect_tables
from tests.durability.cuts import SEEDS, Cuts
from tests.durability.history import FOLDER, History, load
from tests.support.fake_disk import CHANGES, SYNCS, Cut, FakeDisk


def under_cuts(seed, ignores_sync=None):
    def check(disk):
        """A restart finds an allowed state and sound tables, and what it does next is durable too."""
        after = History(disk, disk.rng.random()).start()
        if history.allowed:
            history.expect(after.state)
        assert not after.state.in_doubt
        assert inspect_tables(disk, FOLDER) == []
        after.work(1)
        disk.power_cut()
        after.expect(load(disk))

    history = History(FakeDisk(seed), seed)
    history.disk.ignores_sync = ignores_sync
    cuts = Cuts(history.disk, seed, load, check)
    return history.start(), cuts


def everyday_work(history):
    history.work_and_checkpoint(5)


def bulk_work(history):
    history.author.format()
    history.author.add_files(50)
    history.author.add_directories(tables.RECORDS_PER_GROWTH)
    history.checkpoint()


def formats(history):
    for _ in range(2):
        history.author.format()
        history.author.add_directories(2)
        history.author.add_files()
        history.author.set_rules()
        history.author.throw_away()
        history.checkpoint()


def every_change(history):
    author = history.author
    author.format()
    author.add_directories(2)
    author.add_files(8)
    author.change_nodes()
    author.throw_away()
    history.checkpoint()
    for action in (author.bring_back, author.set_copies, author.cut, author.move, author.change_nodes):
        action()
    author.set_rules()
    author.deduplicate()
    author.start_epoch()
    author.end_doubt()
    while len(history.kinds) < len(CHANGE_TYPES):
        author.something()
    history.checkpoint()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("workload", [everyday_work, formats, every_change])
def test_a_restart_finds_every_acknowledged_change_and_no_half_of_one(workload, seed, record_property):
    history, cuts = under_cuts(seed)
    workload(history)
    cuts.now()
    record_property("cuts", cuts.count)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_big_checkpoint_that_grows_the_directory_table_is_all_or_nothing(seed, record_property):
    history, cuts = under_cuts(seed)
    bulk_work(history)
    cuts.now()
    record_property("cuts", cuts.count)
    assert f"{FOLDER}/**" in cuts.synced
    assert len(history.disk.read(f"{FOLDER}/{tables.DIRECTORIES}")) == 200 * 264


def test_the_journal_is_trimmed_as_it_goes():
    history, seen = History(FakeDisk()).start(), set()
    for _ in range(20):
        history.work(3)
        seen.update(history.disk.names(f"{FOLDER}/{tables.JOURNAL}"))
        history.checkpoint()
        assert len(history.disk.names(f"{FOLDER}/{tables.JOURNAL}")) == 1
    assert len(seen) > 3


@pytest.mark.parametrize("seed", SEEDS)
def test_one_disk_survives_many_crashes_and_failed_syncs_in_a_row(seed):
    disk = FakeDisk(seed)
    history = History(disk, seed)
    for _ in range(60):
        allowed = history.allowed
        disk.cut_at(disk.rng.randint(1, 120), CHANGES)
        disk.fail(errno.EIO, SYNCS, skip=disk.rng.randrange(80), times=1)
        try:
            history.start()
            assert not allowed or history.allowed[0] in allowed
            history.work_and_checkpoint(100)
        except Cut:
            pass
        except OSError:
            assert disk.faults[0].hits
        disk.heal()
        disk.rng.choice((disk.kill, disk.power_cut))()
    history.expect(load(disk))


@pytest.mark.parametrize("seed", range(12))
def test_a_restart_does_not_build_on_a_record_whose_sync_failed(seed):
    history = History(FakeDisk(seed), seed).start()
    history.work(1)
    history.disk.fail(errno.EIO, SYNCS, times=1)
    history.author.start_epoch()
    with pytest.raises(OSError, match="Input/output"):
        history.append()
    history.disk.kill()
    history.start().work(2)
    history.disk.power_cut()
    history.expect(load(history.disk))


@pytest.mark.parametrize(
    ("dropped", "workload"),
    [
        (r"/journal/\d+", everyday_work),
        (r"/journal", everyday_work),
        (r"/checkpoint\.redo\.new", formats),
        (r"/metadata", formats),
        (r"/home", formats),
        (r"/cluster\.json", formats),
        (r"/directorios\.dat", formats),
        (r"/directorios\.ext", formats),
        (r"/archivos", formats),
        (r"/archivos/\d+", formats),
        (r"/archivos/\d+/.+", formats),
        (r"/trash-entries/.+", formats),
        (r"/bitmaps/.+", formats),
        (r"/\*\*", bulk_work),
    ],
)
def test_the_cuts_catch_a_dropped_sync(dropped, workload):
    with pytest.raises(AssertionError, match="did harm"):
        history, cuts = under_cuts(0, re.compile(f"{dropped}$").search)
        workload(history)
        cuts.now()
