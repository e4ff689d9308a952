"""A coded file reads, grows and is cut exactly as a plain one."""

import pytest
import zstandard

import yamafs
from protocol.coding import COMPRESS, DEDUP, ENCRYPT, BlockCode
from protocol.messages.transfer import BeginUpload, Commit, NewFile, StoredBlock
from tests.support import tables
from tests.support.cluster import wait_until
from tests.support.inputs import MIB, binary_cuts, noise, readings, same, text_cuts
from tests.support.needs import sample_data
from yamafs.client.coding import Recipe
from yamafs.daemon.tasks import SLICE_ITEMS

BOTH = {"compress": True, "encrypt": True}
TEXT = readings(5 * MIB // 2)
each_coding = pytest.mark.parametrize("how", [{"compress": True}, {"encrypt": True}, BOTH], ids="+".join)


def sizes(fs, path):
    return [block.size for block in fs.blocks(path)]


@each_coding
def test_files_come_back_whole_and_by_range(fs, how, fetched):
    files = {
        "/empty": b"",
        "/one": b"x",
        "/full": noise(MIB),
        "/mixed": noise(MIB) + bytes(MIB + 1),
        "/text": TEXT,
    }
    for path, data in files.items():
        fs.write_bytes(path, data, **how)
    fs.write_bytes("/plain", b"plain")
    assert same(list(fs.read_many(["/plain", *files, "/plain"])), [b"plain", *files.values(), b"plain"])
    assert (sizes(fs, "/text"), sizes(fs, "/mixed")) == (text_cuts(TEXT), [MIB, MIB, 1])
    shrunk = [block.stored_size < block.size for block in fs.blocks("/mixed")]
    assert shrunk == [False, "compress" in how, False]
    assert fs.usage().size == 5 + sum(map(len, files.values()))
    second = fs.blocks("/text")[1]
    fetched.clear()
    assert fs.read_bytes("/text", second.offset + 5, 100) == TEXT[second.offset + 5 :][:100]
    assert fetched == [second.stored_size]
    with fs.open("/text") as file:
        for offset in (len(TEXT) - 3, second.offset - 7, 0, len(TEXT) + 1):
            file.seek(offset)
            assert file.read(20) == file.read_at(offset, 20) == TEXT[offset:][:20]


@each_coding
@pytest.mark.parametrize(
    ("data", "cuts"), [(TEXT, text_cuts), (noise(len(TEXT)), binary_cuts)], ids=["text", "binary"]
)
def test_appends_keep_the_coding_and_the_cuts(fs, how, data, cuts):
    fs.write_bytes("/log", b"", **how)
    done = 0
    for end in (10, 10, cuts(data)[0], MIB + 500, MIB + 501, len(data)):
        with fs.open("/log") as earlier:
            fs.write_bytes("/log", data[done:end], append=True)
            assert same(earlier.read(), data[:done])
        done = end
        entry, blocks = fs.info("/log")
        assert entry.stored_size == sum(block.stored_size for block in blocks)
    assert same(fs.read_bytes("/log"), data) and sizes(fs, "/log") == cuts(data)
    assert (entry.compressed, entry.encrypted) == ("compress" in how, "encrypt" in how)


def test_an_append_cannot_change_the_coding(fs):
    fs.write_bytes("/plain", b"a")
    fs.write_bytes("/secret", b"a", encrypt=True)
    with pytest.raises(yamafs.Invalid, match="/plain was stored without --encrypt"):
        fs.write_bytes("/plain", b"b", append=True, encrypt=True)
    with pytest.raises(yamafs.Invalid, match="/secret was stored with --encrypt"):
        fs.write_bytes("/secret", b"b", append=True, encrypt=False)
    assert list(fs.read_many(["/plain", "/secret"])) == [b"a", b"a"]


@each_coding
@pytest.mark.parametrize("stored", [0, MIB + 100])
def test_text_that_turns_out_binary_is_coded_again(fs, how, stored):
    data = TEXT * 3 + b"\0 and more"
    fs.write_bytes("/late", data[:stored], **how)
    fs.write_bytes("/late", data[stored:], append=True)
    assert fs.stat("/late").type == "binary" and same(fs.read_bytes("/late"), data)


def test_a_file_of_several_pages_and_drafts(fs, monkeypatch):
    monkeypatch.setattr("yamafs.client.cutting.BLOCK_BYTES", 64)
    data = b"".join(b"%060d\n" % number for number in range(SLICE_ITEMS + 9))
    fs.write_bytes("/long", data, copies=1, **BOTH)
    fs.write_bytes("/long", data, append=True)
    entry = fs.stat("/long")
    assert entry.blocks > 2 * SLICE_ITEMS and entry.stored_size < entry.size == 2 * len(data)
    assert same(fs.read_bytes("/long"), 2 * data) and fs.read_bytes("/long", len(data) - 3, 6) == b"56\n000"
    fs.copy("/long", "/copy")
    assert same(fs.read_bytes("/copy"), 2 * data) and fs.stat("/copy").saved == entry.saved


def test_trees_and_sync(common, key, tmp_path):
    files = {"a.csv": TEXT, "deep/empty": b"", "deep/b": noise(100), "deep/late": TEXT + b"\0"}
    (tmp_path / "in/deep").mkdir(parents=True)
    for name, data in files.items():
        (tmp_path / "in" / name).write_bytes(data)
    common.run("cpfrom", "-r", "--compress", "--encrypt", tmp_path / "in", "/", KEY_FILE=key)
    common.run("sync", "--compress", "--encrypt", tmp_path / "in", "/synced", KEY_FILE=key)
    assert {entry.coding for _, entry in common.fs.walk() if not entry.is_directory} == {COMPRESS | ENCRYPT}
    common.run("sync", "yamafs:/", tmp_path / "out", KEY_FILE=key)
    assert same(tables.snapshot(tmp_path / "out/in"), files) and same(
        tables.snapshot(tmp_path / "out/synced"), files
    )


def test_info_and_df_tell_size_slots_and_real_bytes_apart(common):
    common.fs.write_bytes("/zeros", bytes(3 * MIB), compress=True)
    info = common.json("info", "/zeros")
    assert (info["size"], info["slots"], info["coding"]) == (3 * MIB, 6, ["compress"])
    assert info["disk_bytes"] == 2 * info["stored_size"] < 1000
    assert b"6 slots, holding" in (shown := common.run("info", "/zeros").stdout) and b"STORED" in shown
    wait_until(lambda: 0 < sum(node.disk_used_bytes for node in common.fs.status().nodes) < MIB, "heartbeats")
    assert b"ON DISK" in common.run("df").stdout


def test_wban_takes_under_a_quarter_of_its_disk_space(cluster):
    data = sample_data("WBAN.csv")
    cluster.run("cpfrom", "--compress", "-", "/WBAN.csv", input=data)
    on_disk = sum(cluster.data_file(f"Nodo{number}").stat().st_blocks * 512 for number in (1, 2, 3))
    assert on_disk < 2 * len(data) / 4
    assert same(cluster.fs.read_bytes("/WBAN.csv"), data) and sizes(cluster.fs, "/WBAN.csv") == text_cuts(
        data
    )


def test_a_frame_gives_no_more_than_its_block_s_size():
    frame, bomb = zstandard.compress(bytes(1000)), zstandard.compress(bytes(64 * MIB))
    unsized = zstandard.ZstdCompressor(write_content_size=False).compress(bytes(64 * MIB))
    for data, size in [
        (bomb, MIB),
        (bomb, 64 * MIB),
        (unsized, MIB),
        (frame, 1001),
        (frame[:-1], 1000),
        (frame * 2, 1000),
        (b"junk", 9),
    ]:
        with pytest.raises(yamafs.Corrupt):
            Recipe(BlockCode(size), 0, b"", None).decode(data)


@pytest.mark.parametrize(
    ("coding", "codes", "wrapped", "words"),
    [
        (0, [BlockCode(4)], b"", "no other block has one"),
        (COMPRESS, [], b"", "needs a code"),
        (COMPRESS, [BlockCode(3)], b"", "does not fit"),
        (COMPRESS, [BlockCode(MIB + 1)], b"", "does not fit"),
        (ENCRYPT, [BlockCode(4, bytes(27))], bytes(100), "does not fit"),
        (ENCRYPT, [BlockCode(4, bytes(28))], b"", "wrapped key"),
        (ENCRYPT | DEDUP, [], b"", "key of its own"),
        (64, [], b"", "no coding"),
    ],
)
def test_the_daemon_refuses_codes_that_do_not_fit(common, coding, codes, wrapped, words):
    with common.transport().daemon() as link, pytest.raises(yamafs.Invalid, match=words):
        stamp = link.call(BeginUpload(["/a"], blocks=1, coding=coding)).stamps[0]
        link.call(Commit([NewFile("/a", "binary", 1, key=wrapped)], [StoredBlock(stamp, 4, 0)], codes))
    assert common.fs.listdir() == []
