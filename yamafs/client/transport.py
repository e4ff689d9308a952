"""A client's connections: to the daemon, and to the DataNodes that it names."""

import math
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from protocol.address import Address
from protocol.connection import Connection
from protocol.credentials import client_token
from protocol.dialer import Dialer
from protocol.errors import Busy, Error, NotActive, Unreachable
from protocol.finder import Finder
from protocol.frames import Answer, Request
from protocol.limits import PAGE_BYTES
from protocol.pool import NodePool, Pool
from protocol.reading import batches
from protocol.settings import Settings

BUSY_WAIT_MAX_S = 60.0
ANSWER_WAIT_MAX_S = 3600.0  # A backup of millions of files takes minutes. The daemon is probed meanwhile.
LOSSES_MAX = 5  # Of the daemon under one request, which may be what brings it down.

_T = TypeVar("_T")


def call(connection: Connection, request: Request[Answer]) -> Answer:
    """Ask the daemon, and ask again for as long as it says that it is busy."""
    deadline, pause_s = time.monotonic() + BUSY_WAIT_MAX_S, 0.005
    while True:
        try:
            return connection.call(request)
        except Busy:
            if time.monotonic() > deadline:
                raise
        time.sleep(pause_s := min(2 * pause_s, 0.5))


def path_pages(paths: Iterable[str]) -> Iterator[list[str]]:
    """Runs of paths that each fit in one request. A character takes up to four bytes."""
    return batches(paths, len, PAGE_BYTES // 4)


def is_lost(connection: Connection, error: Error) -> bool:
    """Whether the daemon went away or stepped down, as opposed to refusing a request."""
    connection.is_broken |= isinstance(error, NotActive)
    return connection.is_broken and isinstance(error, Unreachable)


class Transport:
    """Safe to share between threads, and to use after a fork."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._dialer = Dialer(settings, lambda: client_token(settings))
        self._finder = Finder(settings, self._dialer)
        self.nodes = NodePool(self._dialer)
        self.bytes_asked: dict[str, int] = {}  # By node, so that reads can be shared evenly.
        self._pool = Pool()
        self._pooled_for: Address | None = None
        self._gave_up_s = -math.inf

    def _connect(self) -> Connection:
        now_s, wait_s = time.monotonic(), self.settings.daemon_wait
        try:
            # In a long outage, calls do not each wait all over again.
            connection = self._finder.connect(0.0 if now_s - self._gave_up_s < wait_s else now_s + wait_s)
        except Unreachable:
            self._gave_up_s = time.monotonic()
            raise
        self._gave_up_s = -math.inf
        connection.silence_max_s = ANSWER_WAIT_MAX_S
        own = weakref.proxy(connection)  # With no cycle, a connection that is dropped closes at once.
        connection.probe = lambda: self._finder.is_active(own)
        return connection

    def take(self) -> Connection:
        if self._pooled_for != (active := self._finder.active):
            self._pooled_for = active
            self._pool.close(but=active)
        return self._pool.take(active, self._connect)

    def give_back(self, connection: Connection) -> None:
        self._pool.give_back(connection.address, connection)

    @contextmanager
    def daemon(self) -> Iterator[Connection]:
        connection = self.take()
        try:
            yield connection
        finally:
            self.give_back(connection)

    def converse(self, talk: Callable[[Connection], _T]) -> _T:
        """Hold a conversation that changes nothing. If the daemon is lost, it starts over with the next."""
        losses = 0
        while True:
            connection = self.take()
            try:
                return talk(connection)
            except Error as error:
                if not is_lost(connection, error):
                    raise
                if (losses := losses + 1) == LOSSES_MAX:
                    raise Unreachable(str(error)) from None
            finally:
                self.give_back(connection)

    def call(self, request: Request[Answer]) -> Answer:
        connection = self.take()
        try:
            return call(connection, request)
        finally:
            self.give_back(connection)

    def close(self) -> None:
        self._pool.close()
        self.nodes.close()
