"""A client's connections: to the daemon, and to the DataNodes that it names."""

import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager

from protocol.connection import Connection
from protocol.credentials import client_token
from protocol.dialer import Dialer
from protocol.errors import Busy, Error, Unreachable
from protocol.frames import Answer, Request
from protocol.limits import PAGE_BYTES
from protocol.pool import NodePool, Pool
from protocol.reading import batches
from protocol.settings import Settings

BUSY_WAIT_MAX_S = 60.0
ANSWER_WAIT_MAX_S = 3600.0  # A backup of millions of files takes minutes. The daemon is probed meanwhile.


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


class Transport:
    """Safe to share between threads, and to use after a fork."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._dialer = Dialer(settings, lambda: client_token(settings))
        self.nodes = NodePool(self._dialer)
        self.bytes_asked: dict[str, int] = {}  # By node, so that reads can be shared evenly.
        self._pool = Pool()

    def _connect(self) -> Connection:
        address = self.settings.daemon_address()
        try:
            connection = self._dialer.daemon(address)
        except Unreachable as error:
            raise Unreachable(f"{error}; start it with `yamafs`, or check the address") from None
        connection.silence_max_s, connection.probe = ANSWER_WAIT_MAX_S, self._answers
        return connection

    def _answers(self) -> bool:
        try:
            self._connect().close()
        except Error as error:
            return not isinstance(error, Unreachable)
        return True

    def take(self) -> Connection:
        return self._pool.take(None, self._connect)

    def give_back(self, connection: Connection) -> None:
        self._pool.give_back(None, connection)

    def daemon(self) -> AbstractContextManager[Connection]:
        return self._pool.borrow(None, self._connect)

    def call(self, request: Request[Answer]) -> Answer:
        connection = self.take()
        try:
            return call(connection, request)
        finally:
            self.give_back(connection)

    def close(self) -> None:
        self._pool.close()
        self.nodes.close()
