"""The answer to each connection's last change, for a client that never heard it.

A receipt is journaled in the same turn as its change, so any daemon that has the one has the other.
A client sends one change at a time on a connection, so each receipt replaces the one before.
"""

import base64
from collections import OrderedDict
from weakref import WeakValueDictionary

from metadata.changes import DropFact, SetFact
from metadata.facts import Receipt
from protocol.frames import Message
from protocol.limits import MIB
from protocol.messages.access import Invitation, Secret
from protocol.messages.session import Recall, Recalled
from yamafs.daemon.keys import Keys
from yamafs.daemon.ledger import Ledger
from yamafs.daemon.sessions import Session
from yamafs.daemon.tasks import Steps

RECEIPTS_MAX = 4096
ANSWER_BYTES_MAX = 8 * MIB  # Of all together.
KEPT_NS = 3600 * 10**9
EXPIRED_AT_ONCE = 4
CLOCK_SKEW_NS = 5 * 10**9  # Between daemons. It matters only when receipts are dropped this young.

_SEALED = (Secret.type_code, Invitation.type_code)


def _key(session: Session, caller: int) -> str:
    return f"{caller:016x}-{session.user.name}"


class Receipts:
    def __init__(self, ledger: Ledger, keys: Keys) -> None:
        self._ledger = ledger
        self._keys = keys
        self._kept = ledger.state.facts_of(Receipt)
        oldest_first = sorted(self._kept.values(), key=lambda receipt: receipt.made_ns)
        self._sizes = OrderedDict((receipt.key, len(receipt.answer)) for receipt in oldest_first)
        self._bytes = sum(self._sizes.values())
        self._forgotten_ns = max((receipt.forgotten_ns for receipt in oldest_first), default=0)
        # A closed session stays here for as long as its request is still being worked on.
        self._sessions: WeakValueDictionary[str, Session] = WeakValueDictionary()

    def enrol(self, session: Session, caller: int) -> None:
        if caller:
            session.receipt_key = _key(session, caller)
            self._sessions[session.receipt_key] = session

    def keep(self, session: Session, answer: Message) -> None:
        """The core calls this as it answers. A handler that yields after its change calls it before that."""
        key, ledger = session.receipt_key, self._ledger
        if not key or session.has_receipt:
            return
        session.has_receipt, body = True, answer.pack()
        text = (self._keys.seal(body) if answer.type_code in _SEALED else base64.b64encode(body)).decode()
        self._bytes += len(text) - self._sizes.pop(key, 0)
        self._make_room()
        self._sizes[key] = len(text)
        times = (ledger.wall_ns, self._forgotten_ns)
        ledger.commit(SetFact.of(Receipt(key, session.request_id, answer.type_code, text, *times)))

    def _make_room(self) -> None:
        dropped = 0
        while self._sizes:
            oldest = self._kept[next(iter(self._sizes))]
            expired = dropped < EXPIRED_AT_ONCE and oldest.made_ns < self._ledger.wall_ns - KEPT_NS
            if not expired and len(self._sizes) < RECEIPTS_MAX and self._bytes <= ANSWER_BYTES_MAX:
                return
            self._bytes -= self._sizes.pop(oldest.key)
            self._forgotten_ns = max(self._forgotten_ns, oldest.made_ns)
            self._ledger.commit(DropFact(Receipt.folder, oldest.key))
            dropped += 1

    def recall(self, session: Session, request: Recall) -> Steps[Recalled]:
        key = _key(session, request.caller)
        asked_ns = self._ledger.wall_ns - request.age_ms * 10**6
        # The request may still be on its way, or under way. It must not take effect after we say no.
        if (earlier := self._sessions.get(key)) and earlier is not session:
            self._ledger.hang_up(earlier, None)
            yield lambda: not earlier.busy
        receipt = self._kept.get(key)
        if receipt is None:
            return Recalled(forgotten=0 < self._forgotten_ns >= asked_ns - CLOCK_SKEW_NS)
        if receipt.request_id != request.request_id:
            return Recalled()
        unseal = self._keys.unseal if receipt.answer_type in _SEALED else base64.b64decode
        return Recalled(receipt.answer_type, unseal(receipt.answer.encode()))
