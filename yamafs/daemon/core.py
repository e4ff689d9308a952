"""The deciding code: events and the time go in, changes and messages come out. No sockets, no disk.

A driver calls `set_time`, then `open`, `receive` and `close` as things happen, then `step`. It
then journals `ledger.unjournaled` and delivers `ledger.outbox`.
"""

import logging
import random

from metadata.state import State
from protocol.address import Address
from protocol.errors import Denied, Error, NotReady, ProtocolError, Stale
from protocol.frames import Message
from protocol.messages.access import GetAuthority
from protocol.messages.admin import STABLE
from protocol.messages.link import Heartbeat, Register
from protocol.messages.metrics import AskReady
from protocol.messages.session import Done, Failure, Hello
from protocol.messages.transfer import ReadFile, StoreFile
from protocol.settings import Settings
from yamafs.daemon.activity import Activity
from yamafs.daemon.gate import Gate
from yamafs.daemon.keys import Keys
from yamafs.daemon.ledger import Ledger, Time
from yamafs.daemon.routes import ROUTES, Effect, Route
from yamafs.daemon.sessions import NOBODY, Delivery, Session
from yamafs.daemon.system import Chores, System
from yamafs.daemon.tasks import Steps

log = logging.getLogger(__name__)

RELAYED = (StoreFile, ReadFile)
SWEEP_EVERY_S = 1.0


class Core:
    def __init__(
        self, state: State, settings: Settings, chores: Chores, time: Time, rng: random.Random, keys: Keys
    ) -> None:
        self.ledger = Ledger(state, time, rng)
        self.gate = Gate(self.ledger, settings, keys)
        self.system = System(self.ledger, settings, chores, self.gate)
        self.activity = Activity()
        self._unrecorded: list[tuple[Session, Route | None, Message, Message]] = []
        self._sessions: dict[Session, None] = {}
        self._swept_s = time.now_s

    def set_time(self, time: Time) -> None:
        self.record_activity()
        self.ledger.now_s, self.ledger.wall_ns = time

    def open(self, peer: Address) -> Session:
        session = Session(peer, self.ledger.now_s)
        self._sessions[session] = None
        return session

    def close(self, session: Session) -> None:
        if session in self._sessions:
            del self._sessions[session]
            session.open = False
            self.gate.leave(session)
            self.system.membership.disconnect(session)
            self.system.cluster.tasks.start(self.system.uploads.end(session))

    def receive(self, session: Session, request_id: int, message: Message) -> None:
        """Call only while `session.takes_requests`."""
        session.heard_s = self.ledger.now_s
        if session.registration:
            self._hear_node(session, request_id, message)
            return
        session.unanswered += 1
        session.asked_s = session.heard_s
        if session.user is NOBODY:
            self._greet(session, request_id, message)
        else:
            self._serve(session, request_id, message)

    def step(self) -> bool:
        """Do what is due. True if there is more to do at once."""
        system, ledger = self.system, self.ledger
        if ledger.now_s - self._swept_s >= SWEEP_EVERY_S:
            self._swept_s = ledger.now_s
            self.gate.expel_expired()
            self.activity.tick(ledger.wall_ns)
        system.uploads.tick()
        more = system.cluster.tasks.run()
        system.membership.tick()
        for session, _ in ledger.outbox.closing:
            self.close(session)
        system.cluster.tick()
        ledger.outbox.release(ledger.durable)
        if ledger.stuck:
            text = f"{ledger.stuck}. This change is not confirmed, and may yet take effect"
            ledger.outbox.give_up_answers(type(ledger.stuck)(text))
        return more

    def record_activity(self) -> None:
        """Call once the turn's answers are sent, so that no client waits for its line in the log."""
        for served in self._unrecorded:
            self.activity.record(self.ledger.wall_ns, *served)
        self._unrecorded.clear()

    def _greet(self, session: Session, request_id: int, message: Message) -> None:
        """A stranger gets one answer: the CA's certificate, the system's state, a welcome, or a refusal."""
        answer: Message = Done()
        try:
            if isinstance(message, GetAuthority):
                answer = self.gate.keys.offered_authority()
            elif isinstance(message, AskReady):
                if (phase := self.system.membership.phase) != STABLE:
                    answer = Failure.of(NotReady(f"the system is {phase}"))
            elif isinstance(message, Hello):
                self.gate.keys.policy.check(session.encrypted, session.peer.host)
                self.gate.admit(session, message.credential)
                self.system.receipts.enrol(session, message.caller)
            else:
                raise Denied("the first message must be Hello, with a token")
        except Error as error:
            answer = Failure.of(error)
            self.activity.record_stranger(self.ledger.wall_ns, session, message, error)
        self.ledger.outbox.ready.append(Delivery(session, request_id, answer, is_answer=True))
        if session.user is NOBODY:
            self.ledger.hang_up(session, None)

    def _hear_node(self, session: Session, request_id: int, message: Message) -> None:
        if isinstance(message, Heartbeat):
            self.system.membership.take_heartbeat(session, message)
        elif order := session.orders.pop(request_id, None):  # A format forgets the orders under way.
            if isinstance(message, Failure):
                log.warning("an order to %s failed: %s", session.peer, message.text)
            order.then(message if isinstance(message, order.answer_type) else None)

    def _serve(self, session: Session, request_id: int, request: Message) -> None:
        route = ROUTES.get(type(request))
        session.request_id, session.has_receipt = request_id, False
        session.sequence_before = self.ledger.state.sequence
        try:
            if route is None:
                raise ProtocolError(f"the daemon takes no {type(request).__name__} here")
            route.check(self.system, session, request)
            if isinstance(request, Register):
                self.gate.check_node(session, request.name)
            result = route.handler(self.system, session, request)
        except Error as error:
            result = Failure.of(error)
        if isinstance(result, Message):
            self._answer(session, request_id, route, request, result)
        else:
            session.busy = True
            self.system.cluster.tasks.start(self._finish(session, request_id, route, request, result))

    def _finish(
        self, session: Session, request_id: int, route: Route | None, request: Message, steps: Steps[Message]
    ) -> Steps[None]:
        answer: Message = Failure.of(Stale("the system was formatted while the request was under way"))
        try:
            answer = yield from steps
        except Error as error:
            answer = Failure.of(error)
        finally:
            session.busy, session.heard_s = False, self.ledger.now_s
            self._answer(session, request_id, route, request, answer)

    def _answer(
        self, session: Session, request_id: int, route: Route | None, request: Message, answer: Message
    ) -> None:
        self._unrecorded.append((session, route, request, answer))
        failed = isinstance(answer, Failure)
        changes = not failed and route is not None and route.effect not in (Effect.LOOKS, Effect.OPENS)
        if changes and route and route.has_receipt and self.ledger.state.sequence != session.sequence_before:
            self.system.receipts.keep(session, answer)
        meter = self.system.meters[type(request)]
        self.ledger.outbox.hold(
            self.ledger.state.sequence,
            Delivery(session, request_id, answer, True, changes, meter, session.asked_s),
        )
        if isinstance(answer, RELAYED):
            session.busy = True  # Until the driver gets the connection back.
        elif isinstance(request, Register) and not failed:
            self.system.membership.consider(session)
