"""Nodes join, grow, and leave, and the files never notice."""

import json
import os

import pytest

import yamafs
from protocol import keypairs
from protocol.limits import BLOCK_BYTES
from protocol.messages.access import Join
from tests.support.cluster import wait_until
from tests.support.healing import (
    fsck,
    holders,
    indexed_slots,
    read_all,
    refusal,
    store,
    store_many,
    wait_until_whole,
)


def used(cluster):
    return {node.name: node.total_blocks - node.free_blocks for node in cluster.fs.status().nodes}


def test_a_new_node_waits_until_it_is_added_and_rebalance_evens_out_use(make_cluster):
    cluster = make_cluster().boot(nodes=2)
    contents = store_many(cluster, "/many", 40)
    cluster.start_node("Nodo3", "--size=32M")
    assert b"node add Nodo3" in cluster.run("nodes").stdout
    assert cluster.json("status")["total_blocks"] == 128
    cluster.run("node", "add", "Nodo3")
    assert used(cluster) == {"Nodo1": 40, "Nodo2": 40, "Nodo3": 0}
    assert "already a member" in refusal(cluster, "node", "add", "Nodo3")
    assert b"moving about 16 copies" in cluster.run("rebalance").stdout
    wait_until(lambda: not cluster.fs.status().rebalancing, "the rebalance")
    assert used(cluster) == {"Nodo1": 32, "Nodo2": 32, "Nodo3": 16}
    assert cluster.run("rebalance").stdout == b"nodes are even\n"
    wait_until_whole(cluster)
    assert read_all(cluster) == contents


def test_a_node_may_be_added_before_it_first_connects(cluster):
    assert b"it joins when it connects" in cluster.run("node", "add", "Later").stdout
    cluster.kill("daemon")
    cluster.start_daemon()
    assert fsck(cluster)["ok"]
    cluster.start_node("Later")
    cluster.wait_for_node("Later", "live")
    assert cluster.json("status")["total_blocks"] == 4 * 64


def test_a_node_of_another_cluster_is_erased_only_with_consent(make_cluster):
    ours, theirs = make_cluster().boot(nodes=2), make_cluster(COPIES=1)
    theirs.start_daemon()
    theirs.start_node("Guest")
    theirs.fs.format()
    store(theirs, "/file", 2)
    theirs.kill("Guest")
    ours.start_node("Guest", f"--data={theirs.data_file('Guest')}")
    assert "would erase" in refusal(ours, "node", "add", "Guest")
    assert indexed_slots(theirs, "Guest") == {0, 1}
    ours.run("node", "add", "--yes", "Guest")
    wait_until(lambda: not indexed_slots(theirs, "Guest"), "the old data to be freed")


def test_a_drained_node_is_empty_and_can_be_removed_for_good(cluster):
    contents = {"/big": store(cluster, "/big"), **store_many(cluster, "/trashed", 6)}
    cluster.fs.remove("/trashed", recursive=True)
    assert "node drain Nodo2" in refusal(cluster, "node", "remove", "Nodo2")
    cluster.run("node", "drain", "Nodo2")
    contents |= store_many(cluster, "/meanwhile", 6)
    cluster.wait_for_node("Nodo2", "drained")
    wait_until(lambda: not indexed_slots(cluster, "Nodo2"), "the node to be empty")
    cluster.run("node", "remove", "Nodo2")
    cluster.fs.restore("/trashed")
    cluster.kill("Nodo2")
    cluster.stop("daemon")
    assert "NODOS=[Nodo1, Nodo3]" in (cluster.metadata / "nodos.bin").read_text()
    assert sorted(path.name for path in (cluster.metadata / "bitmaps").iterdir()) == [
        "Nodo1.dat",
        "Nodo3.dat",
    ]
    cluster.start_daemon()
    wait_until_whole(cluster)
    assert read_all(cluster) == contents


def test_a_drain_goes_on_after_a_restart_and_can_be_called_off(make_cluster):
    cluster = make_cluster(REPAIR_RATE="1K").boot()
    store(cluster, "/file")
    for node in ("Nodo1", "Nodo2"):
        cluster.run("node", "drain", node)
        assert cluster.node(node).state == "draining"
        if node == "Nodo1":
            cluster.run("node", "add", node)
            assert cluster.node(node).state == "live"
    cluster.kill("daemon")
    cluster.start_daemon(REPAIR_RATE="1G")
    cluster.wait_for_node("Nodo2", "drained")
    wait_until_whole(cluster)


