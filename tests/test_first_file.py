import os

from yamafs import BLOCK_BYTES


def test_a_file_comes_back_after_everything_is_killed(cluster):
    data = os.urandom(3 * BLOCK_BYTES + 1)
    cluster.fs.write_bytes("/tides.bin", data)
    cluster.kill(*cluster.processes)
    cluster.start_daemon()
    assert cluster.fs.status().state == "unstable"
    cluster.start_node("Nodo1")
    cluster.start_node("Nodo3")
    cluster.wait_for_state("stable")
    assert cluster.fs.read_bytes("/tides.bin") == data
