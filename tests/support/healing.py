"""Ways to tell, from the tables and from the nodes' own files, whether a cluster is whole."""

import json
import random
import shutil
from contextlib import closing

from xxhash import xxh3_64_intdigest

from datanode.index import SlotIndex
from protocol import paths
from protocol.disk import Disk
from protocol.limits import BLOCK_BYTES
from tests.support.cluster import wait_until


def store(cluster, path, blocks=6, **options):
    """Write a binary file of so many blocks, the last one short, and return its bytes."""
    data = random.Random(path).randbytes(blocks * BLOCK_BYTES - BLOCK_BYTES // 2)
    cluster.fs.write_bytes(path, data, type="binary", **options)
    return data


def store_many(cluster, folder, files):
    """Write a directory of one-block files, and return their bytes by path."""
    local = cluster.folder / "local" / folder.strip("/")
    shutil.rmtree(local, ignore_errors=True)  # Tests that share a cluster share its folder.
    local.mkdir(parents=True)
    contents = {f"{folder}/{number}": f"file {number} of {folder}\n".encode() for number in range(files)}
    for path, data in contents.items():
        (local / path.rpartition("/")[2]).write_bytes(data)
    cluster.fs.mkdir(paths.parent(folder), parents=True, exist_ok=True)
    cluster.fs.put(local, folder, recursive=True)
    return contents


def read_all(cluster, top="/"):
    return {
        path: cluster.fs.read_bytes(path) for path, entry in cluster.fs.walk(top) if not entry.is_directory
    }


def holders(cluster, path):
    """For each block, the nodes of its copies."""
    return [[copy.node for copy in block.copies] for block in cluster.fs.blocks(path)]


def fsck(cluster, *words):
    """The console's report, whose exit status must agree with it."""
    result = cluster.run("fsck", "--json", *words, check=False)
    report = json.loads(result.stdout)
    assert result.returncode == (0 if report["ok"] else 1), result.stderr
    return report


def refusal(cluster, *words, **settings):
    """The one line with which a command fails."""
    result = cluster.run(*words, check=False, **settings)
    assert (result.returncode, result.stderr.count(b"\n")) == (1, 1), result.stderr
    return result.stderr.decode()


def index_file(cluster, node):
    return cluster.data_file(node).with_suffix(".bin.index")


def read_index(cluster, node):
    with closing(Disk().open(str(index_file(cluster, node)))) as file:
        return SlotIndex(file)


def indexed_slots(cluster, node):
    """The slots that hold something, by the node's own index."""
    index = read_index(cluster, node)
    return {slot for slot in range(index.extent) if index.get(slot).size}


def all_blocks(cluster):
    for path, entry in cluster.fs.walk():
        if not entry.is_directory:
            for block in cluster.fs.blocks(path):
                yield path, block


def leaks(cluster):
    """Where slots are taken that no file accounts for. The trash must be empty."""
    owned = {(copy.node, copy.slot) for _, block in all_blocks(cluster) for copy in block.copies}
    found = [
        f"slot {slot} in the index of {node.name}"
        for node in cluster.fs.status().nodes
        if node.name in cluster.processes
        for slot in sorted(indexed_slots(cluster, node.name))
        if (node.name, slot) not in owned
    ]
    if surplus := cluster.used_slots() - len(owned):
        found.append(f"{surplus} slots in the daemon")
    return found


def shortcomings(cluster):
    """Blocks that do not have just the wanted number of copies, each good and byte for byte on its disk."""
    found = []
    for path, block in all_blocks(cluster):
        sound = {
            copy.node
            for copy in block.copies
            if copy.state == "good"
            and xxh3_64_intdigest(cluster.read_slot(copy.node, copy.slot, block.size)) == block.checksum
        }
        if not len(sound) == len(block.copies) == cluster.fs.stat(path).copies:
            found.append(f"{path} at {block.offset}: {[copy[:3] for copy in block.copies]}")
    return found


def wait_until_whole(cluster):
    def is_whole():
        status = cluster.fs.status()
        if wrong := shortcomings(cluster) or leaks(cluster) or status.under_replicated or status.repairing:
            raise OSError(f"not yet: {wrong}")  # So that a wait in vain says why.
        return True

    wait_until(is_whole, "every block to have its copies, and no slot to be left over")
