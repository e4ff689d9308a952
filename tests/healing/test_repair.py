"""Lost and rotten copies are rebuilt, without being asked and without needless work."""

import os

from protocol.limits import BLOCK_BYTES
from tests.support.cluster import wait_until
from tests.support.healing import fsck, holders, read_all, shortcomings, store, store_many, wait_until_whole


def test_a_dead_nodes_copies_are_rebuilt_after_the_delay(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=0.5).boot(nodes=4)
    contents = {"/big": store(cluster, "/big", 8), **store_many(cluster, "/small", 40)}
    for node in ("Nodo1", "Nodo2"):
        cluster.kill(node)
        cluster.wait_for_node(node, "down")
        wait_until_whole(cluster)
    cluster.kill("Nodo3")
    assert read_all(cluster) == contents


def test_repair_starts_at_once_when_asked(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=9999).boot()
    store(cluster, "/file")
    assert cluster.run("repair").stdout == b"nothing to repair\n"
    cluster.kill("Nodo1")
    cluster.wait_for_node("Nodo1", "down")
    status = cluster.json("status")
    assert (status["under_replicated"], status["repaired"]) == (4, 0)
    assert b"4 blocks under-replicated" in cluster.run("status").stdout
    assert b"repairing 4 blocks" in cluster.run("repair").stdout
    wait_until_whole(cluster)
    status = cluster.json("status")
    assert (status["under_replicated"], status["repaired"]) == (0, 4)


def test_a_node_that_returns_in_time_costs_no_copying(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=9999).boot()
    store(cluster, "/file")
    before = holders(cluster, "/file")
    cluster.kill("Nodo1")
    wait_until(lambda: cluster.fs.status().under_replicated == 4)
    cluster.start_node("Nodo1")
    wait_until_whole(cluster)
    assert holders(cluster, "/file") == before
    assert cluster.json("status")["repaired"] == 0


def test_repair_keeps_to_its_rate_shows_progress_and_takes_last_copies_first(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=9999, REPAIR_RATE="100K").boot(nodes=4, size="256M")
    store(cluster, "/three", 4, copies=3)
    store_many(cluster, "/two", 4)
    cluster.kill("Nodo1")
    cluster.wait_for_node("Nodo1", "down")
    cluster.fs.repair()
    wait_until(lambda: cluster.fs.status().repaired, "the first copy")
    wait_until(lambda: not [text for text in shortcomings(cluster) if text.startswith("/two")])
    assert cluster.fs.status().under_replicated, "three blocks at this rate take half a minute"
    assert b"copying" in cluster.run("status").stdout


def test_a_bad_copy_met_by_a_reader_is_rebuilt(common):
    data = store(common, "/file", 1)
    for copy in (0, 1):
        common.corrupt_copy("/file", copy=copy)
        wait_until(lambda: common.fs.read_bytes("/file") != data or not shortcomings(common), "the healing")
        assert common.fs.read_bytes("/file") == data
        wait_until_whole(common)
    assert common.fs.status().repaired == 2


def test_a_flipped_byte_is_healed_in_place_when_no_node_has_room(make_cluster):
    cluster = make_cluster().boot(nodes=2, size="4M")
    data = store(cluster, "/file", 4)
    before = cluster.fs.blocks("/file")
    assert cluster.json("status")["free_blocks"] == 0
    victim = cluster.corrupt_copy("/file", block=2)
    cluster.run("scrub")
    wait_until_whole(cluster)
    assert cluster.fs.blocks("/file") == before
    assert cluster.read_slot(victim.node, victim.slot, BLOCK_BYTES) == data[2 * BLOCK_BYTES : 3 * BLOCK_BYTES]


def test_a_block_with_only_bad_copies_keeps_them_and_returns_when_one_is_good_again(common):
    data = store(common, "/file", 1)
    for copy in (0, 1):
        common.corrupt_copy("/file", copy=copy)
    result = common.run("cat", "/file", check=False)
    assert (result.returncode, result.stdout) == (1, b"")
    assert fsck(common, "--deep")["affected"] == ["/file"]
    assert common.used_slots() == 2
    common.corrupt_copy("/file", copy=1)  # The same bit again.
    common.run("scrub")
    wait_until_whole(common)
    assert common.fs.read_bytes("/file") == data


def test_a_read_outlives_a_node_that_hangs(make_cluster):
    """The daemon never gives the node up here, so the client must find its own way round."""
    cluster = make_cluster(NODE_TIMEOUT=9999).boot()
    data = store(cluster, "/file", 40)
    with cluster.fs.open("/file") as file:
        head = file.read(1)
        cluster.freeze("Nodo1")
        assert head + file.read() == data
    assert cluster.run("cat", "/file").stdout == data


def test_a_write_outlives_a_node_that_hangs(make_cluster):
    cluster = make_cluster(NODE_TIMEOUT=9999).boot()
    data = os.urandom(30 * BLOCK_BYTES)
    with cluster.fs.open("/file", "wb", type="binary") as file:
        file.write(data[: 10 * BLOCK_BYTES])
        cluster.freeze("Nodo1")
        file.write(data[10 * BLOCK_BYTES :])
    assert cluster.fs.read_bytes("/file") == data
    cluster.thaw("Nodo1")
    wait_until_whole(cluster)


def test_a_node_that_hangs_past_the_timeout_is_replaced_and_rejoins(make_cluster):
    cluster = make_cluster(NODE_TIMEOUT=1.5, REPAIR_DELAY=0).boot()
    data = store(cluster, "/file")
    cluster.freeze("Nodo1")
    cluster.wait_for_node("Nodo1", "down")
    wait_until(lambda: not shortcomings(cluster), "the repair")
    cluster.thaw("Nodo1")
    cluster.wait_for_node("Nodo1", "live")
    wait_until_whole(cluster)
    assert cluster.fs.read_bytes("/file") == data


def test_repair_takes_the_oldest_trash_rather_than_leave_a_file_on_one_copy(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=0).boot(size="6M")
    for path in ("/old", "/recent", "/kept"):
        data = store(cluster, path, 3)
    cluster.run("rm", "/old", "/recent")
    assert cluster.fs.status().free_blocks == 0
    cluster.kill("Nodo1")
    cluster.wait_for_node("Nodo1", "down")
    wait_until(lambda: not cluster.fs.status().under_replicated, "the repair")
    assert [entry.path for entry in cluster.fs.list_trash()] == ["/recent"]
    cluster.kill("Nodo2")
    assert cluster.fs.read_bytes("/kept") == data
