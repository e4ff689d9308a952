"""Read every copy now and then, at a bounded rate, so that rot is found while a good copy is left."""

import logging
import threading

from datanode.node import Node
from protocol.errors import Corrupt, Stale
from protocol.limits import KIB

log = logging.getLogger(__name__)

STEP_SLOTS = 8
SEEK_BYTES = 64 * KIB  # What one read costs the disk at least, however small the block.
IDLE_S = 1.0


class Scrubber:
    """Its place is kept in the store's `progress`, so a pass resumes after a restart."""

    def __init__(self, node: Node, rate_bytes_per_s: int, interval_s: float) -> None:
        self._node = node
        self._rate = rate_bytes_per_s
        self._interval_s = interval_s
        self._restart = False
        self._wake = threading.Event()

    def start_pass(self) -> None:
        self._restart = self._node.store.progress.scrubbing = True
        self._wake.set()

    def rest(self, seconds: float) -> None:
        if self._wake.wait(seconds):
            self._wake.clear()

    def step(self, now_s: float) -> float:
        """Verify a few slots, and return how long to rest."""
        store = self._node.store
        progress = store.progress
        progress.scrubbed_at_s = progress.scrubbed_at_s or int(now_s)  # A new disk has nothing to verify.
        due = (
            self._interval_s and not progress.scrubbing and now_s - progress.scrubbed_at_s > self._interval_s
        )
        if self._restart or due:
            self._restart, progress.scrubbing, progress.scrub_slot = False, True, 0
            log.info("scrub started")
        if not progress.scrubbing:
            return IDLE_S
        cost = 0
        for state in store.report(progress.scrub_slot, STEP_SLOTS):
            cost += max(state.size, SEEK_BYTES)
            try:
                store.verify(*state[:3])
            except (Corrupt, Stale):
                continue  # The store has noted a corrupt copy for the next heartbeat.
        progress.scrub_slot += STEP_SLOTS
        if progress.scrub_slot >= store.extent:
            progress.scrubbing, progress.scrub_slot, progress.scrubbed_at_s = self._restart, 0, int(now_s)
            log.info("scrub finished")
        return cost / self._rate if self._rate else 0.0
