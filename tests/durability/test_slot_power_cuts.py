"""The real slot store, with the power cut before and after every sync."""

import errno

import pytest
from xxhash import xxh3_64_intdigest as checksum_of

from datanode.index import Entry
from datanode.store import SlotStore
from protocol.disk import Disk
from protocol.errors import Error, NoSpace, Stale
from protocol.limits import BLOCK_BYTES
from tests.durability.cuts import SEEDS, Cuts
from tests.durability.slots import DATA, SLOTS, Life, good_slots, open_store, put
from tests.support.fake_disk import SYNCS, WRITES, FakeDisk


def live_under_cuts(seed, ignores_sync=None):
    life = Life(FakeDisk(seed), seed)
    life.disk.ignores_sync = ignores_sync
    cuts = Cuts(life.disk, seed, open_store, life.check)
    life.start().work(120)
    cuts.now()
    return cuts.count


@pytest.mark.parametrize("seed", SEEDS)
def test_every_confirmed_copy_survives_and_still_refuses_late_orders(seed, record_property):
    record_property("cuts", live_under_cuts(seed))


@pytest.mark.parametrize("dropped", ["data.bin", "data.bin.index", "Nodo1", "nodes"])
def test_the_cuts_catch_a_dropped_sync(dropped):
    with pytest.raises(AssertionError, match="did harm"):
        live_under_cuts(0, lambda path: path.endswith(dropped))


def test_the_cuts_catch_a_write_with_no_stamp_check(monkeypatch):
    monkeypatch.setattr(SlotStore, "_check_order", lambda *_: None)
    with pytest.raises(pytest.fail.Exception, match=r"DID NOT RAISE.*Stale"):
        live_under_cuts(0)


def test_the_cuts_catch_a_free_with_no_stamp_check(monkeypatch):
    free = SlotStore.free

    def careless_free(store, slots, stamp):
        with monkeypatch.context() as patch:
            patch.setattr(store, "_entry", lambda slot: Entry())
            free(store, slots, stamp)

    monkeypatch.setattr(SlotStore, "free", careless_free)
    with pytest.raises((AssertionError, pytest.fail.Exception), match=r"did harm|DID NOT RAISE"):
        live_under_cuts(0)


def test_a_write_that_an_earlier_daemon_ordered_is_refused_after_a_power_cut():
    disk = FakeDisk()
    open_store(disk).join("cluster", 7)
    disk.power_cut(keep_chance=0)
    with pytest.raises(Stale):
        put(open_store(disk), 0, 6 << 32 | 99, b"late")


def test_a_power_cut_after_a_big_removal_condemns_none_of_the_copies_that_remain():
    disk = FakeDisk()
    store = open_store(disk, 64)
    for slot in range(64):
        put(store, slot, 1, b"block %d" % slot)
    store.free(range(63), 2)
    disk.sync(DATA)  # A file system commits holes within seconds, and may keep dirty pages for longer.
    disk.power_cut(keep_chance=0)
    assert good_slots(open_store(disk)) == {63}


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("failing", [0, 1], ids=["data", "index"])
def test_a_copy_whose_sync_failed_is_confirmed_later_only_if_it_is_durable(failing, restart, seed):
    disk = FakeDisk(seed)
    store = open_store(disk)
    disk.fail(errno.EIO, SYNCS, skip=failing, times=1)
    with pytest.raises(Error, match="cannot sync"):
        put(store, 3, 1, b"first")
    if restart:
        disk.kill()
        store = open_store(disk)
    expected = {3: b"first", 4: b"second"}
    try:
        store.confirm([(3, 1)])
    except Stale:
        del expected[3]
    put(store, 4, 2, b"second")
    disk.power_cut(keep_chance=0)
    store = open_store(disk)
    for slot, data in expected.items():
        assert store.read(slot, len(data), checksum_of(data), 2) == data


def test_a_sync_that_fails_while_the_file_grows_voids_the_writes_under_way():
    disk = FakeDisk()
    store = open_store(disk)
    store.write(0, 1, checksum_of(b"block"), b"block")
    disk.open(DATA).resize(2 * SLOTS * BLOCK_BYTES)
    disk.fail(errno.EIO, SYNCS, times=1)
    with pytest.raises(OSError, match="Input/output"):
        store.is_intact()
    with pytest.raises(Stale):
        store.confirm([(0, 1)])


def test_no_flipped_bit_makes_a_node_forget_whose_it_is():
    disk = FakeDisk()
    store = open_store(disk)
    store.join("cluster", 7)
    for offset in range(0, 1024, 16):
        twin = disk.clone()
        twin.flip_bit(f"{DATA}.index", offset)
        assert open_store(twin).label == store.label


@pytest.mark.parametrize("seed", SEEDS)
def test_no_room_at_any_write_loses_nothing_and_the_node_goes_on(seed):
    for skip in range(60):
        life = Life(FakeDisk(skip), seed)
        fault = life.disk.fail(errno.ENOSPC, WRITES | SYNCS, skip=skip, times=1)
        try:
            life.start()
        except NoSpace:
            life.start()
        while not fault.hits:
            try:
                life.work(1)
            except OSError as error:
                assert error.errno == errno.ENOSPC
                life.written = {}
        life.work(10)
        life.disk.power_cut()
        life.check(life.disk)


def test_a_full_sparse_file_refuses_a_write_and_takes_it_after_a_free():
    disk = FakeDisk()
    store = open_store(disk)
    put(store, 0, 1, b"a" * 20_000)
    put(store, 1, 1, b"kept")
    disk.capacity_bytes = disk.used_bytes() + 8192
    with pytest.raises(NoSpace, match=f"Nodo1 cannot write to {DATA}: No space left"):
        put(store, 2, 2, b"b" * 20_000)
    assert store.disk_free_bytes() == 0
    store.free([0], 3)
    put(store, 2, 4, b"b" * 20_000)
    disk.power_cut()
    assert good_slots(open_store(disk)) == {1, 2}


def test_requests_that_meet_a_closed_store_fail_with_our_errors(tmp_path):
    store = SlotStore(Disk(), f"{tmp_path}/data.bin", "Nodo1", SLOTS * BLOCK_BYTES)
    put(store, 0, 1, b"block")
    store.write(1, 1, checksum_of(b"block"), b"block")
    store.close()
    for request in (
        lambda: store.confirm([(1, 1)]),
        lambda: put(store, 2, 2, b"block"),
        lambda: store.read(0, 5, checksum_of(b"block"), 1),
    ):
        with pytest.raises(Error):
            request()
    store.free([0], 3)
    assert (tmp_path / "data.bin").read_bytes()[:5] == b"block"


def test_news_of_an_old_copy_casts_no_doubt_on_the_next_one_in_its_slot():
    store = open_store(FakeDisk(0))
    put(store, 0, 1, b"old")
    put(store, 1, 1, b"other")
    store.free([0], 2)
    store.write(0, 3, checksum_of(b"next"), b"next")
    assert [state.slot for state in store.take_changes(1)] == [1]
    store.confirm([(0, 3)])
    assert store.take_changes(9) == [(0, 4, checksum_of(b"next"), False)]
