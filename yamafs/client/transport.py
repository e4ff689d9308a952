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
from protocol.messages import access, admin, metrics, names, transfer
from protocol.messages.session import Recall, Recalled
from protocol.pool import NodePool, Pool
from protocol.reading import batches
from protocol.settings import Settings
from yamafs.client.coding import Keyring

BUSY_WAIT_MAX_S = 60.0
ANSWER_WAIT_MAX_S = 3600.0  # A backup of millions of files takes minutes. The daemon is probed meanwhile.
LOSSES_MAX = 5  # Of the daemon under one request, which may be what brings it down.

# These are simply sent again. Any other request is first asked after.
CHANGELESS = (
    *(names.Stat, names.ListDirectory, names.MeasureUsage, names.ListTrash, transfer.Locate),
    *(admin.GetStatus, access.ListTokens, access.WhoAmI, metrics.GetCounters, metrics.MapSlots),
)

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


class Transport:
    """Safe to share between threads, and to use after a fork."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._dialer = Dialer(settings, lambda: client_token(settings), recalls=True)
        self._finder = Finder(settings, self._dialer)
        self.keyring = Keyring(settings.key_file)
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

    def is_lost(self, connection: Connection, error: Unreachable) -> bool:
        """Whether the daemon went away or stepped down, as opposed to saying that a node did."""
        connection.is_broken |= isinstance(error, NotActive)
        if connection.is_broken:
            self._pool.close()  # Its fellows would each be waited on in turn.
        return connection.is_broken

    def converse(self, talk: Callable[[Connection], _T]) -> _T:
        """Hold a conversation that changes nothing. If the daemon is lost, it starts over with the next."""
        losses = 0
        while True:
            connection = self.take()
            try:
                return talk(connection)
            except Unreachable as error:
                if not self.is_lost(connection, error) or (losses := losses + 1) == LOSSES_MAX:
                    raise
            finally:
                self.give_back(connection)

    def call(self, request: Request[Answer]) -> Answer:
        """The request takes effect once, even if the daemon restarts or is replaced under it."""
        losses = 0
        while True:
            connection, asked_s = self.take(), time.monotonic()
            try:
                return call(connection, request)
            except Unreachable as error:
                if not self.is_lost(connection, error):
                    raise
                if not isinstance(request, CHANGELESS) and (
                    answer := self.recall(connection, request, asked_s)
                ):
                    return answer
                if (losses := losses + 1) == LOSSES_MAX:
                    raise
            finally:
                self.give_back(connection)

    def cut_off(self, lost: Connection, asked_s: float = 0.0) -> Recalled:
        """Have the active daemon end a lost connection, should it still have its end of that."""

        def ask(connection: Connection) -> Recalled:
            age_ms = int((time.monotonic() - asked_s) * 1000)
            return call(connection, Recall(lost.caller, lost.last_request_id, age_ms))

        lost.close()
        return self.converse(ask)

    def recall(self, lost: Connection, request: Request[Answer], asked_s: float) -> Answer | None:
        """The answer to a lost connection's last request. None if that changed nothing, and never will."""
        doubt = f"{lost.peer} was lost during a change, which may have taken effect"
        try:
            recalled = self.cut_off(lost, asked_s)
        except Error as error:
            raise Unreachable(f"{doubt}: {error}") from None
        if recalled.forgotten:
            raise Unreachable(f"{doubt}: the daemon no longer remembers")
        return request.answer_type().unpack(recalled.answer) if recalled.answer_type else None

    def close(self) -> None:
        self._pool.close()
        self.nodes.close()
