"""`sync` copies what differs and nothing else, in both directions."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import yamafs
from protocol.limits import MIB
from tests.support.cluster import environment
from yamafs.client import copy_in
from yamafs.client.copy_out import LocalFile

THEN_NS = 1_600_000_000_123_456_789


@pytest.fixture
def tree(tmp_path):
    top = tmp_path / "tree"
    (top / "deep" / "empty").mkdir(parents=True)
    (top / "año 1.csv").write_bytes(b"a,b\n1,2\n")
    (top / "deep" / "big").write_bytes(os.urandom(2 * MIB + 1))
    (top / "deep" / "nothing").touch()
    for number, path in enumerate([top, *top.rglob("*")]):
        os.utime(path, ns=(0, THEN_NS + number))
    os.utime(top / "deep" / "nothing", ns=(0, 0))
    return top


def picture(top):
    return {
        path.relative_to(top): (path.is_file() and path.read_bytes(), path.stat().st_mtime_ns)
        for path in [top, *top.rglob("*")]
    }


def versions(fs):
    return {path: entry.version for path, entry in fs.walk("/") if not entry.is_directory}


def test_a_tree_comes_back_with_its_times_and_a_second_run_copies_nothing(common, tree, tmp_path):
    fs, out = common.fs, tmp_path / "new" / "out"
    assert len(fs.sync(tree, "/a/b", copies=3).copied) == 3
    assert fs.stat("/a/b/deep/big").copies == 3
    assert fs.sync("yamafs:/a/b", out).size == 2 * MIB + 9
    assert picture(out) == picture(tree)

    before, inode = versions(fs), (out / "deep" / "big").stat().st_ino
    for source, target in [(tree, "/a/b"), (out, "yamafs:/a/b/"), ("yamafs:/a/b", out)]:
        assert fs.sync(source, target) == yamafs.Synced(unchanged=3)
    assert (versions(fs), (out / "deep" / "big").stat().st_ino) == (before, inode)


def test_only_what_changed_is_copied_and_nothing_is_removed(common, tree, tmp_path):
    fs, out = common.fs, tmp_path / "out"
    fs.sync(tree, "/t")
    fs.sync("yamafs:/t", out)
    (tree / "año 1.csv").write_bytes(b"a,b\n3,4\n")  # The same size.
    (tree / "deep" / "nothing").write_bytes(b"something")
    os.utime(tree / "deep" / "nothing", ns=(0, 0))  # The same time.
    (tree / "deep" / "empty").rmdir()
    (tree / "new").write_bytes(b"new")
    changed = ["año 1.csv", "deep/nothing", "new"]
    assert fs.sync(tree, "/t") == yamafs.Synced([f"/t/{name}" for name in changed], [], 20, 1)
    assert fs.sync("yamafs:/t", out) == yamafs.Synced([f"{out}/{name}" for name in changed], [], 20, 1)
    assert picture(out).items() > picture(tree).items()
    assert (out / "deep" / "empty").is_dir()


@pytest.mark.parametrize("way", ["in", "out"])
def test_an_interrupted_copy_resumes(common, tmp_path, monkeypatch, way):
    fs, top, out = common.fs, tmp_path / "tree", tmp_path / "out"
    top.mkdir()
    for number in range(8):
        (top / f"f{number}").write_bytes(os.urandom(1000))
    monkeypatch.setattr(copy_in, "BATCH_BYTES", 2000)
    if way == "out":
        fs.sync(top, "/t")
    sides = (top, "/t") if way == "in" else ("yamafs:/t", out)

    def interrupt(done, _total):
        if done > 4000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fs.sync(*sides, progress=interrupt)
    resumed = fs.sync(*sides)
    assert (resumed.unchanged, len(resumed.copied)) == (4, 4)
    fs.sync("yamafs:/t", out)
    assert picture(out) == picture(top)


def test_the_draft_of_a_killed_copy_is_cleared_and_a_living_one_is_not(common, tree, tmp_path):
    fs, out = common.fs, tmp_path / "out"
    fs.sync(tree, "/t")
    script = f"""
import os, yamafs
yamafs.connect().sync("yamafs:/t", {str(out)!r}, progress=lambda done, _: done > 100 and os._exit(9))
"""
    assert subprocess.run([sys.executable, "-c", script], env=environment(common.home)).returncode == 9
    assert len(list(out.rglob("*.part"))) == 1
    with LocalFile(str(out / "other"), overwrite=False) as living:
        assert fs.sync("yamafs:/t", out).unchanged == 1
        living.publish()
    assert picture(out).keys() - picture(tree).keys() == {Path("other")}


def test_a_single_file_goes_into_a_directory_or_takes_the_name(common, tree, tmp_path):
    fs, file = common.fs, tree / "año 1.csv"
    assert fs.sync(file, "/d/").copied == ["/d/año 1.csv"]
    assert fs.sync(file, "/d").unchanged == 1
    assert fs.sync(file, "/d/other").copied == ["/d/other"]
    assert fs.sync("yamafs:/d/other", tmp_path).copied == [f"{tmp_path}/other"]
    assert (tmp_path / "other").stat().st_mtime_ns == file.stat().st_mtime_ns


def test_a_clash_is_found_before_anything_is_copied(common, tree, tmp_path):
    fs = common.fs
    fs.mkdir("/t/deep/nothing", parents=True)
    with pytest.raises(IsADirectoryError, match="/t/deep/nothing"):
        fs.sync(tree, "/t")
    assert versions(fs) == {}

    fs.sync(tree, "/u")
    (out := tmp_path / "out").mkdir()
    (out / "deep").write_bytes(b"mine")
    with pytest.raises(NotADirectoryError, match="deep"):
        fs.sync("yamafs:/u", out)
    assert os.listdir(out) == ["deep"]


def test_the_command_previews_reports_and_explains_a_missing_prefix(common, tree, tmp_path):
    preview = common.run("sync", "-n", tree, "/t").stdout.decode().splitlines()
    assert preview[:2] == ["/t/", "/t/año 1.csv"]
    assert preview[-1] == "would copy 3 files, 2.0 MiB; 0 unchanged"
    assert not common.fs.exists("/t")

    script = f"sync {tree} t\ncd t\nsync yamafs:deep {tmp_path}/out\n"
    assert common.run("console", input=script.encode()).stdout == b""
    assert picture(tmp_path / "out") == picture(tree / "deep")
    assert common.json("sync", tree, "/t") == {"copied": [], "directories": [], "size": 0, "unchanged": 3}

    result = common.run("sync", "/t/deep", tmp_path / "out", check=False)
    assert result.returncode == 1
    assert b"write yamafs:/t/deep" in result.stderr
    with pytest.raises(yamafs.Invalid, match="both sides"):
        common.fs.sync("yamafs:/t", "yamafs:/u")


def test_a_url_with_an_address_is_not_taken_for_a_path(common, tree):
    with pytest.raises(yamafs.Invalid, match="names the daemon"):
        common.fs.sync(tree, "yamafs://127.0.0.1:1/t")
    common.fs.sync(tree, "yamafs:///t")
    assert common.fs.listdir("/") == ["t"]
