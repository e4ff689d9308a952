"""A block is sent and stored once, and whatever happens to it meanwhile, the new file is whole."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from hashlib import sha256

import fsspec
import pytest

import yamafs
from protocol.coding import DEDUP, BlockCode
from protocol.limits import MIB
from protocol.messages.transfer import BeginUpload, Match, Stage, StoredBlock
from tests.support.cluster import wait_until
from tests.support.inputs import noise
from yamafs.client import attempt

CONTENT = noise(3 * MIB + 100)
WAVE = noise(13 * MIB)  # Enough that its first blocks are matched before the file is closed.


@pytest.fixture
def fs(common):
    common.fs.set_policy("/", dedup=True)
    return common.fs


@pytest.fixture
def sent(monkeypatch):
    """The size of every block that goes to a node."""
    sizes, send_wave = [], attempt.send_wave

    def counting(nodes, blocks, *rest):
        sizes.extend(len(block.data) for block in blocks)
        send_wave(nodes, blocks, *rest)

    monkeypatch.setattr(attempt, "send_wave", counting)
    return sizes


def assert_sound(cluster, slots):
    assert cluster.used_slots() == slots
    assert cluster.fs.fsck(deep=True).problems == []


def test_a_second_upload_sends_nothing_and_takes_no_slot(common, fs, sent):
    fs.write_bytes("/a", CONTENT)
    sent.clear()
    fs.write_bytes("/b", CONTENT)
    fs.write_bytes("/b", CONTENT, overwrite=True)
    assert sent == []
    assert_sound(common, 8)
    fs.remove("/a", purge=True)
    fs.write_bytes("/b", CONTENT[: 2 * MIB] + b"\0changed", overwrite=True)
    assert (sent, fs.read_bytes("/b")) == ([8], CONTENT[: 2 * MIB] + b"\0changed")
    assert_sound(common, 6)
    fs.remove("/b", purge=True)
    assert_sound(common, 0)


def test_repeats_within_one_upload_are_sent_once(common, fs, sent, tmp_path):
    fs.write_bytes("/zeros", bytes(30 * MIB))
    for number in range(2100):
        (tmp_path / str(number)).write_text(f"{number % 3}\n")
    fs.put(tmp_path, "/tree", recursive=True)
    assert fs.read_bytes("/zeros") == bytes(30 * MIB)
    assert list(fs.read_many(["/tree/0", "/tree/2099"])) == [b"0\n", b"2\n"]
    assert sent.count(MIB) == 1 and len(sent) <= 7  # A batch may set out before the last is published.
    assert_sound(common, 8)


def test_racing_uploads_of_the_same_keep_one(common, fs):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: fs.write_bytes(name, CONTENT), "abcd"))
    assert set(fs.read_many(list("abcd"))) == {CONTENT}
    assert_sound(common, 8)


def test_nobody_matches_or_learns_of_anothers_blocks(common, fs):
    token = fs.create_token("curious", "writer")
    fs.write_bytes("/a", b"a secret\n")
    fs.write_bytes("/log", b"")
    common.connect(token=token).write_bytes("/log", b"planted\n", append=True)
    digests = [sha256(text).digest() for text in (b"a secret\n", b"planted\n")]
    for whose, found in (token, [False, True]), (None, [True, False]):
        with closing(common.transport(whose).take()) as link:
            link.call(BeginUpload(["/b"], coding=DEDUP))
            assert list(link.call(Match(digests)).found) == found
    common.connect(token=token).write_bytes("/b", b"a secret\n")
    fs.revoke_token("curious")
    assert_sound(common, 6)


def test_a_block_that_was_not_matched_cannot_be_staged_unsent(common, fs):
    fs.write_bytes("/a", b"here\n")
    with closing(common.transport().take()) as link:
        link.call(BeginUpload(["/b"]))
        with pytest.raises(yamafs.Invalid, match="matched or staged"):
            link.call(Stage([StoredBlock(0, 5, 0)], [BlockCode(5, sha256(b"here\n").digest())]))
        with pytest.raises(yamafs.Invalid, match="SHA-256"):
            link.call(Match([b"short"]))


def test_a_match_has_at_least_the_copies_that_are_asked_for(common, fs):
    for name, copies, slots in ("/one", 1, 1), ("/three", 3, 4), ("/two", 2, 4):
        fs.write_bytes(name, b"same\n", copies=copies)
        assert common.used_slots() == slots
    fs.remove("/three", purge=True)
    wait_until(lambda: len(fs.blocks("/two")[0].copies) == 2, "the spare copy to go")
    assert fs.read_bytes("/two") == b"same\n"


def test_appends_compression_and_text_that_turns_binary(common, fs):
    lines = b"".join(b"line %d\n" % number for number in range(300_000))
    fs.set_policy("/", compress=True)
    fs.write_bytes("/a", lines)
    fs.set_policy("/", compress=False)
    slots = common.used_slots()
    fs.write_bytes("/b", lines[:1_500_000])
    fs.write_bytes("/b", lines[1_500_000:], append=True)
    assert_sound(common, slots)
    fs.write_bytes("/c", lines + b"x" * 2 * MIB)
    assert list(fs.read_many(["/a", "/b", "/c"])) == [lines, lines, lines + b"x" * 2 * MIB]
    assert_sound(common, slots + 2 * fs.stat("/c").blocks)


def test_matched_blocks_outlive_a_purge_and_follow_a_move(common, fs, sent):
    fs.write_bytes("/a", WAVE)
    with fs.open("/b", "wb") as file:
        file.write(WAVE)
        holders = {copy.node for copy in fs.blocks("/a")[0].copies}
        fs.add_copy("/a", 0, ({"Nodo1", "Nodo2", "Nodo3"} - holders).pop())
        fs.remove_copy("/a", 0, 0)
        fs.remove("/a", purge=True)
        fs.empty_trash()
        fs.write_bytes("/takes any free slots", bytes(reversed(CONTENT)))
    assert fs.read_bytes("/b") == WAVE
    assert sent.count(MIB) == 13 + 3 + 1  # Only the last block had not been matched yet.
    assert_sound(common, 26 + 8)


def test_an_abandoned_upload_lets_go_of_what_it_matched(common, fs):
    fs.write_bytes("/a", WAVE)
    file = fs.open("/b", "wb")
    file.write(WAVE)
    fs.remove("/a", purge=True)
    file.abort()
    assert_sound(common, 0)


def test_a_matched_block_that_is_lost_meanwhile_is_sent_after_all(common, fs):
    fs.write_bytes("/a", WAVE)
    with fs.open("/b", "wb") as file:
        file.write(WAVE)
        common.corrupt_copy("/a", 0, 0)
        common.corrupt_copy("/a", 0, 1)
        fs.fsck("/a", deep=True)
        wait_until(lambda: not fs.stat("/a").available, "both copies to be condemned")
    assert fs.read_bytes("/b") == WAVE
    fs.remove("/a", purge=True)
    assert_sound(common, 26)


def test_the_index_is_rebuilt_and_a_full_cluster_takes_what_it_has(make_cluster):
    cluster = make_cluster().boot(nodes=2, size="4M")
    cluster.fs.set_policy("/", dedup=True)
    cluster.fs.write_bytes("/first", CONTENT)
    for name, end in ("/journal", cluster.kill), ("/tables", cluster.stop):
        end("daemon")
        cluster.start_daemon()
        wait_until(lambda: (s := cluster.fs.status()).state == "stable" and not s.under_replicated)
        cluster.fs.write_bytes(name, CONTENT)
        assert cluster.fs.read_bytes(name) == CONTENT
        assert_sound(cluster, 8)


def test_commands_and_fsspec_take_the_option(common, tmp_path):
    (tmp_path / "f").write_bytes(CONTENT)
    script = f"""cpfrom --dedup {tmp_path}/f /a
        cpfrom --dedup --compress {tmp_path}/f /b
        sync --dedup {tmp_path} /c
        cpfrom --dedup --encrypt {tmp_path}/f /d"""
    (refusal,) = common.run("console", input=script.encode(), check=False).stderr.splitlines()
    assert b"never match" in refusal
    fs = fsspec.filesystem("yamafs", home=common.home)
    fs.pipe({"/d": CONTENT}, dedup=True)
    fs.pipe_file("/e", CONTENT, dedup=True)
    fs.put(str(tmp_path), "/f", recursive=True, dedup=True)
    assert common.fs.usage().files == 6
    assert_sound(common, 8)


def test_a_name_that_is_confined_anew_matches_nothing_from_before(common, fs):
    fs.mkdir(["/wages", "/public"])
    common.connect(token=fs.create_token("clerk", "writer")).write_bytes("/wages/a", b"a secret\n")
    fs.revoke_token("clerk")
    token = fs.create_token("clerk", "writer", trees="/public")
    common.connect(token=token).write_bytes("/public/a", b"their own\n")
    with closing(common.transport(token).take()) as link:
        link.call(BeginUpload(["/public/b"], coding=DEDUP))
        found = link.call(Match([sha256(text).digest() for text in (b"a secret\n", b"their own\n")])).found
    fs.revoke_token("clerk")
    assert list(found) == [False, True]


def test_a_block_is_still_matched_once_its_twin_is_gone(common, fs, sent):
    fs.write_bytes("/one", b"same\n", copies=1)
    fs.write_bytes("/two", b"same\n", copies=2)
    fs.remove("/two", purge=True)
    sent.clear()
    fs.write_bytes("/again", b"same\n", copies=1)
    assert (sent, common.used_slots()) == ([], 1)


def test_a_long_run_of_repeats_is_spread_over_several_blocks(common, fs, sent, monkeypatch):
    monkeypatch.setattr(attempt, "REPEATS_MAX", 2)
    for name in "/a", "/b":
        fs.write_bytes(name, bytes(5 * MIB))
    assert (len(sent), fs.read_bytes("/b")) == (3, bytes(5 * MIB))
    assert [block.users for block in fs.blocks("/a")] == [4, 4, 4, 4, 2]
    assert_sound(common, 6)


def test_info_counts_a_repeat_once_and_says_what_is_shared(common, fs):
    fs.write_bytes("/a", bytes(3 * MIB + 1))
    info = common.json("info", "/a")
    assert (info["slots"], info["disk_bytes"], info["shared"]) == (4, 2 * MIB + 2, 0)
    fs.write_bytes("/b", bytes(MIB))
    assert b"2 shared with other files" in common.run("info", "/a").stdout
