"""How many copies there are, and where."""

import pytest

from tests.support.cluster import DATANODE, wait_until
from tests.support.healing import fsck, holders, refusal, store, store_many, wait_until_whole
from tests.support.needs import need_programs, need_root

NODES = {"Nodo1", "Nodo2", "Nodo3"}


def counts(cluster, path):
    return [len(nodes) for nodes in holders(cluster, path)]


def test_setrep_and_copies_set_the_number_of_copies(common):
    common.run("cpfrom", "--copies", 3, "-", "/three", input=b"thrice")
    store_many(common, "/tree/deep", 4)
    assert counts(common, "/three") == [3]
    assert b"set 4 files to 3 copies" in common.run("setrep", 3, "/tree").stdout
    wait_until_whole(common)
    assert common.used_slots() == 15
    common.run("setrep", 1, "/")
    wait_until_whole(common)
    assert common.used_slots() == 5


def test_an_impossible_number_of_copies_is_refused(common):
    store(common, "/file", 1)
    assert "the system has 3" in refusal(common, "setrep", 4, "/file")
    assert "from 1 to" in refusal(common, "setrep", 0, "/file")
    assert "4 live DataNodes" in refusal(common, "cpfrom", "--copies", 4, "-", "/four")
    assert (common.fs.listdir(), common.fs.stat("/file").copies) == (["file"], 2)


def test_going_down_to_one_copy_never_keeps_the_rotten_one(common):
    data = store(common, "/file", 4)
    for block in range(4):
        common.corrupt_copy("/file", block, block % 2)
    common.fs.set_copies("/file", 1)
    wait_until_whole(common)
    assert common.fs.read_bytes("/file") == data


def test_rm_b_refuses_the_last_good_copy(common):
    store(common, "/file", 2)
    common.run("rm", "-b", "/file", 0, 0)
    assert "no other good copy" in refusal(common, "rm", "-b", "/file", 0, 0)
    common.corrupt_copy("/file", 1, 1)
    assert "no other good copy" in refusal(common, "rm", "-b", "/file", 1, 0)
    assert counts(common, "/file") == [1, 2]


def test_wishes_for_a_block_outlast_restarts_and_repairs_until_setrep(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=9999).boot(nodes=4)
    data = store(cluster, "/file", 3)
    spare = min(NODES - set(holders(cluster, "/file")[1]))
    cluster.run("rm", "-b", "/file", 0, 1)
    cluster.run("cpblock", "/file", 1, spare)
    assert "already has a copy" in refusal(cluster, "cpblock", "/file", 1, spare)
    for end in (cluster.kill, cluster.stop):
        end("daemon")
        cluster.start_daemon()
        wait_until(lambda: all(node.state == "live" for node in cluster.fs.status().nodes))
        assert cluster.fs.repair() == 0
        assert counts(cluster, "/file") == [1, 3, 2]
    assert fsck(cluster)["ok"]

    victim = min(set(holders(cluster, "/file")[1]) - set(holders(cluster, "/file")[0]))
    cluster.kill(victim)
    cluster.wait_for_node(victim, "down")
    cluster.fs.repair()
    wait_until(lambda: not any(victim in nodes for nodes in holders(cluster, "/file")), "the repair")
    assert counts(cluster, "/file") == [1, 3, 2]

    cluster.run("setrep", 2, "/file")
    wait_until_whole(cluster)
    assert cluster.fs.read_bytes("/file") == data


def test_copies_go_to_different_racks_when_written_repaired_and_rebalanced(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=0)
    cluster.start_daemon()
    for name in ("a1", "a2", "b1", "b2"):
        cluster.start_node(name, "--size=64M", f"--rack={name[0]}")
    cluster.fs.format()
    paths = store_many(cluster, "/many", 24)

    def racks():
        return {"".join(sorted(node[0] for node in holders(cluster, path)[0])) for path in paths}

    assert racks() == {"ab"}
    cluster.kill("b2")
    cluster.wait_for_node("b2", "down")
    wait_until_whole(cluster)
    assert racks() == {"ab"}
    cluster.start_node("a3", "--size=64M", "--rack=a")
    cluster.fs.add_node("a3")
    cluster.fs.rebalance()
    wait_until(lambda: not cluster.fs.status().rebalancing, "the rebalance")
    assert racks() == {"ab"}
    assert cluster.node("a3").free_blocks == 64 - 8


@pytest.mark.parametrize("roomy_nodes", [2, 1])
def test_a_node_whose_real_disk_is_nearly_full_is_used_only_as_a_last_resort(make_cluster, roomy_nodes):
    need_root()
    need_programs("unshare", "mount")
    cluster = make_cluster()
    cluster.start_daemon()
    (disk := cluster.folder / "small disk").mkdir()
    on_a_small_disk = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=16m small "$0" && exec "$@"']
    cluster.spawn(
        "tight", [*on_a_small_disk, disk, *DATANODE, "--name=tight", "--size=9G", f"--data={disk}/d"]
    )
    cluster.wait_for_node("tight", "live")
    for number in range(roomy_nodes):
        cluster.start_node(f"roomy{number}")
    cluster.fs.format()
    store(cluster, "/file", 4)
    assert b"its disk is nearly full" in cluster.run("nodes").stdout
    assert sum("tight" in nodes for nodes in holders(cluster, "/file")) == (0 if roomy_nodes == 2 else 4)
