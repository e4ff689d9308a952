"""Snapshots on real processes."""

import errno
import io

import pytest

import yamafs
from tests.support.healing import fsck, read_all, refusal, store_many


@pytest.fixture
def fs(common):
    """/d has the snapshot `s`, and has changed since."""
    fs = common.fs
    fs.mkdir("/d/sub", parents=True)
    fs.write_bytes("/d/a", b"old\n")
    fs.write_bytes("/d/sub/b", b"gone\n")
    fs.set_mtime("/d/a", 12345)
    fs.create_snapshot("/d", "s")
    fs.write_bytes("/d/a", b"more\n", append=True)
    fs.remove("/d/sub", recursive=True, purge=True)
    fs.write_bytes("/d/new", b"new\n")
    return fs


def contents(cluster, top):
    return {path[len(top) :]: data for path, data in read_all(cluster, top).items()}


THEN, NOW = {"/a": b"old\n", "/sub/b": b"gone\n"}, {"/a": b"old\nmore\n", "/new": b"new\n"}


def test_a_snapshot_of_ten_thousand_files_takes_no_slot(make_cluster):
    cluster = make_cluster().boot(nodes=2, size="10G")
    files = store_many(cluster, "/many", 10_000)
    assert cluster.used_slots() == 20_000
    assert cluster.fs.create_snapshot("/many", "s").files == 10_000
    assert cluster.used_slots() == 20_000
    cluster.fs.restore_snapshot("/many", "s")
    cluster.fs.empty_trash()
    kept = (path.replace("/many", "/many/.snapshot/s") for path in files)
    assert (list(cluster.fs.read_many(kept)), cluster.used_slots()) == (list(files.values()), 20_000)


def test_it_keeps_what_was_there_and_is_hidden(common, fs, tmp_path):
    assert contents(common, "/d/.snapshot/s") == THEN
    assert fs.stat("/d/.snapshot/s/a").mtime_ns == 12345
    assert (fs.listdir("/d"), fs.listdir("/d/.snapshot")) == (["a", "new"], ["s"])
    assert (fs.usage("/").files, fs.status().files, fs.stat("/d/.snapshot").name) == (2, 2, ".snapshot")
    fs.copy("/d", "/e", recursive=True)
    fs.create_snapshot("/", "all")
    assert not fs.exists("/e/.snapshot") and not fs.exists("/.snapshot/all/d/.snapshot")
    fs.get("/d", tmp_path / "d", recursive=True)
    assert sorted(path.name for path in (tmp_path / "d").iterdir()) == ["a", "new"]
    assert fsck(common, "/d")["files"] == 4


def test_it_is_read_by_the_console_and_through_the_daemon(common, fs):
    assert common.run("console", input=b"cd /d/.snapshot/s\ncat a\n").stdout == b"old\n"
    assert b"".join(fs.read_via_daemon("/d/.snapshot/s/a")) == b"old\n"


def test_every_kind_of_write_is_refused(common, fs):
    file = "/d/.snapshot/s/a"
    for write in [
        lambda: fs.write_bytes(file, b"x", overwrite=True),
        lambda: fs.write_bytes(file, b"x", append=True),
        lambda: fs.write_bytes("/.snapshot", b"x"),
        lambda: fs.put(io.BytesIO(b"x"), "/d/.snapshot/s/new"),
        lambda: fs.store_via_daemon(io.BytesIO(b"x"), "/d/.snapshot/s/new"),
        lambda: fs.mkdir("/d/.snapshot/t"),
        lambda: fs.mkdir("/e/.snapshot/t", parents=True),
        lambda: fs.rename(file, "/x"),
        lambda: fs.rename("/d/new", "/d/.snapshot/s/new"),
        lambda: fs.copy("/d/new", "/d/.snapshot/s/new"),
        lambda: fs.remove(file),
        lambda: fs.remove("/d/.snapshot", recursive=True),
        lambda: fs.restore("/d/sub", "/d/.snapshot/s/x"),
        lambda: fs.set_mtime(file, 1),
        lambda: fs.set_copies(file, 3),
        lambda: fs.add_copy(file, 0, "Nodo1"),
        lambda: fs.remove_copy(file, 0, 0),
        lambda: fs.set_quota("/d/.snapshot/s", size=1),
        lambda: fs.create_snapshot("/d/.snapshot/s", "t"),
    ]:
        with pytest.raises(yamafs.ReadOnly) as caught:
            write()
        assert caught.value.errno == errno.EROFS
    assert contents(common, "/d/.snapshot/s") == THEN
    fs.write_bytes("/d/.snapshots", b"only the very name is taken")


