"""Appending: all or nothing, one at a time, with the cuts that the whole file would get."""

import io
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import yamafs
from protocol.messages.transfer import BeginUpload, Commit, NewFile, StoredBlock
from tests.support.cluster import wait_until
from tests.support.inputs import MIB, binary_cuts, noise, readings, same, text_cuts


def append(fs, path, data, **options):
    with fs.open(path, "ab", **options) as file:
        file.write(data)
    return file.entry


def sizes(fs, path):
    return [block.size for block in fs.blocks(path)]


def places(block):
    return {(copy.node, copy.slot) for copy in block.copies}


@pytest.mark.parametrize(("make", "cuts"), [(readings, text_cuts), (noise, binary_cuts)])
def test_a_file_built_by_appends_is_cut_like_one_stored_whole(common, make, cuts):
    fs, data = common.fs, make(5 * MIB)
    ends = [0, 1, 1, 700, MIB - 1, MIB, MIB + 1, MIB + 90, 2 * MIB, 2 * MIB + 5, 5 * MIB - 3, 5 * MIB]
    for start, end in zip([0, *ends], ends, strict=False):
        entry = append(fs, "/f", data[start:end])
        assert entry == fs.stat("/f")
        assert sizes(fs, "/f") == cuts(data[:end])
        assert same(fs.read_bytes("/f", end // 2), data[end // 2 : end])
    assert same(fs.read_bytes("/f"), data)
    assert fs.usage().size == len(data)
    assert common.used_slots() == 2 * len(cuts(data))
    assert fs.fsck(deep=True).problems == []


def test_small_appends_share_a_block_and_never_write_to_its_slots(common):
    fs = common.fs
    fs.write_bytes("/log", b"first\n", copies=3)
    version = fs.stat("/log").version
    for number in range(20):
        (before,) = fs.blocks("/log")
        append(fs, "/log", b"%d\n" % number)
        (after,) = fs.blocks("/log")
        assert not places(before) & places(after)
    assert fs.read_bytes("/log").split() == [b"first", *(b"%d" % number for number in range(20))]
    assert (common.used_slots(), fs.stat("/log").version) == (3, version)


@pytest.mark.parametrize("full", [noise(MIB), b"x" * (MIB - 3) + b"\n"], ids=["binary", "text"])
def test_a_last_block_that_can_take_no_more_stays_where_it_is(common, full):
    common.fs.write_bytes("/f", full)
    before = common.fs.blocks("/f")
    append(common.fs, "/f", b"more\n")
    assert places(common.fs.blocks("/f")[0]) == places(before[0])
    assert same(common.fs.read_bytes("/f"), full + b"more\n")


def test_nothing_shows_before_the_close_and_nothing_stays_of_a_failure(common):
    fs = common.fs
    fs.write_bytes("/f", b"old\n")
    before = fs.info("/f")
    with fs.open("/f", "ab") as file:
        assert (file.tell(), file.mode) == (4, "ab")
        file.write(readings(14 * MIB))
        assert fs.info("/f") == before
        file.abort()
    append(fs, "/f", b"")
    assert (fs.info("/f"), common.used_slots()) == (before, 2)
    with fs.open("/f", "ab") as file:
        file.mtime_ns = 0
    assert fs.stat("/f") == before[0]._replace(mtime_ns=0)
    assert append(fs, "/f", b"new\n").mtime_ns > before[0].mtime_ns


@pytest.mark.parametrize("exists", [True, False])
def test_a_second_appender_is_refused_until_the_first_is_gone(common, exists):
    fs = common.fs
    if exists:
        fs.write_bytes("/f", b"")
    first = fs.open("/f", "ab")
    first.write(b"lost")
    with pytest.raises(yamafs.InUse, match="is appending to /f"):
        fs.open("/f", "ab")
    append(fs, "/other", b"x")
    del first

    def second():
        try:
            return append(fs, "/f", b"kept")
        except yamafs.InUse:
            return None

    wait_until(second)
    assert fs.read_bytes("/f") == b"kept"


def test_an_append_does_not_land_on_another_file(common):
    fs = common.fs
    meddlings = [
        lambda: fs.write_bytes("/f", b"theirs", overwrite=True),
        lambda: fs.rename("/f", "/moved"),
        lambda: fs.write_bytes("/f", b"created"),
        lambda: fs.remove("/f", purge=True),
    ]
    fs.write_bytes("/f", b"old")
    for meddle in meddlings:
        file = fs.open("/f", "ab")
        file.write(b"ours")
        meddle()
        before = list(fs.scandir("/"))
        with pytest.raises(yamafs.Stale, match="nothing was appended"):
            file.close()
        assert list(fs.scandir("/")) == before
    assert (fs.read_bytes("/moved"), common.used_slots()) == (b"theirs", 2)


@pytest.mark.parametrize(
    "more", [b"\0", b"x" * 2 * MIB, readings(2 * MIB) + b"\0"], ids=["nul", "long", "late"]
)
def test_text_becomes_binary_when_what_is_appended_is_no_text(common, more):
    fs, old = common.fs, readings(MIB + 500)
    fs.write_bytes("/f", old)
    assert append(fs, "/f", more).type == "binary"
    assert append(fs, "/f", b"end\n").type == "binary"
    assert same(fs.read_bytes("/f"), old + more + b"end\n")
    assert fs.read_bytes("/f", MIB - 1, 9) == old[MIB - 1 : MIB + 8]


def test_bad_appends_are_refused_and_change_nothing(common):
    fs = common.fs
    fs.write_bytes("/text", b"a\0\n", type="text")
    fs.write_bytes("/binary", b"\0")
    before = list(fs.scandir("/"))
    for path, data, options, error, words in [
        ("/text", b"x" * MIB * 2, {"type": "text"}, yamafs.Invalid, "longer than a block"),
        ("/text", b"x", {"type": "binary"}, yamafs.Invalid, "is text"),
        ("/binary", b"x", {"type": "text"}, yamafs.Invalid, "is binary"),
        ("/text", b"x", {"copies": 3}, yamafs.Invalid, "has 2 copies"),
        ("/", b"x", {}, IsADirectoryError, "directory"),
        ("/no/f", b"x", {}, FileNotFoundError, "/no"),
    ]:
        with pytest.raises(error, match=words):
            append(fs, path, data, **options)
    assert list(fs.scandir("/")) == before
    assert append(fs, "/text", b"b\n").type == "text"


def test_the_daemon_lets_no_append_shorten_a_file(common):
    common.fs.write_bytes("/f", b"\0long")
    with closing(common.transport().take()) as link:
        for files, appends in [
            ([NewFile("/f", "binary", 1, replaces_last=True)], True),
            ([NewFile("/f", "binary", 1), NewFile("/g", "binary", 0)], True),
            ([NewFile("/f", "text", 1)], True),
            ([NewFile("/g", "binary", 1, replaces_last=True)], False),
        ]:
            (stamp,) = link.call(BeginUpload([files[0].path], blocks=1, append=appends)).stamps
            with pytest.raises(yamafs.Invalid):
                link.call(Commit(files, [StoredBlock(stamp, 4, 0)]))
    assert (common.fs.read_bytes("/f"), common.used_slots()) == (b"\0long", 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_appended_text_has_one_byte_order_mark(common, encoding):
    for line in ("año\n", "más\n"):
        with common.fs.open("/f", "a", encoding=encoding) as file:
            file.write(line)
    assert common.fs.read_bytes("/f") == "año\nmás\n".encode(encoding)


def test_open_readers_keep_the_file_as_they_found_it(common):
    """The last line is unfinished, so the append moves it to another block."""
    fs, old = common.fs, readings(MIB + 1000) + b"y" * (MIB // 2)
    fs.write_bytes("/f", old)
    whole, end, pieces, ranged = (fs.open("/f") for _ in range(4))
    stream, version = fs.stream("/f"), fs.stat("/f").version
    first = bytes(next(stream))
    append(fs, "/f", b"y" * (MIB // 2 - 10) + b"\nmore\n")
    fs.write_bytes("/squatter", noise(3 * MIB))
    assert same(whole.read(), old)
    end.seek(-5, io.SEEK_END)
    assert (end.peek(), end.read1(), end.read1()) == (b"yyyyy", b"yyyyy", b"")
    assert same(b"".join(iter(pieces.read1, b"")), old)
    assert ranged.read_at(len(old) - 3, 50) == b"yyy"
    assert same(first + b"".join(stream), old)
    assert same(fs.read_bytes("/f", 0, len(old), version=version), old)


def test_readers_that_race_an_appender_see_whole_appends(common):
    fs, chance = common.fs, random.Random(0)
    parts = [readings(chance.randrange(100, 60_000), seed) + b"|\n" for seed in range(50)]
    data = b"".join(parts)
    append(fs, "/f", parts[0])
    with ThreadPoolExecutor(1) as pool:
        appending = pool.submit(lambda: [append(fs, "/f", part) for part in parts[1:]])
        while not appending.done():
            for found in (fs.read_bytes("/f"), b"".join(fs.read_via_daemon("/f"))):
                assert found.endswith(b"|\n")
                assert data.startswith(found)
    assert appending.result()[-1].size == len(data)


def test_appends_outlive_a_crash_of_everything(cluster):
    fs, data = cluster.fs, readings(2 * MIB)
    for start in range(0, len(data), 300_000):
        append(fs, "/f", data[start : start + 300_000])
    before = fs.stat("/f")
    unfinished = fs.open("/f", "ab")
    unfinished.write(readings(13 * MIB))
    nodes = [node.name for node in fs.status().nodes]
    cluster.kill("daemon", *nodes)
    unfinished.abort()
    cluster.start_daemon()
    for name in nodes:
        cluster.start_node(name)
    cluster.wait_for_state("stable")
    assert cluster.fs.stat("/f") == before
    append(cluster.fs, "/f", b"!")
    assert same(cluster.fs.read_bytes("/f"), data + b"!")
    assert cluster.used_slots() == 2 * len(text_cuts(data + b"!"))


def test_put_and_cpfrom_append_streams_files_and_trees(common, tmp_path):
    fs = common.fs
    for name in "ab":
        (tmp_path / name).write_text(f"{name}\n")
    fs.put(tmp_path, "/d", recursive=True, append=True)
    fs.put(io.BytesIO(b"stream\n"), "/d/a", append=True)
    fs.write_bytes("/d/a", b"bytes\n", append=True)
    common.run("cpfrom", "--append", "-", "/d/a", input=b"pipe\n")
    common.run("cpfrom", "--append", str(tmp_path / "a"), str(tmp_path / "b"), "/d")
    assert b"choose one" in common.run("cpfrom", "-f", "--append", "-", "/d/a", check=False).stderr
    with pytest.raises(yamafs.Invalid, match="choose one"):
        fs.write_bytes("/d/a", b"", append=True, overwrite=True)
    assert list(fs.read_many(["/d/a", "/d/b"])) == [b"a\nstream\nbytes\npipe\na\n", b"b\nb\n"]
