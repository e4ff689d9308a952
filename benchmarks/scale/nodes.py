"""Simulated DataNodes: they speak the real protocol to the daemon, and claim to hold the generated blocks."""

import math
import threading
import time
from contextlib import closing, suppress
from functools import lru_cache

from benchmarks.scale.generate import CHECKSUM, CLUSTER_ID, SIZE, Shape
from protocol.connection import Connection
from protocol.credentials import read_secret
from protocol.dialer import Dialer
from protocol.finder import Finder
from protocol.messages.link import Heartbeat, Register, ReportSlots, SlotReport, SlotState
from protocol.settings import load_settings

DISK_FREE_BYTES = 1 << 40


@lru_cache(maxsize=1024)
def _report(first: int, end: int) -> SlotReport:
    """Packed once: real nodes would do this on machines of their own."""
    report = SlotReport([SlotState(slot, SIZE, CHECKSUM, False) for slot in range(first, end)])
    packed = report.pack()
    report.pack = lambda: packed
    report.slots = ()
    return report


def _serve(link: Connection, shape: Shape, node: int) -> None:
    who = (f"Nodo{node + 1}", CLUSTER_ID, "disk", "process")
    link.call(Register(*who, 0, "", 0, "127.0.0.1", 1, shape.slots_per_node, DISK_FREE_BYTES))
    beaten_s = 0.0
    while True:
        request_id, order, _ = link.receive()  # The daemon's pulse wakes us every second.
        if isinstance(order, ReportSlots):
            link.send(
                _report(order.first, min(order.first + order.count, shape.used_slots(node))), request_id
            )
        if time.monotonic() - beaten_s > 0.5:
            beaten_s = time.monotonic()
            link.send(Heartbeat(shape.slots_per_node, DISK_FREE_BYTES))


def _keep_serving(settings, shape: Shape, node: int) -> None:
    finder = Finder(settings, Dialer(settings, lambda: read_secret(settings.home.node_token)))
    while True:
        with suppress(OSError), closing(finder.connect(math.inf)) as link:
            _serve(link, shape, node)
        if not finder.has_choice:
            return


def run_nodes(home: str, shape: Shape) -> None:
    """Wait for the daemon, and serve it until it goes away. Among several, follow the active one."""
    settings = load_settings({"home": home})
    while not read_secret(settings.home.address):
        time.sleep(0.01)
    threads = [
        threading.Thread(target=_keep_serving, args=(settings, shape, node)) for node in range(shape.nodes)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
