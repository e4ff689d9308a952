"""Nodes find rot that no reader has met."""

from tests.support.cluster import wait_until
from tests.support.healing import read_index, store, store_many, wait_until_whole


def test_scrub_finds_rot_and_it_is_rebuilt(common):
    store(common, "/file")
    for block in range(6):
        common.corrupt_copy("/file", block, block % 2)
    assert b"scrubbing 3 nodes" in common.run("scrub").stdout
    wait_until_whole(common)
    assert common.fs.status().repaired == 6


def test_scrub_covers_the_trash(common):
    store(common, "/file", 1)
    common.corrupt_copy("/file")
    common.fs.remove("/file")
    common.fs.scrub()
    wait_until(lambda: common.fs.status().repaired == 1, "the healing")


def test_scrub_takes_one_node_and_names_an_unknown_one(common):
    assert b"scrubbing 1 node;" in common.run("scrub", "Nodo2").stdout
    result = common.run("scrub", "Nodo9", check=False)
    assert result.returncode == 1
    assert b"Nodo9 is no node" in result.stderr


def test_nodes_scrub_in_the_background(make_cluster):
    cluster = make_cluster(SCRUB_DAYS="0.00001").boot(nodes=2)
    store(cluster, "/file", 2)
    cluster.corrupt_copy("/file", block=1)
    wait_until_whole(cluster)
    assert cluster.fs.status().repaired == 1


def test_a_scrub_keeps_to_its_rate_and_resumes_after_a_restart(make_cluster):
    cluster = make_cluster(SCRUB_RATE="1K").boot(nodes=2)
    store_many(cluster, "/small", 32)
    by_slot = {}
    for name in cluster.fs.listdir("/small"):
        for number, copy in enumerate(cluster.fs.blocks(f"/small/{name}")[0].copies):
            if copy.node == "Nodo1":
                by_slot[copy.slot] = f"/small/{name}", 0, number
    cluster.run("scrub", "Nodo1")
    wait_until(lambda: cluster.node("Nodo1").scrub_percent, "the first step")
    assert b"scrubbing, 25%" in cluster.run("nodes").stdout
    wait_until(lambda: read_index(cluster, "Nodo1").progress.scrub_slot, "the place to be saved")
    cluster.kill("Nodo1")
    behind, ahead = by_slot[5], by_slot[31]
    cluster.corrupt_copy(*behind)
    cluster.corrupt_copy(*ahead)
    cluster.start_node("Nodo1", SCRUB_RATE="1G")
    wait_until(lambda: cluster.fs.status().repaired and not cluster.node("Nodo1").scrubbing, "the pass")
    assert {problem.path for problem in cluster.fs.fsck(deep=True).problems} == {behind[0]}
