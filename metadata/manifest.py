"""`cluster.json`: the checkpoint's place in the journal, and what belongs to no other table."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from metadata import tables
from metadata.facts import NodeRecord
from metadata.slots import NodeSlots
from metadata.state import State
from protocol.codec import U32, U64, Record
from protocol.errors import Corrupt


class _Summary(Record):
    sequence: U64
    cluster_id: str
    epoch: U32
    run_id: str
    earlier_runs: Sequence[str]
    earlier_run_ends: Sequence[U64]
    journal_salt: U64
    files: U64  # So that a table that has vanished is missed.
    names_sum: U64  # Likewise one that another has replaced.
    versions_sum: U64  # It is 0 while some table cannot be read.
    fact_folders: Sequence[str]
    fact_counts: Sequence[U64]
    directory_records: U32  # This and `slots` bound what a damaged table can make us allocate.
    slots: U32
    damage: Sequence[str]
    restored: bool


@dataclass
class Manifest:
    summary: _Summary
    nodes: list[NodeRecord]

    @classmethod
    def of(cls, state: State) -> "Manifest":
        summary = _Summary(
            state.sequence,
            state.cluster_id,
            state.epoch,
            state.run_id,
            list(state.runs),
            list(state.runs.values()),
            state.journal_salt,
            state.file_count,
            state.names_sum,
            0 if state.damaged_files else state.versions_sum,
            list(state.facts),
            [len(facts) for facts in state.facts.values()],
            state.directory_records,
            max((len(node.used) for node in state.nodes.values()), default=0),
            list(state.damage),
            state.restored,
        )
        return cls(summary, [node.record for node in state.nodes.values()])

    def new_state(self) -> State:
        """A state with everything but the tree and the facts."""
        summary = self.summary
        state = State(summary.journal_salt)
        state.sequence, state.cluster_id = summary.sequence, summary.cluster_id
        state.epoch, state.run_id = summary.epoch, summary.run_id
        state.runs = dict(zip(summary.earlier_runs, summary.earlier_run_ends, strict=False))
        state.damage, state.restored = list(summary.damage), summary.restored
        state.nodes = {record.number: NodeSlots(record) for record in self.nodes}
        return state

    def vouch_for_nodes(self) -> None:
        """The admin knows that this state is older than what the nodes have seen."""
        self.nodes = [dataclasses.replace(node, vouched=self.summary.cluster_id) for node in self.nodes]

    def render(self) -> bytes:
        nodes = [tables.record_values(node) for node in self.nodes]
        return tables.render_json({**tables.record_values(self.summary), "nodes": nodes})

    @classmethod
    def parse(cls, data: bytes) -> "Manifest":
        values = tables.parse_json(data)
        nodes = values.pop("nodes", None)
        records = [
            tables.record_from(NodeRecord, node) for node in (nodes if isinstance(nodes, list) else [0])
        ]
        names, numbers = {node.name for node in records}, {node.number for node in records} - {0}
        if not len(names) == len(numbers) == len(records) or not all(map(tables.is_name, names)):
            raise Corrupt("its nodes are impossible")
        return cls(tables.record_from(_Summary, values), records)
