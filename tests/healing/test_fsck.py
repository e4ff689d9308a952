"""`fsck` names what is damaged, and only that."""

import io
import threading

import pytest

from tests.support.cluster import wait_until
from tests.support.healing import fsck, holders, read_all, store, store_many, wait_until_whole


def test_a_sound_system_passes(common):
    store(common, "/file", 3)
    common.fs.write_bytes("/empty", b"")
    assert common.run("fsck", "--deep").stdout == b"checked 2 files and 3 blocks: no damage\n"
    report = fsck(common)
    assert (report["ok"], report["files"], report["blocks"], report["problems"]) == (True, 2, 3, [])


def test_only_a_deep_check_reads_the_copies_and_what_it_finds_is_healed(common):
    store(common, "/sound", 2)
    store(common, "/rotten", 3)
    victim = common.corrupt_copy("/rotten", block=2)
    assert fsck(common)["ok"]
    result = common.run("fsck", "--deep", check=False)
    assert result.returncode == 1
    assert f"block 2: the copy on {victim.node} is corrupt" in result.stdout.decode()
    assert b"/rotten" in result.stdout
    assert b"/sound" not in result.stdout
    wait_until_whole(common)
    assert fsck(common, "--deep")["ok"]


def test_a_path_limits_the_check(common):
    store_many(common, "/a", 2)
    store_many(common, "/b", 3)
    common.corrupt_copy("/b/1")
    assert fsck(common, "--deep", "/a")["files"] == 2
    assert fsck(common, "--deep", "/b/2")["ok"]
    assert fsck(common, "--deep", "/b")["affected"] == ["/b/1"]
    result = common.run("fsck", "/c", check=False)
    assert (result.returncode, result.stdout) == (1, b"")


def test_every_affected_file_is_named_however_many(make_cluster):
    cluster = make_cluster().boot(size="1G")
    paths = list(store_many(cluster, "/many", 600))
    cluster.kill("Nodo1", "Nodo2")
    wait_until(lambda: cluster.fs.status().under_replicated == 600)
    report = fsck(cluster)
    assert report["affected"] == sorted(paths)
    lost = {problem["path"] for problem in report["problems"] if problem["kind"] == "unavailable"}
    assert lost == {path for path in paths if "Nodo3" not in holders(cluster, path)[0]}


def test_copies_on_a_node_that_does_not_answer_are_not_vouched_for(make_cluster):
    cluster = make_cluster(NODE_TIMEOUT=9999).boot(nodes=2)
    store(cluster, "/file", 1)
    cluster.freeze("Nodo1")
    for words in ([], ["--deep"]):
        problems = fsck(cluster, *words)["problems"]
        assert [(problem["path"], problem["kind"]) for problem in problems] == [("/file", "under-replicated")]


def test_files_that_come_and_go_during_a_check_are_no_damage(common):
    store_many(common, "/many", 300)
    stopping = threading.Event()

    def churn():
        while not stopping.is_set():
            for number in range(0, 300, 7):
                common.fs.put(io.BytesIO(b"again"), f"/many/{number}", overwrite=True)
            common.fs.rename("/many", "/moved")
            common.fs.rename("/moved", "/many")

    thread = threading.Thread(target=churn)
    thread.start()
    try:
        assert [common.fs.fsck(deep=True).problems for _ in range(5)] == [[]] * 5
    finally:
        stopping.set()
        thread.join()


def garble(path):
    data = bytearray(path.read_bytes())
    data[0] ^= 1
    path.write_bytes(data)


def remove(path):
    path.unlink()


@pytest.mark.parametrize("harm", [garble, remove])
def test_tables_that_rot_under_a_running_daemon_are_rewritten(cluster, harm):
    contents = store_many(cluster, "/dir", 3)
    contents["/trashed"] = store(cluster, "/trashed", 1)
    cluster.fs.remove("/trashed")
    assert not cluster.fs.fsck().problems
    tables = [path for path in cluster.metadata.rglob("*") if path.is_file() and "journal" not in str(path)]
    unnoticed = []
    for table in tables:
        sound = table.read_bytes()
        harm(table)
        if not cluster.fs.fsck().problems:
            unnoticed.append(table)
        elif table.name != "cluster.json":
            assert table.read_bytes() == sound, f"{table} is rewritten before `fsck` ends"
    assert not unnoticed
    cluster.kill("daemon")
    cluster.start_daemon()
    cluster.wait_for_state("stable")
    cluster.fs.restore("/trashed")
    wait_until_whole(cluster)
    assert fsck(cluster)["ok"]
    assert read_all(cluster) == contents


def test_a_rotten_table_is_reported_with_its_files_path(common):
    store_many(common, "/dir", 2)
    store_many(common, "/other", 1)
    common.fs.fsck()
    for words in ([], ["/dir"], ["/dir/1"]):
        garble(next(common.metadata.glob("archivos/*/1")))
        assert fsck(common, *words)["affected"] == ["/dir/1"]
    garble(next(common.metadata.glob("archivos/*/1")))
    assert fsck(common, "/other")["ok"]
