"""Bytes that were received and are not yet served: bounded for each user, and in time."""

from collections import Counter
from typing import NamedTuple

from protocol.errors import LimitExceeded
from protocol.limits import MIB
from yamafs.daemon.sessions import Session

USER_BYTES_MAX = 64 * MIB
FRAME_TIMEOUT_S = 60.0


class _Share(NamedTuple):
    user: str
    size: int


class Backlog:
    """`shares` has only the connections with something buffered, so the usual request costs nothing."""

    def __init__(self) -> None:
        self.shares: dict[Session, _Share] = {}
        self._totals: Counter[str] = Counter()
        self._begun_s: dict[Session, float] = {}  # Oldest first.

    def note(self, session: Session, size: int, now_s: float, *, unfinished: bool, advanced: bool) -> None:
        """`unfinished`: only the peer can complete the next frame. `advanced`: it is a new frame."""
        self._release(session)
        if advanced or not unfinished:
            self._begun_s.pop(session, None)
        if not size:
            return
        if unfinished:
            self._begun_s.setdefault(session, now_s)
        user = session.user.name
        self.shares[session] = _Share(user, size)
        self._totals[user] += size
        if self._totals[user] > USER_BYTES_MAX:
            raise LimitExceeded(f"{user} has over {USER_BYTES_MAX // MIB} MiB of requests under way")

    def forget(self, session: Session) -> None:
        self._release(session)
        self._begun_s.pop(session, None)

    def _release(self, session: Session) -> None:
        if share := self.shares.pop(session, None):
            self._totals[share.user] -= share.size
            if not self._totals[share.user]:
                del self._totals[share.user]

    def overdue(self, now_s: float) -> Session | None:
        for session, begun_s in self._begun_s.items():
            return session if now_s - begun_s > FRAME_TIMEOUT_S else None
        return None
