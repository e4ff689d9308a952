"""One connection to the daemon, from registering until it breaks: heartbeats out, orders in."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from datanode.node import Node
from datanode.scrubber import Scrubber
from protocol.connection import Connection
from protocol.errors import Error, ProtocolError, Unreachable, from_os
from protocol.frames import Frame, Message
from protocol.limits import HEARTBEAT_S, REPORT_PAGE_SLOTS
from protocol.messages.link import (
    Admit,
    FetchSlots,
    FreeSlots,
    Mark,
    Pulse,
    Register,
    ReportSlots,
    ScrubNow,
    VerifySlots,
    Wait,
)
from protocol.messages.session import Done, Failure
from protocol.pool import NodePool
from protocol.reading import read_blocks

log = logging.getLogger(__name__)

COPYING_THREADS = 4
FREES_QUEUED_MAX = 1024
BEAT_S = HEARTBEAT_S / 4  # Often enough for the shortest NODE_TIMEOUT.


class Link:
    def __init__(self, connection: Connection, node: Node, scrubber: Scrubber, peers: NodePool) -> None:
        self.admitted = False
        self._connection = connection
        self._node = node
        self._scrubber = scrubber
        self._peers = peers
        self._sending = threading.Lock()
        self._over = threading.Event()
        self._copying = ThreadPoolExecutor(COPYING_THREADS)
        # One thread, so that a report sees the frees that were ordered before it.
        self._bookkeeping = ThreadPoolExecutor(1)
        self._free_places = threading.Semaphore(FREES_QUEUED_MAX)

    def run(self, registration: Register) -> None:
        """Ends only with an error, which says why."""
        beating = threading.Thread(target=self._beat, daemon=True)
        try:
            self._connection.call(registration)
            beating.start()
            while True:
                self._obey(self._connection.receive())
        finally:
            self._over.set()
            self._connection.interrupt()
            for executor in (self._copying, self._bookkeeping):
                executor.shutdown(wait=False, cancel_futures=True)
            with self._sending:
                self._connection.close()

    def interrupt(self) -> None:
        self._connection.interrupt()

    def _send(self, message: Message, request_id: int = 0) -> None:
        with self._sending:
            self._connection.send(message, request_id)

    def _send_heartbeats(self) -> None:
        """Each is composed under the lock, so that an older one never overtakes a newer."""
        more = True
        while more:
            with self._sending:
                heartbeat = self._node.heartbeat()
                self._connection.send(heartbeat)
            more = len(heartbeat.changes) == REPORT_PAGE_SLOTS

    def _beat(self) -> None:
        try:
            while not self._over.wait(BEAT_S):
                self._send_heartbeats()
        except OSError:
            self.interrupt()

    def _obey(self, frame: Frame) -> None:
        node = self._node
        match order := frame.message:
            case Failure():
                raise order.error()
            case Pulse():
                node.pulse(order)
            case Wait():
                self.admitted = False
                node.dismiss()
                log.warning("waiting: %s", order.reason)
            case Admit():
                node.admit(order)
                self.admitted = True
                log.info("joined cluster %s with %d slots", order.cluster_id, node.store.label.total_slots)
            case _ if not self.admitted:
                raise ProtocolError(f"the daemon sent {type(order).__name__} before admitting this node")
            case Mark():
                node.mark(order)
            case FreeSlots():
                self._free_places.acquire()
                self._bookkeeping.submit(node.free, order).add_done_callback(
                    lambda _: self._free_places.release()
                )
            case ReportSlots():
                self._bookkeeping.submit(self._answer, frame, partial(node.report, order))
            case VerifySlots():
                self._copying.submit(self._answer, frame, partial(node.verify, order))
            case FetchSlots():
                fetch = partial(node.fetch, order, partial(read_blocks, self._peers))
                self._copying.submit(self._answer, frame, fetch)
            case ScrubNow():
                self._scrubber.start_pass()
                self._send_heartbeats()
                self._send(Done(), frame.request_id)
            case _:
                self._send(Failure.of(ProtocolError(f"{type(order).__name__} is no order")), frame.request_id)

    def _answer(self, frame: Frame, work: Callable[[], Message]) -> None:
        try:
            answer = work()
        except OSError as error:
            answer = Failure.of(from_os(error, self._node.name, self._node.name))
        except Exception:
            log.exception("%s failed", type(frame.message).__name__)
            answer = Failure.of(Error(f"{self._node.name} met an internal error; see its log"))
        with suppress(Unreachable):
            self._send(answer, frame.request_id)
