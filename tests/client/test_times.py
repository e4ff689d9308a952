"""Modification times that the user chooses."""

import json
import os

import pytest

import yamafs
from tests.support.cluster import wait_until
from tests.support.inputs import MIB, noise, same
from yamafs.client.copy_in import PutOptions, put_paths

TIMES = [0, -1, 1_234_567_890_123_456_789, -(2**63), 2**63 - 1]


def test_a_time_is_set_on_files_and_directories_and_nothing_else_changes(common):
    fs = common.fs
    fs.mkdir("/d")
    fs.write_bytes("/d/f", b"x")
    for path in ("/", "/d", "/d/f"):
        for mtime_ns in TIMES:
            before = fs.stat(path)
            fs.set_mtime(path, mtime_ns)
            assert fs.stat(path) == before._replace(mtime_ns=mtime_ns)
    fs.set_mtime("/d", -(2**63))
    assert b"1677" in common.run("ls", "-l", "/").stdout


@pytest.mark.parametrize("mode", ["wb", "w"])
def test_a_writer_commits_with_the_time_that_it_was_given(common, mode):
    for mtime_ns in TIMES:
        with common.fs.open("/f", mode) as file:
            assert file.mtime_ns is None
            file.mtime_ns = mtime_ns
        assert common.fs.stat("/f").mtime_ns == mtime_ns
    with pytest.raises(ValueError, match="closed"):
        file.mtime_ns = 5


def test_a_batch_can_keep_the_times_of_its_sources(common, tmp_path):
    for seconds in (0, 77):
        (tmp_path / str(seconds)).write_text("x")
        os.utime(tmp_path / str(seconds), (seconds, seconds))
    put_paths(common.transport(), [(str(tmp_path), "/d")], PutOptions(recursive=True, keep_mtime=True))
    assert [entry.mtime_ns for entry in common.fs.scandir("/d")] == [0, 77 * 10**9]


def test_bad_times_and_paths_are_refused(common):
    with pytest.raises(FileNotFoundError):
        common.fs.set_mtime("/missing", 1)
    with pytest.raises(TypeError):
        common.fs.set_mtime("/", 1.5)
    with common.fs.open("/f", "wb") as file, pytest.raises(yamafs.Invalid, match="nanoseconds"):
        file.mtime_ns = 2**63
    assert common.fs.exists("/f")


def test_a_new_time_spares_readers_is_audited_and_survives_a_crash(cluster):
    fs, data = cluster.fs, noise(2 * MIB)
    fs.write_bytes("/f", data)
    version = fs.stat("/f").version
    with fs.open("/f") as file:
        fs.set_mtime("/f", 42)
        fs.set_mtime("/", 43)
        assert same(file.read(), data)
    audit = cluster.home / "logs/audit.log"
    lines = wait_until(lambda: [line for line in audit.read_text().splitlines() if "SetMtime" in line])
    assert json.loads(lines[0]).items() >= {"path": "/f", "mtime_ns": 42, "result": "ok"}.items()
    cluster.kill("daemon")
    cluster.start_daemon()
    assert (fs.stat("/f").mtime_ns, fs.stat("/").mtime_ns, fs.stat("/f").version) == (42, 43, version)
