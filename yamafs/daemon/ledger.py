"""The daemon's one way to change the state or to speak, and its clock. It outlives a `format`."""

import random
from collections.abc import Callable
from typing import NamedTuple

from metadata import changes
from metadata.changes import Change, StartEpoch
from metadata.state import State
from protocol.errors import Error
from protocol.frames import Answer, Message, Request
from yamafs.daemon.sessions import Delivery, Order, Outbox, Session

ORDER_TIMEOUT_S = 600.0
UNWRITTEN_TABLES_MAX = 20_000  # A checkpoint copies them all in one turn of the loop.


class Time(NamedTuple):
    now_s: float  # Steady: for timeouts and grants.
    wall_ns: int  # The calendar's: for what is stored.


class Ledger:
    def __init__(self, state: State, time: Time, rng: random.Random) -> None:
        self.state = state
        self.now_s, self.wall_ns = time
        self.started_s = self.changed_s = time.now_s
        self.random = rng
        self.outbox = Outbox()
        self.unjournaled: list[Change] = []
        self.durable = state.sequence
        self.stuck: Error | None = None  # The journal takes nothing.
        self.cramped: Error | None = None  # It still does, but its disk or the tables' is failing.
        self._run_id = self.new_id()
        self.raise_epoch(0)

    def new_id(self) -> str:
        return f"{self.random.getrandbits(64):016x}"

    def commit(self, change: Change) -> None:
        """Apply a change now. Whatever is sent from here on waits until it is durable."""
        changes.apply(self.state, change)
        self.unjournaled.append(change)
        self.changed_s = self.now_s

    def raise_epoch(self, above: int) -> None:
        # Following the calendar keeps a restored daemon above the runs that it has forgotten.
        epoch = max(self.state.epoch + 1, above + 1, self.wall_ns // 10**9)
        self.commit(StartEpoch(self._run_id, epoch))
        self.last_stamp = epoch << 32

    def next_stamp(self) -> int:
        if (self.last_stamp + 1) >> 32 > self.state.epoch:
            self.raise_epoch(0)
        self.last_stamp += 1
        return self.last_stamp

    def send(self, session: Session, message: Message, request_id: int = 0) -> None:
        self.outbox.hold(self.state.sequence, Delivery(session, request_id, message))

    def send_now(self, session: Session, message: Message) -> None:
        """For the few messages that say nothing about the state."""
        self.outbox.ready.append(Delivery(session, 0, message))

    def ask(self, session: Session, order: Request[Answer], then: Callable[[Answer | None], None]) -> None:
        session.last_order_id = session.last_order_id % 0xFFFFFFFF + 1
        session.orders[session.last_order_id] = Order(order.answer_type(), then, self.now_s + ORDER_TIMEOUT_S)
        self.send(session, order, session.last_order_id)

    def hang_up(self, session: Session, error: Error | None) -> None:
        """The core hears of it, as of any closed connection, before the turn ends."""
        if session.open:
            session.open = False
            self.outbox.closing.append((session, error))

    @property
    def is_backlogged(self) -> bool:
        return len(self.state.dirty) > UNWRITTEN_TABLES_MAX
