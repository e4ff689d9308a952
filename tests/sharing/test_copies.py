"""`cp` on real processes, and what the rest of the system makes of blocks that have several users."""

import pytest

import yamafs
from protocol.limits import MIB
from tests.support.cluster import wait_until
from tests.support.healing import fsck, holders, read_all, refusal, store, store_many, wait_until_whole


def places(cluster, path):
    return [[(copy.node, copy.slot) for copy in block.copies] for block in cluster.fs.blocks(path)]


def test_a_copy_takes_no_slot_and_the_last_user_frees_them(common):
    fs, data = common.fs, store(common, "/a", 3)
    common.run("cp", "/a", "/b")
    assert (common.used_slots(), places(common, "/b")) == (6, places(common, "/a"))
    assert fs.stat("/a").version != fs.stat("/b").version
    fs.remove("/a", purge=True)
    store(common, "/would take freed slots", 3)
    assert (common.used_slots(), fs.read_bytes("/b")) == (12, data)
    fs.remove("/b", purge=True)
    assert common.used_slots() == 6
    wait_until_whole(common)


def test_a_tree_is_copied_whole_and_belongs_to_whoever_copied_it(common):
    files = store_many(common, "/t/deep", 5)
    common.fs.mkdir(["/t/empty", "/into"])
    common.fs.write_bytes("/t/a.csv", b'x;y\n1;"2\n3"\n', csv=";")
    common.run("cp", "-r", "/t", "/t/a.csv", "/into", TOKEN=common.fs.create_token("copier", "writer"))
    assert read_all(common, "/into/t/deep") == {f"/into{path}": data for path, data in files.items()}
    assert common.fs.isdir("/into/t/empty")
    entry = common.fs.stat("/into/a.csv")
    assert (entry.owner, entry.csv, entry.delimiter) == ("copier", "records", ";")


def test_an_append_never_reaches_another_user(common):
    fs = common.fs
    fs.write_bytes("/a", b"one\n")
    fs.copy("/a", "/b")
    fs.copy("/a", "/c")
    fs.write_bytes("/a", b"two\n", append=True)
    fs.write_bytes("/b", b"dos\n", append=True)
    assert read_all(common) == {"/a": b"one\ntwo\n", "/b": b"one\ndos\n", "/c": b"one\n"}
    wait_until_whole(common)


def test_a_copy_may_replace_the_file_that_it_came_from(common):
    fs, data = common.fs, store(common, "/a", 2)
    fs.copy("/a", "/b")
    fs.copy("/b", "/a", overwrite=True)
    fs.remove("/b", purge=True)
    assert (fs.read_bytes("/a"), common.used_slots()) == (data, 4)


def test_a_copy_that_is_refused_leaves_nothing(common):
    fs = common.fs
    fs.mkdir(["/d", "/d/e", "/small"])
    fs.write_bytes("/d/f", b"tide")
    fs.write_bytes("/g", b"ebb")
    fs.set_quota("/small", size=3)
    before = read_all(common)
    for path, new_path, options, error in [
        ("/d", "/x", {}, IsADirectoryError),
        ("/d", "/d/e/x", {"recursive": True}, yamafs.Invalid),
        ("/", "/x", {"recursive": True}, yamafs.Invalid),
        ("/g", "/g", {"overwrite": True}, yamafs.Invalid),
        ("/d/f", "/g", {}, FileExistsError),
        ("/g", "/d", {"overwrite": True}, FileExistsError),
        ("/d", "/g", {"recursive": True, "overwrite": True}, NotADirectoryError),
        ("/none", "/x", {}, FileNotFoundError),
        ("/g", "/none/x", {}, FileNotFoundError),
        ("/d", "/small/d", {"recursive": True}, yamafs.QuotaExceeded),
    ]:
        with pytest.raises(error):
            fs.copy(path, new_path, **options)
    assert "cp -r" in refusal(common, "cp", "/g", "/d", "/small")
    assert (read_all(common), list(fs.list_trash())) == (before, [])


