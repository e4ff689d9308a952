"""Write a large state through the real change records and checkpoints. Every block has the same content."""

import time
from array import array
from dataclasses import dataclass
from itertools import count, islice

from metadata import changes
from metadata.changes import AddDirectory, AddFiles, FileRow, NewCluster, SetNode, pack_words
from metadata.checkpoint import take_snapshot
from metadata.facts import NodeRecord
from metadata.store import LocalStore
from metadata.tree import block_row
from protocol.disk import Disk
from protocol.limits import BLOCK_BYTES, PAGE_ROWS

CLUSTER_ID = "generated"
SIZE, CHECKSUM = BLOCK_BYTES - 100, 0xD1B54A32D192ED03  # Short of full, as text blocks are.
SPARE_SLOTS = 20_000


@dataclass(frozen=True)
class Shape:
    files: int
    directories: int
    blocks_each: int = 1
    nodes: int = 100

    @property
    def slots_per_node(self) -> int:
        return 2 * self.files * self.blocks_each // self.nodes + SPARE_SLOTS

    def used_slots(self, node: int) -> int:
        """Copies are dealt out in turn, so each node's are its first slots."""
        return len(range(node, 2 * self.files * self.blocks_each, self.nodes))

    def path(self, number: int) -> str:
        return f"/data/d{number % self.directories}/part-{number:07d}.csv"


def generate(folder: str, shape: Shape) -> None:
    store, now_ns = LocalStore(Disk(), folder), time.time_ns()
    state = store.load()
    changes.apply(state, NewCluster(CLUSTER_ID, now_ns))
    for node in range(shape.nodes):
        changes.apply(
            state, SetNode.of(NodeRecord(f"Nodo{node + 1}", node + 1, shape.slots_per_node, "disk"))
        )
    changes.apply(state, AddDirectory(1, 0, "data", now_ns))
    for number in range(shape.directories):
        changes.apply(state, AddDirectory(number + 2, 1, f"d{number}", now_ns))
    copies = ((turn % shape.nodes + 1, turn // shape.nodes) for turn in count())

    def row(number: int) -> FileRow:
        words = array("I")
        for _ in range(shape.blocks_each):
            words.extend(block_row(SIZE, CHECKSUM, [next(copies), next(copies)], 2))
        place = (number % shape.directories + 2, shape.path(number).rpartition("/")[2])
        facts = (SIZE * shape.blocks_each, now_ns + number, "admin", (now_ns // 10**9 - 1 << 32) + number)
        return FileRow(*place, "text", *facts, 2, pack_words(words))

    rows = map(row, sorted(range(shape.files), key=lambda number: number % shape.directories))
    while page := list(islice(rows, PAGE_ROWS)):
        changes.apply(state, AddFiles(page))
        if len(state.dirty) > 50_000:
            store.checkpoint(take_snapshot(state))
    store.checkpoint(take_snapshot(state))
    store.close()
