"""The client's calls for watching the system: its counters, its nodes' slots, and whether it is ready."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from itertools import accumulate, islice
from math import inf
from typing import NamedTuple

from protocol.address import Address
from protocol.connection import Connection
from protocol.errors import Invalid, Unreachable
from protocol.messages.metrics import CELLS_MAX, AskReady, GetCounters, MapSlots, SlotMap, Tally
from protocol.settings import Settings
from protocol.tallies import BOUNDS_S, BUCKETS
from yamafs.client.transport import Transport

READY_WAIT_S = 2.0


class Requests(NamedTuple):
    """Of `total` requests, some were `rejected` as wrong, and others `failed` through the system's fault.

    They took `time_s` in all. `within_s` says how many took up to each number of seconds.
    """

    total: int
    rejected: int
    failed: int
    time_s: float
    within_s: dict[float, int]


class NodeMetrics(NamedTuple):
    """What a DataNode has counted since it started. Bytes include those of repair."""

    read_bytes: int
    written_bytes: int
    checksum_failures: int
    requests: dict[str, Requests]


class Metrics(NamedTuple):
    """The daemon's requests since it started, by the name of their message, and the connected nodes."""

    requests: dict[str, Requests]
    nodes: dict[str, NodeMetrics]


def _by_operation(tallies: Iterable[Tally]) -> dict[str, Requests]:
    requests = {}
    for operation, rejected, failed, time_us, buckets in tallies:
        within_s = dict(zip((*BOUNDS_S, inf), accumulate(BUCKETS.unpack(buckets)), strict=True))
        requests[operation] = Requests(within_s[inf], rejected, failed, time_us / 1e6, within_s)
    return requests


def check_ready(settings: Settings) -> None:
    """Raise unless some daemon answers that the system is stable. This takes no token."""

    def ask(address: Address) -> None:
        with closing(Connection.open(address, "the daemon")) as connection:
            connection.silence_max_s = READY_WAIT_S
            connection.call(AskReady())

    addresses = settings.daemon_addresses()
    askers = ThreadPoolExecutor(len(addresses), "yamafs-ready")
    answers = [askers.submit(ask, address) for address in addresses]
    askers.shutdown(wait=False)  # A frozen daemon is not waited for, once another is ready.
    if all(answer.exception() for answer in as_completed(answers)):
        # The active daemon's reason tells the most.
        min(answers, key=lambda answer: isinstance(answer.exception(), Unreachable)).result()


class MetricsCalls:
    _transport: Transport

    def metrics(self) -> Metrics:
        """Counters that only grow while their process runs. A node's are a fraction of a second old."""
        metrics, request = Metrics({}, {}), GetCounters()
        while True:
            page = self._transport.call(request)
            metrics.requests.update(_by_operation(page.daemon))
            tallies = iter(page.tallies)
            for name, read, written, failures, rows in page.nodes:
                metrics.nodes[name] = NodeMetrics(
                    read, written, failures, _by_operation(islice(tallies, rows))
                )
                request.after = name
            if not page.more:
                return metrics

    def slot_map(self, node: str, *, cells: int = 256, first: int = 0, count: int | None = None) -> SlotMap:
        """A node's slot bitmap, or `count` slots of it from `first`, scaled down to at most `cells` cells."""
        if not 1 <= cells <= CELLS_MAX:
            raise Invalid(f"a map has from 1 to {CELLS_MAX} cells")
        if not 0 <= first < 2**32 or not (count is None or 0 < count < 2**32):
            raise Invalid("a range of slots starts at 0 or later, and has at least one")
        return self._transport.call(MapSlots(node, cells, first, count or 0))
