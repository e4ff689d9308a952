"""Lost metadata comes back from a backup, and until it does the nodes give up nothing."""

import itertools
import os
import shutil
import threading

import pytest

from metadata import archive
from tests.support.cluster import wait_until
from tests.support.healing import fsck, indexed_slots, read_all, refusal, store, store_many, wait_until_whole

NODES = ("Nodo1", "Nodo2", "Nodo3")


def on_disks(cluster):
    return {node: indexed_slots(cluster, node) for node in NODES}


def wait_for_all(cluster, state):
    for node in NODES:
        cluster.wait_for_node(node, state)


def test_an_empty_daemon_frees_nothing_and_says_how_to_recover(cluster):
    contents = {"/big": store(cluster, "/big"), **store_many(cluster, "/a/b", 3)}
    cluster.run("backup", "saved")
    before = on_disks(cluster)
    cluster.kill("daemon")
    shutil.rmtree(cluster.metadata)
    cluster.start_daemon()
    wait_for_all(cluster, "live")
    assert cluster.json("status")["state"] == "unformatted"
    assert b"--restore" in cluster.run("status").stdout
    wait_until(lambda: "--restore" in cluster.output("Nodo1"), "the node to say why it waits")
    assert "would erase" in refusal(cluster, "format")
    assert on_disks(cluster) == before

    cluster.stop("daemon")
    cluster.start_daemon("--restore=saved")
    wait_until_whole(cluster)
    assert read_all(cluster) == contents
    wait_until(lambda: not cluster.fs.fsck(deep=True).problems)
    store(cluster, "/afterwards")


def test_credentials_outlive_the_loss_of_the_whole_home_folder(cluster):
    data = store(cluster, "/file", 2)
    token = cluster.run("token", "create", "ana", "--role=reader").stdout.decode().strip()
    cluster.run("backup", "saved")
    cluster.kill("daemon")
    for folder in ("metadata", "secrets"):
        shutil.rmtree(cluster.home / folder)
    cluster.start_daemon()
    assert "--restore" in refusal(cluster, "ls", TOKEN=token)
    cluster.stop("daemon")
    secrets = cluster.home / "secrets" / "cluster.json"
    displaced = secrets.read_bytes()
    cluster.start_daemon("--restore=saved")
    wait_for_all(cluster, "live")
    assert cluster.run("cat", "/file", TOKEN=token).stdout == data
    assert secrets.with_suffix(".json.before-restore").read_bytes() == displaced
    assert {path.stat().st_mode & 0o777 for path in (secrets, cluster.folder / "saved")} == {0o600}


def test_a_daemon_on_an_old_copy_of_its_folder_frees_nothing_and_says_how_to_recover(cluster):
    store(cluster, "/old", 3)
    cluster.stop("daemon")
    shutil.copytree(cluster.metadata, cluster.folder / "last week")
    cluster.start_daemon()
    wait_for_all(cluster, "live")
    data = store(cluster, "/new", 3)
    before = on_disks(cluster)
    cluster.stop("daemon")
    cluster.metadata.rename(cluster.folder / "today")
    shutil.copytree(cluster.folder / "last week", cluster.metadata)
    for _ in range(2):  # The old state's second start has a later epoch than any that the nodes have seen.
        cluster.start_daemon()
        wait_for_all(cluster, "waiting")
        assert b"older than what Nodo1 has seen: start it with --restore" in cluster.run("nodes").stdout
        assert "unstable" in refusal(cluster, "cpfrom", "-", "/more")
        assert on_disks(cluster) == before
        cluster.stop("daemon")
    cluster.start_daemon("--restore=today")
    wait_until_whole(cluster)
    assert cluster.fs.read_bytes("/new") == data


def test_an_old_backup_keeps_newer_data_until_it_is_released(cluster):
    contents = {"/kept": store(cluster, "/kept", 3)}
    store(cluster, "/purged", 3)
    cluster.run("backup", "old")
    cluster.fs.remove("/purged", purge=True)
    newer = store(cluster, "/newer", 6)
    cluster.run("backup", "new")
    cluster.stop("daemon")

    cluster.start_daemon("--restore=old")
    wait_for_all(cluster, "live")
    report = fsck(cluster)
    assert report["affected"] == ["/purged"]
    assert "held" in {problem["kind"] for problem in report["problems"]}
    cluster.run("rm", "--purge", "/purged")
    cluster.wait_for_state("stable")
    store(cluster, "/meanwhile", 6)
    cluster.stop("daemon")

    cluster.start_daemon("--restore=new")
    wait_for_all(cluster, "live")
    assert read_all(cluster) == {**contents, "/newer": newer}
    assert fsck(cluster, "--release", "--deep")["released"] == 12
    wait_until_whole(cluster)


def test_a_node_added_after_the_backup_loses_nothing_until_the_release(cluster):
    data = store(cluster, "/old", 3)
    cluster.run("backup", "saved")
    cluster.start_node("Nodo4")
    cluster.fs.add_node("Nodo4")
    store(cluster, "/new", 3)
    newer = indexed_slots(cluster, "Nodo4")
    cluster.stop("daemon")
    cluster.start_daemon("--restore=saved")
    wait_for_all(cluster, "live")
    cluster.wait_for_node("Nodo4", "waiting")
    assert "would erase" in refusal(cluster, "node", "add", "Nodo4")
    assert indexed_slots(cluster, "Nodo4") == newer != set()
    cluster.run("node", "add", "--yes", "Nodo4")
    assert fsck(cluster, "--release")["ok"]
    wait_until_whole(cluster)
    assert read_all(cluster) == {"/old": data}