def test_two_drains_at_once_leave_no_block_short(make_cluster):
    cluster = make_cluster(REPAIR_RATE="400K").boot(nodes=4, size="128M")
    contents = store_many(cluster, "/many", 100)
    cluster.fs.drain_node("Nodo1")
    cluster.fs.drain_node("Nodo2")
    assert "would leave 1 live node" in refusal(cluster, "node", "drain", "Nodo3")

    def are_drained():
        status = cluster.fs.status()
        assert status.under_replicated == 0
        return [node.state for node in status.nodes] == ["drained", "drained", "live", "live"]

    wait_until(are_drained, "both drains")
    for node in ("Nodo1", "Nodo2"):
        cluster.run("node", "remove", node)
        cluster.kill(node)
    wait_until_whole(cluster)
    assert read_all(cluster) == contents


def test_a_drain_that_could_never_end_is_refused(make_cluster):
    cluster = make_cluster().boot(nodes=["16M", "16M", "4M"])
    store(cluster, "/three", 1, copies=3)
    assert "/three" in refusal(cluster, "node", "drain", "Nodo3")
    cluster.fs.remove("/three", purge=True)
    store_many(cluster, "/many", 5)
    assert "free slot" in refusal(cluster, "node", "drain", "Nodo1")
    assert {node.state for node in cluster.fs.status().nodes} == {"live"}
    cluster.run("node", "drain", "Nodo3")
    cluster.wait_for_node("Nodo3", "drained")


def test_a_dead_node_can_be_removed_unless_it_may_hold_a_last_copy(make_cluster):
    cluster = make_cluster(REPAIR_DELAY=9999).boot(nodes=4)
    data = store(cluster, "/file")
    first, second = holders(cluster, "/file")[0]
    before = holders(cluster, "/file")
    cluster.kill(first, second)
    for node in (first, second):
        cluster.wait_for_node(node, "down")
    assert "/file" in refusal(cluster, "node", "remove", first)
    assert holders(cluster, "/file") == before
    cluster.start_node(second)
    cluster.run("node", "remove", first)
    wait_until_whole(cluster)
    cluster.start_node(first)
    assert cluster.node(first).state == "waiting"
    cluster.run("node", "add", first)
    wait_until_whole(cluster)
    assert cluster.fs.read_bytes("/file") == data


def test_a_node_whose_data_file_grew_gains_the_slots(make_cluster):
    cluster = make_cluster().boot(nodes=2, size="2M")
    contents = {"/before": store(cluster, "/before", 2)}
    os.truncate(cluster.data_file("Nodo1"), 11 * BLOCK_BYTES)
    cluster.stop("Nodo2")
    os.truncate(cluster.data_file("Nodo2"), 11 * BLOCK_BYTES)
    cluster.start_node("Nodo2")
    wait_until(lambda: cluster.fs.status().free_blocks == 18, "both nodes to grow")
    contents["/after"] = store(cluster, "/after", 9)
    cluster.kill("daemon")
    cluster.start_daemon()
    wait_until_whole(cluster)
    assert read_all(cluster) == contents
    assert fsck(cluster, "--deep")["ok"]


def test_setrep_does_not_count_on_a_node_that_never_connected(common):
    common.fs.write_bytes("/f", b"x")
    common.fs.add_node("Typo")
    assert "the system has 3" in refusal(common, "setrep", "4", "/f")


def test_removing_a_non_member_cancels_its_invitation_and_revokes_its_credential(make_cluster):
    cluster = make_cluster().boot(nodes=0, format=False)
    unused, used = (cluster.fs.invite_node(name).token for name in ("Unused", "Joined"))
    credential = cluster.transport(used).call(Join(keypairs.signing_request(keypairs.new_key()))).token
    for name, token, why in (("Unused", unused, "invitation"), ("Joined", credential, "revoked")):
        cluster.run("node", "remove", name)
        with pytest.raises(yamafs.Denied, match=why):
            cluster.transport(token).take()
    with pytest.raises(yamafs.NotFound):
        cluster.fs.remove_node("Unknown")


def test_a_node_that_registers_is_in_the_audit_log(common):
    def registered():
        entries = map(json.loads, (common.home / "logs/audit.log").read_text().split("\n")[:-1])
        return {
            entry["name"] for entry in entries if (entry["action"], entry["result"]) == ("Register", "ok")
        }

    wait_until(lambda: registered() == {"Nodo1", "Nodo2", "Nodo3"}, "the audit log")