def test_a_copy_whose_paths_nobody_could_name_is_refused(common):
    common.fs.mkdir("/d" * 256, parents=True)
    common.fs.mkdir("/e")
    with pytest.raises(yamafs.Invalid, match="256 levels"):
        common.fs.copy("/d", "/e/d", recursive=True)
    assert common.fs.listdir("/e") == []


def test_a_block_has_the_most_copies_that_any_user_wants(common):
    fs = common.fs
    store(common, "/a", 1)
    fs.copy("/a", "/b")
    fs.set_copies("/b", 3)
    wait_until(lambda: len(holders(common, "/a")[0]) == 3, "the third copy")
    assert "/b, which wants 3 copies" in refusal(common, "rm", "-b", "/a", 0, 0)
    fs.remove_copy("/b", 0, 0)
    assert places(common, "/a") == places(common, "/b") and common.used_slots() == 2
    fs.set_copies("/a", 1)
    fs.remove("/b", purge=True)
    wait_until(lambda: common.used_slots() == 1, "the surplus copy to go")


def test_du_and_df_count_a_shared_slot_once(common):
    fs = common.fs
    fs.mkdir("/d")
    store(common, "/d/a", 2)
    store(common, "/d/own", 1)
    fs.copy("/d/a", "/d/b")
    fs.copy("/d/a", "/c")
    usage = common.json("du", "/d")
    assert (usage["files"], usage["slots"], usage["shared"]) == (3, 6, 4)
    fs.remove("/d", recursive=True)
    assert fs.status().trash_blocks == 2
    fs.remove("/c")
    assert fs.status().trash_blocks == 6


def test_the_trash_gives_up_only_what_frees_slots(make_cluster):
    cluster = make_cluster().boot(nodes=2, size="4M")
    fs, data = cluster.fs, store(cluster, "/kept", 2)
    fs.copy("/kept", "/twin")
    fs.remove("/twin")
    with pytest.raises(yamafs.NoSpace):
        fs.write_bytes("/new", bytes(3 * MIB))
    store(cluster, "/old", 2)
    fs.copy("/old", "/old twin")
    fs.remove("/old")
    fs.remove("/old twin")
    fs.write_bytes("/new", bytes(2 * MIB))
    assert [entry.path for entry in fs.list_trash()] == ["/twin"]
    assert fs.read_bytes("/kept") == data


def test_sharing_outlasts_a_crash_a_dead_node_a_drain_and_a_restore(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=0).boot(nodes=4)
    fs = cluster.fs
    fs.mkdir("/d")
    data = store(cluster, "/d/a", 4)
    for number in range(20):
        fs.copy("/d/a", f"/d/{number}")
    fs.create_snapshot("/d", "s")
    cluster.kill("daemon")
    cluster.start_daemon()
    wait_until_whole(cluster)

    lost = sum(nodes.count("Nodo1") for nodes in holders(cluster, "/d/a"))
    repaired = fs.status().repaired + lost
    cluster.kill("Nodo1")
    wait_until(lambda: fs.status().repaired == repaired, "each block to be copied once")
    fs.remove_node("Nodo1")
    fs.drain_node("Nodo2")
    cluster.wait_for_node("Nodo2", "drained")
    cluster.corrupt_copy("/d/7")
    assert {problem["path"] for problem in fsck(cluster, "--deep")["problems"]} >= {"/d/0"}
    wait_until_whole(cluster)

    fs.backup(cluster.folder / "backup.tgz")
    cluster.stop("daemon")
    cluster.start_daemon("--restore", cluster.folder / "backup.tgz")
    wait_until_whole(cluster)
    assert places(cluster, "/d/.snapshot/s/19") == places(cluster, "/d/a")
    assert (fs.read_bytes("/d/.snapshot/s/19"), cluster.used_slots()) == (data, 8)
    assert fsck(cluster, "--deep")["files"] == 42