def test_a_backup_taken_during_writes_is_of_one_moment(cluster):
    stopping, written = threading.Event(), []

    def write():
        for number in itertools.takewhile(lambda _: not stopping.is_set(), range(90)):
            cluster.fs.write_bytes("/next", b"%d" % number)
            cluster.fs.mkdir(f"/{number}")
            cluster.fs.rename("/next", f"/{number}/file")
            written.append(number)

    thread = threading.Thread(target=write)
    thread.start()
    try:
        promised = wait_until(lambda: len(written))
        cluster.fs.backup(cluster.folder / "saved")
    finally:
        stopping.set()
        thread.join()
    cluster.kill("daemon")
    cluster.start_daemon("--restore=saved")
    wait_for_all(cluster, "live")
    found = read_all(cluster)
    unmoved = found.pop("/next", None)
    assert len(found) >= promised
    assert found == {f"/{number}/file": b"%d" % number for number in range(len(found))}
    assert unmoved in (None, b"%d" % len(found))
    assert fsck(cluster, "--release", "--deep")["ok"]


def test_a_backup_never_preserves_a_rotten_table(cluster):
    contents = store_many(cluster, "/dir", 2)
    cluster.fs.fsck()
    next(cluster.metadata.glob("archivos/*/1")).write_text("rot")
    cluster.run("backup", "saved")
    cluster.kill("daemon")
    cluster.start_daemon("--restore=saved")
    wait_for_all(cluster, "live")
    assert read_all(cluster) == contents


def test_a_backup_replaces_a_file_only_when_told_to(common, tmp_path):
    (target := tmp_path / "saved").write_text("precious")
    assert "exists" in refusal(common, "backup", target)
    assert "nowhere" in refusal(common, "backup", tmp_path / "nowhere" / "saved")
    assert target.read_text() == "precious"
    common.run("backup", "-f", target)
    assert target.read_bytes().startswith(b"\x1f\x8b")
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


def test_a_damaged_backup_is_refused_and_the_present_state_stays(cluster):
    contents = store_many(cluster, "/dir", 20)
    cluster.fs.backup(cluster.folder / "saved")
    cluster.stop("daemon")
    sound = (cluster.folder / "saved").read_bytes()
    wrong_checksum = sound[:-8] + bytes([sound[-8] ^ 1]) + sound[-7:]
    (cluster.folder / "folder").mkdir()
    for name, data in {"cut": sound[:-20], "flipped": wrong_checksum, "text": b"no archive"}.items():
        (cluster.folder / name).write_bytes(data)
    for name in ("cut", "flipped", "text", "folder", "absent"):
        assert name in refusal(cluster, "--listen=127.0.0.1:0", "--restore", name)
    assert not (cluster.home / "set-aside").exists()
    cluster.start_daemon()
    wait_until_whole(cluster)
    assert read_all(cluster) == contents


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_mistaken_clean_is_undone_with_restore(cluster, end):
    contents = {"/big": store(cluster, "/big"), **store_many(cluster, "/a/b", 3)}
    cluster.fs.remove("/a", recursive=True)
    getattr(cluster, end)("daemon")
    cluster.start_daemon("--clean")
    wait_for_all(cluster, "live")
    assert cluster.fs.status().state == "unformatted"
    advice = cluster.output("daemon").split("`--restore ")[1].split("`")[0]
    getattr(cluster, end)("daemon")
    cluster.start_daemon("--restore", advice)
    wait_for_all(cluster, "live")
    cluster.fs.restore("/a")
    assert read_all(cluster) == contents
    assert fsck(cluster, "--deep")["ok"]
    assert cluster.fs.status().repaired == 0


def test_format_asks_before_it_erases_held_slots_or_a_state_that_was_set_aside(cluster):
    cluster.run("backup", "empty")
    cluster.fs.fsck()  # It waits for the tables.
    os.mkfifo(cluster.metadata / "checkpoint.redo.new")  # So that only the journal has the file.
    store(cluster, "/newer", 1)
    cluster.kill("daemon")
    (cluster.metadata / "checkpoint.redo.new").unlink()
    cluster.start_daemon("--restore=empty")
    wait_for_all(cluster, "live")
    line = refusal(cluster, "format")
    assert "held in 2 slots" in line and f"{cluster.home}/set-aside/1" in line
    cluster.run("format", "--yes")
    cluster.run("format")


def test_an_unreadable_state_counts_as_having_files_and_an_empty_one_does_not(make_cluster):
    cluster = make_cluster()
    cluster.run("--listen=127.0.0.1:0")
    assert not archive.may_have_files(str(cluster.metadata))
    (cluster.metadata / "cluster.json").write_text("rot")
    assert archive.may_have_files(str(cluster.metadata))


def test_links_among_the_tables_do_not_spoil_a_backup(cluster):
    data = store(cluster, "/f", 1)
    cluster.fs.fsck()
    (cluster.metadata / "archivos/0/.#f").symlink_to("f")
    (cluster.metadata / "bitmaps/A.dat").hardlink_to(cluster.metadata / "bitmaps/Nodo1.dat")
    cluster.run("backup", "saved")
    cluster.stop("daemon")
    cluster.start_daemon("--restore=saved")
    wait_for_all(cluster, "live")
    assert read_all(cluster) == {"/f": data}
