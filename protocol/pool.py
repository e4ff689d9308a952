"""Connections kept for reuse, and what is known about the DataNodes at their far ends."""

import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

from protocol.address import Address
from protocol.connection import Connection
from protocol.dialer import Dialer
from protocol.errors import Denied, Error, Stale, Unreachable
from protocol.messages.transfer import NodeContact

IDLE_PER_PEER_MAX = 8
IDLE_MAX_S = 30.0  # Well under the time after which the far end drops an idle connection.
NODE_GREETING_S = 2.5
SHUN_S = 30.0
FAIL_FAST_S = 1.0


class Pool:
    """Idle connections by key. A borrowed connection belongs to one thread."""

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self._pid = os.getpid()
        self._lock = threading.Lock()
        self._idle: dict[Hashable, list[tuple[Connection, float]]] = defaultdict(list)

    def take(self, key: Hashable, connect: Callable[[], Connection]) -> Connection:
        if self._pid != os.getpid():
            self._reset()  # After a fork, the sockets are the parent's.
        with self._lock:
            idle = self._idle[key]
            while idle:
                connection, since = idle.pop()
                if time.monotonic() - since < IDLE_MAX_S and connection.is_idle:
                    return connection
                connection.close()
        return connect()

    def give_back(self, key: Hashable, connection: Connection) -> None:
        with self._lock:
            if len(self._idle[key]) < IDLE_PER_PEER_MAX and connection.is_settled:
                self._idle[key].append((connection, time.monotonic()))
            else:
                connection.close()

    def close(self, but: Hashable = None) -> None:
        if self._pid != os.getpid():
            self._reset()
        with self._lock:
            for key in self._idle.keys() - {but}:
                for connection, _ in self._idle.pop(key):
                    connection.close()


class NodePool:
    """Connections to DataNodes. It remembers which failed lately, so that others are tried first."""

    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer
        self._pool = Pool()
        self._failed_at: dict[str, float] = {}
        self._hung_at: dict[Address, float] = {}

    @contextmanager
    def borrow(self, node: NodeContact) -> Iterator[Connection]:
        address = self.address(node)
        # Work that queued up behind a hung node must not wait for it all over again.
        if time.monotonic() - self._hung_at.get(address, -FAIL_FAST_S) < FAIL_FAST_S:
            raise Unreachable(f"{node.name} at {address} does not answer", node.name)
        connection = self._pool.take((node.name, address), lambda: self._connect(node))
        connection.probe = lambda: self._answers(node)
        try:
            yield connection
        finally:
            self._pool.give_back((node.name, address), connection)

    def address(self, node: NodeContact) -> Address:
        return Address(node.host or self._dialer.daemon_address.host, node.port)

    def _connect(self, node: NodeContact) -> Connection:
        started = time.monotonic()
        try:
            return self._dialer.node(node.name, self.address(node), node.ticket, NODE_GREETING_S)
        except Unreachable:
            if time.monotonic() - started > FAIL_FAST_S:
                self._hung_at[self.address(node)] = time.monotonic()
            raise

    def _answers(self, node: NodeContact) -> bool:
        try:
            self._connect(node).close()
        except Error as error:
            return not isinstance(error, Unreachable)  # A refusal is a sign of life too.
        return True

    def blame(self, error: Error, asked: str) -> None:
        """Note a failure. An outdated grant or stamp is no fault of the node's."""
        if not isinstance(error, Denied | Stale):
            self._failed_at[error.node or asked] = time.monotonic()

    def shunned(self) -> list[str]:
        now = time.monotonic()
        return [name for name, failed_at in self._failed_at.copy().items() if now - failed_at < SHUN_S]

    def close(self) -> None:
        self._pool.close()
