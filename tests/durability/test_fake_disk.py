"""The proofs in this folder are only as good as the disk that they run on."""

import errno
import random

import pytest

from protocol.disk import Disk
from tests.support.fake_disk import SYNCS, Cut, FakeDisk


def disk_with_file(seed=0):
    disk = FakeDisk(seed)
    disk.replace("/file", b"a" * 30)
    return disk, disk.open("/file")


def test_it_reads_like_a_real_disk(tmp_path):
    rng = random.Random(0)
    files = [Disk().open(f"{tmp_path}/file", create=True), FakeDisk().open("/file", create=True)]
    for _ in range(500):
        offset, size = rng.randrange(20_000), rng.randrange(1, 9_000)
        method, *arguments = rng.choice(
            [("write", offset, rng.randbytes(size)), ("resize", offset), ("punch", offset, size)]
        )
        for file in files:
            getattr(file, method)(*arguments)
        start = rng.randrange(20_000)
        real, fake = ((file.size(), file.read(start, size), file.read(0, 40_000)) for file in files)
        assert fake == real
    files[0].close()


def test_a_power_cut_keeps_drops_or_garbles_only_what_was_not_synced():
    outcomes = set()
    for seed in range(60):
        disk, file = disk_with_file(seed)
        file.write(10, b"b" * 10)
        disk.power_cut()
        data = disk.read("/file")
        assert data[:10] == data[20:] == b"a" * 10
        outcomes.add(data[10:20])
    assert outcomes > {b"a" * 10, b"b" * 10}


def test_a_name_is_durable_only_once_its_folder_is_synced():
    disk = FakeDisk()
    disk.write("/kept", b"1")
    disk.sync("/")
    disk.write("/lost", b"2")
    disk.sync("/lost")
    disk.power_cut(keep_chance=0)
    assert (disk.names("/"), disk.read("/kept")) == (["kept"], b"")


def test_a_kill_keeps_the_cache_unsynced_and_frees_the_locks():
    disk, file = disk_with_file()
    assert file.lock() and not disk.open("/file").lock()
    file.write(0, b"b")
    disk.kill()
    assert disk.open("/file").lock() and disk.read("/file")[:1] == b"b"
    with pytest.raises(Cut):
        file.sync()
    disk.power_cut(keep_chance=0)
    assert disk.read("/file")[:1] == b"a"


def test_nothing_reaches_the_disk_after_a_cut():
    disk, file = disk_with_file()
    disk.cut_at(2)
    file.sync()
    for operation in (file.sync, lambda: disk.remove("/file")):
        with pytest.raises(Cut):
            operation()
    disk.kill()
    assert disk.exists("/file")


def test_a_failed_sync_may_lose_data_that_the_next_sync_does_not_mention():
    outcomes = set()
    for seed in range(20):
        disk, file = disk_with_file(seed)
        file.write(0, b"b")
        disk.fail(errno.EIO, SYNCS, times=1)
        with pytest.raises(OSError, match="Input/output"):
            file.sync()
        file.sync()
        disk.power_cut()
        outcomes.add(disk.read("/file")[:1])
    assert outcomes == {b"a", b"b"}


def test_a_full_disk_takes_overwrites_and_has_room_again_after_a_punch():
    disk, file = disk_with_file()
    disk.capacity_bytes = disk.used_bytes()
    file.write(0, b"b")
    with pytest.raises(OSError, match="No space"):
        file.write(1 << 20, b"b")
    file.punch(0, 1 << 20)
    file.write(1 << 20, b"b")
    assert file.read(1 << 20, 9) == b"b"
