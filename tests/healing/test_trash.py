"""What is removed can be had back, until its time is up or its slots are needed."""

import pytest

from protocol.messages.names import EmptyTrash
from tests.support.cluster import wait_until
from tests.support.healing import holders, read_all, store, store_many, wait_until_whole


def trashed(cluster):
    return [entry.path for entry in cluster.fs.list_trash()]


def test_rm_says_how_to_undo_it_and_that_works(common):
    data = store(common, "/a b", 2)
    said = common.run("rm", "/a b").stdout.decode()
    assert "trash for 7 days" in said
    assert common.fs.listdir() == []
    assert [(entry["path"], entry["size"]) for entry in common.json("trash", "ls")] == [("/a b", len(data))]
    assert common.json("status")["trash_blocks"] == 4
    common.run("console", input=said.split("`")[1].encode())
    assert read_all(common) == {"/a b": data}
    assert common.run("trash", "ls").stdout == b"the trash is empty\n"


def test_a_tree_comes_back_whole_or_file_by_file(common):
    contents = store_many(common, "/top/deep", 3)
    common.run("rm", "-r", "/top")
    common.run("trash", "restore", "/top/deep/1")
    assert read_all(common) == {"/top/deep/1": contents["/top/deep/1"]}
    common.run("trash", "restore", "/top", "/rest")
    assert common.fs.listdir("/rest/deep") == ["0", "2"]
    wait_until_whole(common)


def test_restore_replaces_nothing_and_can_reach_each_version(common):
    for text in (b"first", b"second"):
        common.fs.write_bytes("/file", text)
        common.fs.remove("/file")
    common.fs.write_bytes("/file", b"third")
    result = common.run("trash", "restore", "/file", check=False)
    assert result.returncode == 1
    assert b"already exists" in result.stderr
    common.run("trash", "restore", "--id", common.json("trash", "ls")[0]["id"], "/file", "/1")
    common.run("trash", "restore", "/file", "/2")
    assert read_all(common) == {"/1": b"first", "/2": b"second", "/file": b"third"}
    with pytest.raises(FileNotFoundError, match="not in the trash"):
        common.fs.restore("/file", "/4")


def test_a_restore_that_is_refused_changes_nothing(common):
    store_many(common, "/top/deep", 1)
    common.fs.remove("/top/deep", recursive=True)
    common.fs.write_bytes("/file", b"in the way")
    for target in ("/file/below", "/new/" + "x" * 255, "/"):
        with pytest.raises(OSError):
            common.fs.restore("/top/deep", target)
    assert [path for path, _ in common.fs.walk()] == ["/file", "/top"]
    assert trashed(common) == ["/top/deep"]


def test_purge_and_empty_free_the_slots_on_the_nodes(common):
    store(common, "/purged", 2)
    store_many(common, "/tree/deep", 5)
    store(common, "/file", 1)
    assert common.run("rm", "--purge", "/purged").stdout == b""
    common.run("rm", "-r", "/tree", "/file")
    assert (trashed(common), common.used_slots()) == (["/tree", "/file"], 12)
    assert b"6 files" in common.run("trash", "empty").stdout
    assert (trashed(common), common.used_slots()) == ([], 0)
    wait_until_whole(common)


def test_a_long_trash_is_listed_in_order_and_emptied(common):
    paths = list(store_many(common, "/many", 300))
    for path in paths:
        common.fs.remove(path)
    assert trashed(common) == paths
    assert common.fs.empty_trash() == 300
    assert common.used_slots() == 0


def test_without_a_trash_rm_frees_at_once(make_cluster):
    cluster = make_cluster(TRASH_DAYS=0).boot(nodes=2)
    store_many(cluster, "/tree", 3)
    assert cluster.run("rm", "-r", "/tree").stdout == b""
    assert (trashed(cluster), cluster.used_slots()) == ([], 0)


def test_the_trash_outlasts_restarts_and_then_expires(cluster):
    contents = store_many(cluster, "/tree", 3)
    store(cluster, "/file", 1)
    cluster.run("rm", "-r", "/tree", "/file")
    before = cluster.json("trash", "ls")
    for end in (cluster.kill, cluster.stop):
        end("daemon")
        cluster.start_daemon()
        assert cluster.json("trash", "ls") == before
    wait_until(lambda: cluster.fs.restore("/tree") or True)
    cluster.kill("daemon")
    cluster.start_daemon(TRASH_DAYS="0.00002")
    wait_until(lambda: not trashed(cluster), "the trash to expire")
    wait_until_whole(cluster)
    assert read_all(cluster) == contents


def test_a_large_tree_that_is_being_freed_is_finished_after_a_crash(make_cluster):
    cluster = make_cluster().boot(nodes=2, size="4G")
    store_many(cluster, "/tree", 1500)
    cluster.fs.remove("/tree", recursive=True)
    with cluster.transport().daemon() as connection:
        connection.ask(EmptyTrash())
        wait_until(lambda: not trashed(cluster), "the emptying to begin")
        cluster.kill("daemon")
    cluster.start_daemon()
    wait_until(lambda: [node.state for node in cluster.fs.status().nodes] == ["live"] * 2)
    wait_until_whole(cluster)
    assert (trashed(cluster), cluster.used_slots()) == ([], 0)


def test_the_oldest_trash_is_given_up_before_a_write_fails(make_cluster):
    cluster = make_cluster().boot(nodes=2, size="8M")
    for path in ("/b", "/a", "/c"):
        store(cluster, path, 2)
        cluster.fs.remove(path)
    store(cluster, "/fits", 2)
    assert trashed(cluster) == ["/b", "/a", "/c"]
    store(cluster, "/needs one", 1)
    assert trashed(cluster) == ["/a", "/c"]
    with pytest.raises(OSError, match="no space"):
        store(cluster, "/hopeless", 6)
    assert trashed(cluster) == ["/a", "/c"]
    cluster.run("cpfrom", "--binary", "-", "/streamed", input=bytes(3 << 20))
    assert trashed(cluster) == ["/c"]
    store(cluster, "/the rest", 2)
    assert (trashed(cluster), cluster.used_slots()) == ([], 16)


def test_trash_that_would_not_help_a_write_is_kept(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=9999).boot(size="2M")
    for number in range(6):
        store(cluster, f"/{number}", 1, copies=1)
    on = {f"/{number}": holders(cluster, f"/{number}")[0][0] for number in range(6)}
    oldest, newest = (next(path for path in on if on[path] == node) for node in ("Nodo1", "Nodo2"))
    third = next(path for path in on if on[path] == "Nodo3")
    cluster.fs.remove(oldest)
    cluster.fs.remove(newest)
    cluster.run("cpblock", third, 0, "Nodo2")
    assert trashed(cluster) == [oldest]
    cluster.kill("Nodo1")
    cluster.wait_for_node("Nodo1", "down")
    with pytest.raises(OSError, match="no space"):
        store(cluster, "/more", 1, copies=1)
    assert trashed(cluster) == [oldest]


def test_status_says_when_the_unavailable_blocks_are_in_the_trash(cluster):
    store(cluster, "/file", 1, copies=1)
    cluster.kill(holders(cluster, "/file")[0][0])
    wait_until(lambda: cluster.fs.status().unavailable)
    assert not cluster.fs.status().warnings
    cluster.fs.remove("/file")
    assert b"`trash empty`" in cluster.run("status").stdout
    cluster.fs.empty_trash()
    assert cluster.json("status")["under_replicated"] == 0