def test_a_restore_loses_nothing_and_keeps_snapshots_and_quotas(common, fs):
    fs.set_quota("/d", files=5)
    common.run("snapshot", "restore", "/d", "s")
    assert contents(common, "/d") == contents(common, "/d/.snapshot/s") == THEN
    assert [(quota.path, quota.files_limit) for quota in fs.list_quotas()] == [("/d", 5)]
    fs.restore("/d", "/before")
    assert contents(common, "/before") == NOW and fs.list_snapshots("/before") == []


def test_a_restore_past_a_quota_changes_nothing(common, fs):
    fs.remove("/d/new", purge=True)
    fs.set_quota("/d", files=1)
    with pytest.raises(yamafs.QuotaExceeded):
        fs.restore_snapshot("/d", "s")
    assert (fs.listdir("/d"), list(fs.list_trash())) == (["a"], [])


def test_the_root_is_restored_with_the_snapshots_below_it(common, fs):
    fs.create_snapshot("/", "all")
    fs.set_quota("/", files=50)
    fs.write_bytes("/later", b"late")
    fs.mkdir("/other")
    fs.create_snapshot("/other", "o")
    with pytest.raises(yamafs.NotEmpty, match="would remove /other, which has snapshots"):
        fs.restore_snapshot("/", "all")
    fs.remove_snapshot("/other", "o", purge=True)
    fs.restore_snapshot("/", "all")
    assert (fs.listdir("/"), contents(common, "/d"), contents(common, "/d/.snapshot/s")) == (["d"], NOW, THEN)
    assert [quota.path for quota in fs.list_quotas()] == ["/"]
    fs.restore("/later")
    assert fsck(common)["ok"]


def test_snapshots_follow_their_directory_and_keep_it_from_removal(common, fs):
    fs.mkdir("/top")
    fs.rename("/d", "/top/e")
    assert contents(common, "/top/e/.snapshot/s") == THEN
    assert "/top/e has snapshots" in refusal(common, "rm", "-r", "/top")
    common.run("snapshot", "rm", "/top/e", "s")
    fs.remove("/top", recursive=True, purge=True)
    fs.restore("/top/e/.snapshot/s", "/back")
    assert contents(common, "/back") == THEN and common.used_slots() == 4


def test_listing_and_bad_names(common, fs):
    common.run("snapshot", "create", "/d", "año 2")
    listed = common.json("snapshot", "ls", "/d")
    assert [(row["name"], row["files"], row["size"]) for row in listed] == [("s", 2, 9), ("año 2", 2, 13)]
    assert "already has" in refusal(common, "snapshot", "create", "/d", "s")
    assert "no snapshot named 't'" in refusal(common, "snapshot", "restore", "/d", "t")
    for name in ("", "..", "a/b", ".snapshot", "x" * 255, "\0", "\udc80"):
        with pytest.raises(yamafs.Invalid):
            fs.create_snapshot("/d", name)
    for call in (fs.list_snapshots, lambda path: fs.create_snapshot(path, "s")):
        with pytest.raises(NotADirectoryError):
            call("/d/a")
        with pytest.raises(FileNotFoundError):
            call("/none")


def test_a_confined_user_reaches_only_the_snapshots_of_their_tree(common, fs):
    fs.create_snapshot("/", "all")
    theirs = common.connect(token=fs.create_token("keeper", "writer", trees="/d"))
    assert theirs.read_bytes("/d/.snapshot/s/a") == b"old\n"
    with pytest.raises(PermissionError):
        theirs.copy("/.snapshot/all/d/a", "/d/taken")


def test_a_user_who_is_given_one_snapshot_can_copy_from_it(common, fs):
    fs.mkdir("/out")
    theirs = common.connect(token=fs.create_token("auditor", "writer", trees=["/d/.snapshot/s", "/out"]))
    theirs.copy("/d/.snapshot/s", "/out/s", recursive=True)
    with pytest.raises(PermissionError):
        theirs.copy("/d/new", "/out/new")
    fs.revoke_token("auditor")
    assert contents(common, "/out/s") == THEN


def test_a_snapshot_among_the_operands_stops_rm_before_it_starts(common, fs):
    fs.write_bytes("/a", b"stays")
    assert "/d has snapshots" in refusal(common, "rm", "-r", "/a", "/d")
    assert "read-only" in refusal(common, "rm", "/a", "/d/.snapshot/s/a")
    assert "`snapshot rm`" in refusal(common, "rm", "-r", "/d/.snapshot/s")
    assert fs.exists("/a")


def test_a_removed_snapshot_asks_where_to_come_back(common, fs):
    fs.remove_snapshot("/d", "s")
    result = common.run("trash", "restore", "/d/.snapshot/s", check=False)
    assert result.returncode and b"trash restore /d/.snapshot/s DEST" in result.stderr
