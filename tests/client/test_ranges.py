"""A range costs only the blocks that it touches, and comes from one version of a file."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

import yamafs
from protocol.messages.transfer import Locate
from tests.support.inputs import MIB, noise, readings, same


@pytest.mark.parametrize("make", [noise, readings])
def test_a_range_maps_and_fetches_only_its_blocks(common, fetched, make):
    data, transport = make(3 * MIB + 17), common.transport()
    common.fs.write_bytes("/a", data)
    blocks = common.fs.blocks("/a")
    edges = sorted({0, 1, *(block.offset + block.size + step for block in blocks for step in (-1, 0, 1))})
    for start, end in [(start, end) for start in edges for end in edges if start <= end]:
        touched = [one.size for one in blocks if max(start, one.offset) < min(end, one.offset + one.size)]
        fetched.clear()
        assert same(common.fs.read_bytes("/a", start, end - start), data[start:end])
        assert sorted(fetched) == sorted(touched)
        if start < end:
            assert [
                one.size for one in transport.call(Locate(["/a"], start, length=end - start)).blocks
            ] == touched
    assert same(common.fs.read_bytes("/a", MIB + 5), data[MIB + 5 :])
    assert same(common.fs.read_bytes("/a", 5, 10**30), data[5:])
    assert common.fs.read_bytes("/a", 10**30, 1) == b""


def test_a_range_is_verified(cluster):
    data = noise(2 * MIB)
    cluster.fs.write_bytes("/a", data, copies=1)
    cluster.corrupt_copy("/a", block=1)
    assert cluster.fs.read_bytes("/a", 9, 9) == data[9:18]
    with pytest.raises(yamafs.Unavailable):
        cluster.fs.read_bytes("/a", MIB + 9, 9)


@pytest.mark.parametrize("length", [0, 2, None])
def test_a_version_is_that_file_or_stale(common, length):
    fs = common.fs
    fs.write_bytes("/a", b"first")
    version = fs.stat("/a").version
    assert fs.read_bytes("/a", 1, length, version=version) == b"irst"[:length]
    for change in (
        lambda: fs.write_bytes("/a", b"other", overwrite=True),
        lambda: fs.remove("/a"),
        lambda: fs.mkdir("/a"),
    ):
        change()
        with pytest.raises(yamafs.Stale):
            fs.read_bytes("/a", 1, length, version=version)
    with pytest.raises(yamafs.NotFound):
        fs.read_bytes("/b", 1, length)


@pytest.mark.parametrize("bad", [{"offset": -1}, {"length": -1}, {"version": -1}, {"version": 1 << 64}])
def test_a_bad_range_is_refused(common, bad):
    with pytest.raises(yamafs.Invalid):
        common.fs.read_bytes("/a", **bad)


def test_threads_read_at_once_and_leave_the_position(common, fetched):
    data, chance = readings(4 * MIB), random.Random(0)
    common.fs.write_bytes("/a", data)
    ranges = [(chance.randrange(len(data) + 99), chance.choice([0, 9, 70_000, 2 * MIB])) for _ in range(100)]
    with common.fs.open("/a") as file, ThreadPoolExecutor(4) as threads:
        assert [file.read_at(start, 10) for start in (50, 20)] == [data[50:60], data[20:30]]
        assert len(fetched) == 1
        for (start, length), found in zip(
            ranges, threads.map(lambda pair: file.read_at(*pair), ranges), strict=True
        ):
            assert same(found, data[start : start + length])
        assert file.tell() == 0
    with pytest.raises(ValueError, match="closed"):
        file.read_at(0, 1)


def test_many_files_are_read_in_order(common):
    contents = {"/big": noise(2 * MIB + 1), "/empty": b"", "/small": b"small"}
    for path, data in contents.items():
        common.fs.write_bytes(path, data)
    wanted = ["/small", "/big", "/empty", "/small"]
    assert same(list(common.fs.read_many(wanted)), [contents[path] for path in wanted])
    assert list(common.fs.read_many([])) == []
    contents = common.fs.read_many(["/big", "/small", "/missing"])
    assert [len(next(contents)), len(next(contents))] == [2 * MIB + 1, 5]
    with pytest.raises(yamafs.NotFound, match="/missing"):
        next(contents)
