"""The daemon's and the nodes' figures as Prometheus metrics. Each scrape asks afresh, and keeps nothing."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from protocol.limits import BLOCK_BYTES
from protocol.messages import admin
from protocol.messages.admin import NodeStatus, Status
from yamafs.client.metrics import Metrics, NodeMetrics, Requests

SYSTEM_STATES = (admin.UNFORMATTED, admin.UNSTABLE, admin.STABLE)
DAEMON_ROLES = (admin.ACTIVE, admin.STANDBY, admin.LOADING, admin.FAILING)
NODE_STATES = (admin.LIVE, admin.JOINING, admin.DOWN, admin.DRAINING, admin.DRAINED, admin.WAITING)

Rows = Iterable[tuple[Sequence[str], float]]


class Scrape(Collector):
    """One reading of the system. Without figures it says only that the daemon is away."""

    def __init__(self, figures: tuple[Status, Metrics] | None) -> None:
        self._figures = figures

    def collect(self) -> Iterator[Metric]:
        yield _gauge("up", "Whether the daemon answers", self._figures is not None)
        if self._figures:
            status, counters = self._figures
            yield from _system(status)
            yield from _requests("daemon", [], {(): counters.requests})
            yield from _node_states([*status.nodes, *status.waiting])
            yield from _node_gauges(status.nodes)
            yield from _node_counters(counters.nodes)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"yamafs_{name}", meaning, value)


def _gauges(name: str, meaning: str, labels: Sequence[str], rows: Rows) -> Metric:
    family = GaugeMetricFamily(f"yamafs_{name}", meaning, labels=labels)
    for values, value in rows:
        family.add_metric(values, value)
    return family


def _counters(name: str, meaning: str, labels: Sequence[str], rows: Rows) -> Metric:
    family = CounterMetricFamily(f"yamafs_{name}", meaning, labels=labels)
    for values, value in rows:
        family.add_metric(values, value)
    return family


def _system(status: Status) -> Iterator[Metric]:
    states = (([state], state == status.state) for state in SYSTEM_STATES)
    yield _gauges("state", "1 for the state that the system is in", ["state"], states)
    yield _gauge("warnings", "Warnings that `status` shows", len(status.warnings))
    yield _gauge("files", "Files, outside the trash", status.files)
    yield _gauge("directories", "Directories, outside the trash", status.directories)
    yield _gauge("stored_bytes", "Size of those files, counted once", status.size)
    yield _gauge("default_copies", "Copies that a new file gets", status.copies)
    yield _gauge("capacity_bytes", "All slots of all nodes", status.total_blocks * BLOCK_BYTES)
    yield _gauge("free_bytes", "Slots that are free", status.free_blocks * BLOCK_BYTES)
    yield _gauge("trash_bytes", "Slots that the trash takes", status.trash_blocks * BLOCK_BYTES)
    yield _gauge("held_bytes", "Slots held after damage or a restore", status.held_blocks * BLOCK_BYTES)
    short = "Blocks with too few good copies, the missing included"
    yield _gauge("under_replicated_blocks", short, status.under_replicated)
    yield _gauge("missing_blocks", "Blocks with no good copy in reach", status.unavailable)
    yield _gauge("repairs_running", "Copies being made for repair, drain or rebalance", status.repairing)
    yield _counters("repaired_copies", "Copies made for those purposes", [], [([], status.repaired)])
    yield _gauge("rebalancing", "Whether a rebalance is running", status.rebalancing)
    roles = [daemon.role for daemon in status.daemons] or [admin.ACTIVE]
    yield _gauges("daemons", "Daemons in each role", ["role"], (([r], roles.count(r)) for r in DAEMON_ROLES))
    yield _gauge(
        "uses_etcd", "Whether the metadata is in etcd, where standbys can follow it", bool(status.daemons)
    )


def _node_states(nodes: Sequence[NodeStatus]) -> Iterator[Metric]:
    totals = (([state], sum(node.state == state for node in nodes)) for state in NODE_STATES)
    yield _gauges("nodes", "Nodes in each state", ["state"], totals)
    states = (([node.name, state], node.state == state) for node in nodes for state in NODE_STATES)
    yield _gauges("node_state", "1 for the state that the node is in", ["node", "state"], states)
    places = (([node.name, node.rack, node.address], 1) for node in nodes)
    yield _gauges("node_info", "Where the node is", ["node", "rack", "address"], places)


def _node_gauges(nodes: Sequence[NodeStatus]) -> Iterator[Metric]:
    # What a node last said of its disk is no longer true once it is away, or was never said.
    heard = [node for node in nodes if node.state in (admin.LIVE, admin.DRAINING, admin.DRAINED)]
    for name, meaning, values in (
        ("capacity_bytes", "The node's slots", {n.name: n.total_blocks * BLOCK_BYTES for n in nodes}),
        ("free_bytes", "Its free slots", {n.name: n.free_blocks * BLOCK_BYTES for n in nodes}),
        ("bad_copies", "Its copies that are corrupt or missing", {n.name: n.bad_copies for n in nodes}),
        ("disk_free_bytes", "Room on the disk under it", {n.name: n.disk_free_bytes for n in heard}),
        ("scrubbing", "Whether it is verifying its copies", {n.name: n.scrubbing for n in heard}),
        ("scrub_ratio", "How far that pass has come", {n.name: n.scrub_percent / 100 for n in heard}),
        (
            "scrubbed_timestamp_seconds",
            "When its last pass ended, or it was new",
            {n.name: n.scrubbed_at_s for n in heard},
        ),
    ):
        yield _gauges(f"node_{name}", meaning, ["node"], (([node], value) for node, value in values.items()))


def _node_counters(nodes: Mapping[str, NodeMetrics]) -> Iterator[Metric]:
    for field, meaning in (
        ("read_bytes", "Bytes that the node has read for clients and for repair"),
        ("written_bytes", "Bytes that the node has written for clients and for repair"),
        ("checksum_failures", "Blocks that it found damaged, on its disk or on arrival"),
    ):
        rows = (([name], getattr(node, field)) for name, node in nodes.items())
        yield _counters(f"node_{field}", meaning, ["node"], rows)
    yield from _requests("node", ["node"], {(name,): node.requests for name, node in nodes.items()})


def _requests(
    who: str, labels: Sequence[str], servers: Mapping[tuple[str, ...], Mapping[str, Requests]]
) -> Iterator[Metric]:
    labels = [*labels, "operation"]
    outcomes = CounterMetricFamily(
        f"yamafs_{who}_requests",
        "Requests that were ok, were rejected as wrong, or failed through the system's fault",
        labels=[*labels, "outcome"],
    )
    durations = HistogramMetricFamily(
        f"yamafs_{who}_request_duration_seconds", "Time from a request to its answer", labels=labels
    )
    for server, operations in servers.items():
        for operation, (total, rejected, failed, time_s, within_s) in operations.items():
            # A node's threads may count between the readings of these three.
            ok = max(total - rejected - failed, 0)
            for outcome, count in (("ok", ok), ("rejected", rejected), ("failed", failed)):
                outcomes.add_metric([*server, operation, outcome], count)
            buckets = [(floatToGoString(bound), count) for bound, count in within_s.items()]  # type: ignore[no-untyped-call]
            durations.add_metric([*server, operation], buckets, time_s)
    yield outcomes
    yield durations
