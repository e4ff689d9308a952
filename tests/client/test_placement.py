"""Where blocks go, which copies are read, and what happens when a node dies meanwhile."""

import os
from collections import Counter
from pathlib import Path

import pytest

import yamafs
from tests.support.cluster import wait_until
from tests.support.inputs import MIB, noise, same
from tests.support.interfaces import INTERFACES
from yamafs.client import download
from yamafs.client.upload import WAVE_BYTES


def used(cluster):
    return [node.total_blocks - node.free_blocks for node in cluster.fs.status().nodes]


def slots(cluster, path):
    return {(copy.node, copy.slot) for block in cluster.fs.blocks(path) for copy in block.copies}


def test_equal_nodes_stay_within_one_block_of_each_other(common):
    for number, size in enumerate([1, 1, 5 * MIB, 1, 2 * MIB, 1, 7 * MIB]):
        common.fs.write_bytes(f"/{number}", noise(size))
        assert max(used(common)) - min(used(common)) <= 1
        blocks = common.fs.blocks(f"/{number}")
        assert all(len({copy.node for copy in block.copies}) == 2 for block in blocks)


def test_unequal_nodes_fill_in_proportion_and_to_the_last_slot(make_cluster, tmp_path):
    sizes = [60, 90, 150, 150]
    cluster = make_cluster().boot([f"{size}M" for size in sizes])
    for number in range(75):
        (tmp_path / str(number)).write_bytes(b"x")
    for third in (1, 2, 3):
        cluster.fs.put(tmp_path, f"/{third}", recursive=True)
        assert used(cluster) == pytest.approx([size * third / 3 for size in sizes], abs=1)
    assert used(cluster) == sizes
    with pytest.raises(yamafs.NoSpace):
        cluster.fs.write_bytes("/more", b"x")


def test_a_node_as_big_as_the_others_together_is_filled_too(make_cluster):
    cluster = make_cluster().boot(["3M", "4M", "7M"])
    for number in range(7):
        cluster.fs.write_bytes(f"/{number}", b"x")
    assert used(cluster) == [3, 4, 7]


def test_a_copy_takes_the_first_free_slot(common):
    for name in "abc":
        common.fs.write_bytes(f"/{name}", noise(3 * MIB))
    hole = slots(common, "/b")
    assert hole == {(f"Nodo{number}", slot) for number in (1, 2, 3) for slot in (2, 3)}
    common.fs.remove("/b", purge=True)
    wait_until(lambda: common.used_slots() == 12, "the slots to be freed")
    common.fs.write_bytes("/d", noise(3 * MIB))
    assert slots(common, "/d") == hole


def test_reads_are_shared_evenly_among_the_nodes(common, monkeypatch):
    asked, read_blocks = [], download.read_blocks

    def spy(nodes, blocks):
        asked.extend(block.copies[0].node.name for block in blocks)
        return read_blocks(nodes, blocks)

    monkeypatch.setattr(download, "read_blocks", spy)
    common.fs.write_bytes("/big", noise(24 * MIB))
    common.fs.write_bytes("/small", b"x")
    common.connect().read_bytes("/big")
    assert list(Counter(asked).values()) == pytest.approx([8, 8, 8], abs=1)
    asked.clear()
    reader = common.connect()
    for _ in range(10):
        reader.read_bytes("/small")
    assert list(Counter(asked).values()) == [5, 5]


def test_an_upload_outlives_a_node(make_cluster):
    cluster, data = make_cluster().boot(), noise(3 * WAVE_BYTES)
    with cluster.fs.open("/f", "wb") as file:
        file.write(data[: WAVE_BYTES + MIB])
        cluster.kill("Nodo2")
        file.write(data[WAVE_BYTES + MIB :])
    assert same(cluster.connect().read_bytes("/f"), data)
    blocks = cluster.fs.blocks("/f")
    assert {copy.node for block in blocks[WAVE_BYTES // MIB :] for copy in block.copies} == {"Nodo1", "Nodo3"}
    assert cluster.used_slots() == 2 * len(blocks)


def test_slots_placed_on_a_node_that_then_dies_are_placed_again(make_cluster, tmp_path):
    cluster, data = make_cluster().boot(), noise(6 * MIB)
    (tmp_path / "f").write_bytes(data)

    def kill_once(*_):
        if "Nodo1" in cluster.processes:
            cluster.kill("Nodo1")

    cluster.fs.put(tmp_path / "f", "/f", progress=kill_once)
    assert used(cluster) == [0, 6, 6]
    assert same(cluster.fs.read_bytes("/f"), data)


def test_an_upload_that_loses_too_many_nodes_fails_and_cannot_be_closed_into_a_file(make_cluster):
    cluster = make_cluster().boot(nodes=2)
    file = cluster.fs.open("/f", "wb")
    file.write(noise(MIB))
    cluster.kill("Nodo2")
    cluster.wait_for_node("Nodo2", "down")
    with pytest.raises(yamafs.NotEnoughNodes):
        file.write(noise(WAVE_BYTES))
    with pytest.raises(yamafs.NotEnoughNodes):
        file.close()
    assert (cluster.fs.listdir("/"), cluster.used_slots()) == ([], 0)


def test_a_read_falls_over_and_with_no_copy_left_fails_cleanly(make_cluster, tmp_path):
    cluster, data = make_cluster().boot(), noise(9 * MIB)
    cluster.fs.write_bytes("/f", data)
    cluster.fs.write_bytes("/empty", b"")
    with cluster.fs.open("/f") as file:
        first = file.read(MIB)
        cluster.kill("Nodo1")
        assert same(first + file.read(), data)
    for interface in INTERFACES:
        assert same(interface(cluster).fetch(["f"]), {"f": data})

    cluster.kill("Nodo2")
    cluster.wait_for_node("Nodo2", "down")
    for interface in INTERFACES:
        with pytest.raises(OSError, match=r"/f: block \d cannot be read"):
            interface(cluster).fetch(["f"])
    Path(tmp_path, "f").write_bytes(b"an older copy")
    with pytest.raises(yamafs.Unavailable):
        cluster.fs.get("/f", tmp_path / "f", overwrite=True)
    assert (os.listdir(tmp_path), (tmp_path / "f").read_bytes()) == (["f"], b"an older copy")
    assert cluster.fs.status().state == "stable"
    shown = cluster.run("console", input=b"ls\ninfo f\ncat empty\n").stdout.decode()
    assert shown.startswith("empty\nf (unavailable)\n") and "unavailable: no good copy" in shown
    assert cluster.json("info", "/f")["available"] is False


def test_a_read_passes_over_a_corrupt_copy(common):
    data = noise(3 * MIB)
    common.fs.write_bytes("/f", data)
    for block in range(3):
        common.corrupt_copy("/f", block, copy=block % 2)
    for _ in range(2):
        assert same(common.fs.read_bytes("/f"), data)
