"""An upload whose daemon goes away starts over by itself, if its bytes can be had again."""

import io
import os
import random
import subprocess

import pytest

from protocol.limits import MIB
from protocol.messages.transfer import Allocate, BeginUpload, Commit, Unstage
from tests.support.cluster import YAMAFS, environment, wait_until
from yamafs.adapters.fsspec import YamaFileSystem

KEPT_BYTES = 36 * MIB
LARGE = random.Random(0).randbytes(MIB + 1) * 40
LINES = b"".join(b"%d,high\n" % number for number in range(300_000))


class Pipe:
    """Can be read once. `halfway` is called when half of it has been."""

    def __init__(self, data, halfway=lambda: None):
        self._data, self._half, self._halfway = io.BytesIO(data), len(data) // 2, [halfway]

    def read(self, size):
        if self._halfway and self._data.tell() >= self._half:
            self._halfway.pop()()
        return self._data.read(size)


def nothing_is_left_over(site):
    slots = site.fs.usage().slots
    wait_until(lambda: site.used_slots() == slots, "the slots of the first try to be free")
    return not site.fs.fsck().problems


@pytest.mark.parametrize("loss", ["lose_answer", "lose_request"])
@pytest.mark.parametrize("step", [BeginUpload, Allocate, Commit])
def test_a_new_file_and_an_append_are_stored_once_whichever_step_is_lost(site, wire, fs, loss, step):
    for mode in ("xb", "ab"):
        getattr(wire, loss)(step)
        with fs.open("/log", mode) as file:
            file.write(LINES)
    assert (wire.breaks, fs.read_bytes("/log") == 2 * LINES, file.entry.size) == (2, True, 2 * len(LINES))
    assert nothing_is_left_over(site)


def test_an_append_that_was_committed_before_a_crash_is_not_repeated(site, wire, fs):
    fs.write_bytes("/log", b"one\n")
    wire.lose_answer(Commit, site.crash)
    with fs.open("/log", "ab") as file:
        file.write(b"two\n")
    assert fs.read_bytes("/log") == b"one\ntwo\n"


def test_an_append_that_is_overtaken_goes_after_the_other_or_fails_whole(site, wire, fs):
    def overtake():
        site.crash()
        site.fs.put(io.BytesIO(b"other\n"), "/log", append=True)

    fs.write_bytes("/log", b"one\n")
    wire.lose_request(Commit, overtake)
    fs.put(io.BytesIO(b"two\n"), "/log", append=True)
    wire.lose_request(Commit, overtake)
    with pytest.raises(ConnectionError, match="nothing of it is stored"):
        fs.put(Pipe(b"three\n"), "/log", append=True)
    assert fs.read_bytes("/log") == b"one\nother\ntwo\nother\n"


def test_a_pipe_that_fits_in_memory_outlives_a_crash(site):
    data = LARGE[:KEPT_BYTES]
    assert site.connect().put(Pipe(data, site.crash), "/piped").size == KEPT_BYTES
    assert site.fs.read_bytes("/piped") == data
    assert nothing_is_left_over(site)


def test_text_that_turns_out_binary_is_cut_anew_across_an_interruption(wire, fs):
    data = LINES + b"x" * 2 * MIB
    wire.lose_answer(Unstage)
    fs.put(Pipe(data), "/mixed")
    assert (wire.breaks, fs.stat("/mixed").type, fs.read_bytes("/mixed") == data) == (1, "binary", True)


@pytest.mark.parametrize("step", [Allocate, Unstage, Commit])
def test_a_coded_append_outlives_an_interruption(site, wire, tmp_path, step):
    site.fs.create_key(tmp_path / "key")
    fs, more = site.connect(address=wire.address, key_file=tmp_path / "key"), LINES + b"x" * 2 * MIB
    fs.write_bytes("/log", LINES, compress=True, encrypt=True)
    wire.lose_request(step)
    fs.put(Pipe(more), "/log", append=True)
    assert (wire.breaks, fs.read_bytes("/log") == LINES + more) == (1, True)


def test_a_longer_pipe_fails_and_stores_nothing(site, wire, fs):
    wire.lose_request(Commit)
    with pytest.raises(ConnectionError, match="nothing of it is stored"):
        fs.put(Pipe(LARGE), "/piped")
    assert (fs.listdir(), nothing_is_left_over(site)) == ([], True)


def test_a_long_stream_is_read_again_from_where_it_stood(wire, fs):
    source = io.BytesIO(b"header" + LARGE)
    source.seek(6)
    wire.lose_request(Commit)
    assert fs.put(source, "/long").size == len(LARGE)
    assert (wire.breaks, fs.read_bytes("/long") == LARGE) == (1, True)


@pytest.mark.parametrize("call", ["pipe", "pipe many", "write_text", "put", "cp"])
def test_fsspec_sends_again_what_it_was_given_whole(site, wire, fs, tmp_path, call):
    text = LINES * 12
    assert len(text) > KEPT_BYTES + MIB
    backend = YamaFileSystem(wire.address, home=site.home, skip_instance_cache=True)
    if call == "put":
        (tmp_path / "source").write_bytes(text)
    elif call == "cp":
        fs.write_bytes("/source", text)
    wire.lose_request(Commit)
    with backend.client:
        {
            "pipe": lambda: backend.pipe("/long", text),
            "pipe many": lambda: backend.pipe({"/long": text}),
            "write_text": lambda: backend.write_text("/long", text.decode()),
            "put": lambda: backend.put(str(tmp_path / "source"), "/long"),
            "cp": lambda: backend.cp("/source", "/long", copies=1),
        }[call]()
    assert (wire.breaks, fs.read_bytes("/long") == text) == (1, True)
    (tmp_path / "source").unlink(missing_ok=True)


def test_standard_input_that_is_a_file_is_read_again(site, wire, tmp_path):
    (source := tmp_path / "source").write_bytes(LARGE)
    wire.lose_request(Commit)
    with source.open("rb") as stdin:
        env = environment(site.home, FILESYSTEM=wire.address)
        subprocess.run([*YAMAFS, "cpfrom", "-", "/long"], stdin=stdin, env=env, check=True)
    assert (wire.breaks, site.fs.read_bytes("/long") == LARGE) == (1, True)
    source.unlink()


@pytest.mark.parametrize("when", ["sending", "publishing"])
def test_a_tree_of_local_files_is_read_again(site, wire, fs, tmp_path, when):
    contents = {"a": LARGE, "b": LINES, "c": LARGE}
    for name, data in contents.items():
        (tmp_path / name).write_bytes(data)
    crashes = [site.crash] * (when == "sending")

    def progress(done, total):
        if crashes and done > KEPT_BYTES + MIB:
            crashes.pop()()

    if when == "publishing":
        wire.lose_request(Commit)
    done = fs.put(tmp_path, "/tree", recursive=True, progress=progress)
    assert (done.files, done.size, crashes) == (3, sum(map(len, contents.values())), [])
    assert all(fs.read_bytes(f"/tree/{name}") == data for name, data in contents.items())
    assert nothing_is_left_over(site)
    for name in contents:
        os.unlink(tmp_path / name)
