"""What the core knows of each connection, and the messages that wait to leave on them."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from protocol import paths
from protocol.address import Address
from protocol.errors import Error
from protocol.frames import Message
from protocol.messages.link import Register
from protocol.messages.session import Failure
from protocol.tallies import Meter

UNANSWERED_MAX = 16


class Role(StrEnum):
    READER = "reader"
    WRITER = "writer"
    ADMIN = "admin"
    NODE = "node"
    INVITED = "invited"


@dataclass(frozen=True)
class User:
    """Whom a credential stands for. With `trees`, the user is confined to them."""

    name: str
    role: Role
    trees: tuple[str, ...] = ()
    credential_id: str = ""
    expires_s: int = 0

    def may_touch(self, path: str) -> bool:
        return not self.trees or any(paths.within(path, tree) for tree in self.trees)

    def may_see(self, path: str) -> bool:
        """The directories on the way to a tree can be listed, showing only the way."""
        return self.may_touch(path) or any(paths.within(tree, path) for tree in self.trees)


NOBODY = User("", Role.READER)


class Order(NamedTuple):
    """A request to a node. `then` gets the answer, or None if there will be none."""

    answer_type: type[Message]
    then: Callable[[Any], None]
    deadline_s: float


class Session:
    def __init__(self, peer: Address, now_s: float) -> None:
        self.peer = peer
        self.user = NOBODY
        self.credential = ""
        self.claimed = ""  # The name in a genuine credential, even if it was then refused.
        self.encrypted = False
        self.certified_names: list[str] | None = None
        self.open = True
        self.busy = False  # A request is taking several turns; those behind it wait.
        self.unanswered = 0
        self.heard_s = self.asked_s = now_s
        self.cursor: object = None  # Where a paged `Check` or `Backup` has come to.

        self.receipt_key = ""  # Empty for a caller that asks for no receipts.
        self.request_id = 0  # This and the next two are of the latest request.
        self.sequence_before = 0
        self.has_receipt = False

        self.registration: Register | None = None
        self.waiting_reason = ""
        self.orders: dict[int, Order] = {}
        self.last_order_id = 0

    @property
    def takes_requests(self) -> bool:
        return self.open and not self.busy and self.unanswered < UNANSWERED_MAX


class Delivery(NamedTuple):
    session: Session
    request_id: int
    message: Message
    is_answer: bool = False
    reports_change: bool = False
    meter: Meter | None = None  # Where to count the request that this answers, once it is sent.
    asked_s: float = 0.0


class Outbox:
    """Holds each message until every change made before it is durable.

    This one rule keeps three promises: nothing is acknowledged early, nobody sees a state that a
    power cut could undo, and no slot is freed or handed out before its release is safe.
    """

    def __init__(self) -> None:
        self._held: deque[tuple[int, Delivery]] = deque()
        self.ready: list[Delivery] = []
        self.closing: list[tuple[Session, Error | None]] = []

    def hold(self, sequence: int, delivery: Delivery) -> None:
        self._held.append((sequence, delivery))

    def release(self, durable: int) -> None:
        while self._held and self._held[0][0] <= durable:
            self.ready.append(self._held.popleft()[1])

    def give_up_answers(self, error: Error) -> None:
        """The journal is stuck. Clients hear now; orders to nodes go on waiting."""
        held, self._held = self._held, deque()
        for sequence, delivery in held:
            if not delivery.is_answer:
                self._held.append((sequence, delivery))
            elif delivery.reports_change:
                self.ready.append(delivery._replace(message=Failure.of(error)))
            else:
                self.ready.append(delivery)

    def take(self) -> list[Delivery]:
        ready, self.ready = self.ready, []
        for delivery in ready:
            delivery.session.unanswered -= delivery.is_answer
        return ready
