"""Whatever happens to a node's disk, the daemon notices, and the copies come back."""

import os
import shutil

import pytest

from protocol.limits import BLOCK_BYTES
from tests.support.cluster import wait_until
from tests.support.healing import (
    fsck,
    holders,
    index_file,
    indexed_slots,
    read_all,
    store,
    store_many,
    wait_until_whole,
)


def unlink(cluster, node):
    cluster.data_file(node).unlink()


def truncate(cluster, node):
    os.truncate(cluster.data_file(node), 0)


def cut_short(cluster, node):
    os.truncate(cluster.data_file(node), 3 * BLOCK_BYTES)


def swap_for_a_blank(cluster, node):
    blank = cluster.folder / "blank"
    blank.touch()
    os.truncate(blank, cluster.data_file(node).stat().st_size)
    blank.replace(cluster.data_file(node))


def blank_in_place(cluster, node):
    size = cluster.data_file(node).stat().st_size
    truncate(cluster, node)
    os.truncate(cluster.data_file(node), size)


def lose_index(cluster, node):
    index_file(cluster, node).unlink()


def lose_folder(cluster, node):
    shutil.rmtree(cluster.data_file(node).parent)


HARMS = [unlink, truncate, cut_short, swap_for_a_blank, blank_in_place, lose_index]


def assert_rebuilt(cluster, contents, copies_lost):
    wait_until(lambda: cluster.fs.status().repaired >= copies_lost, "the loss to be noticed")
    wait_until_whole(cluster)
    cluster.kill("Nodo2")
    assert read_all(cluster) == contents


@pytest.mark.parametrize("harm", HARMS)
def test_a_disk_replaced_under_a_running_node_is_noticed_and_its_copies_rebuilt(cluster, harm):
    contents = {"/big": store(cluster, "/big"), **store_many(cluster, "/small", 12)}
    held = len(indexed_slots(cluster, "Nodo1"))
    harm(cluster, "Nodo1")
    assert_rebuilt(cluster, contents, held - 3 * (harm is cut_short))


@pytest.mark.parametrize("harm", [*HARMS, lose_folder])
def test_a_disk_replaced_under_a_stopped_node_is_noticed_and_its_copies_rebuilt(cluster, harm):
    contents = {"/big": store(cluster, "/big"), **store_many(cluster, "/small", 12)}
    held = len(indexed_slots(cluster, "Nodo1"))
    cluster.kill("Nodo1")
    harm(cluster, "Nodo1")
    cluster.start_node("Nodo1")
    assert_rebuilt(cluster, contents, held - 3 * (harm is cut_short))


def test_a_blank_disk_is_noticed_even_if_it_held_only_a_few_copies(make_cluster):
    cluster = make_cluster().boot(nodes=2)
    contents = {"/file": store(cluster, "/file", 3)}
    cluster.kill("Nodo1")
    swap_for_a_blank(cluster, "Nodo1")
    cluster.start_node("Nodo1")
    assert_rebuilt(cluster, contents, 3)


def test_losing_every_index_loses_no_file(make_cluster):
    cluster = make_cluster().boot(nodes=2)
    data = store(cluster, "/file")
    cluster.kill("Nodo1", "Nodo2", "daemon")
    cluster.start_daemon()
    for node in ("Nodo1", "Nodo2"):
        lose_index(cluster, node)
        cluster.start_node(node)
    cluster.wait_for_state("stable")
    wait_until_whole(cluster)
    assert cluster.run("cat", "/file").stdout == data


def test_a_node_put_back_from_an_old_image_has_its_stale_copies_replaced(make_cluster):
    cluster = make_cluster(TRASH_DAYS=0).boot(nodes=2, size="8M")
    folder, image = cluster.data_file("Nodo1").parent, cluster.folder / "image"
    store(cluster, "/old", 6)
    shutil.copytree(folder, image)
    cluster.fs.remove("/old")
    contents = {"/new": store(cluster, "/new", 3)}
    cluster.kill("Nodo1")
    shutil.copytree(image, folder, dirs_exist_ok=True)
    cluster.start_node("Nodo1")
    assert_rebuilt(cluster, contents, 3)


def test_data_removed_while_a_node_was_down_stays_gone(make_cluster):
    cluster = make_cluster().boot(size="8M")
    store(cluster, "/name", 9)
    cluster.kill("Nodo1")
    cluster.run("rm", "--purge", "/name")
    data = b"the new owner of the name and the slots" * 60_000
    cluster.fs.write_bytes("/name", data, type="binary")
    assert [copy.slot for copy in cluster.fs.blocks("/name")[0].copies] == [0, 0]
    cluster.kill("daemon")
    cluster.start_daemon()
    cluster.start_node("Nodo1")
    wait_until_whole(cluster)
    assert read_all(cluster) == {"/name": data}
    assert indexed_slots(cluster, "Nodo1") == set()
    assert cluster.read_slot("Nodo1", 0, BLOCK_BYTES) == bytes(BLOCK_BYTES)
    assert cluster.json("status")["free_blocks"] == 24 - 6


def test_a_node_that_returns_after_repair_gives_up_its_surplus_copies(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=0).boot()
    store(cluster, "/file")
    cluster.kill("Nodo1")
    wait_until(lambda: not any("Nodo1" in nodes for nodes in holders(cluster, "/file")), "the repair")
    cluster.start_node("Nodo1")
    wait_until_whole(cluster)
    assert cluster.used_slots() == 12
    assert fsck(cluster, "--deep")["ok"]
