"""Who is at the other end of each connection, and for how long that stays true."""

import dataclasses
from collections.abc import Callable
from typing import Any

from metadata.facts import Invite, NodeCredential, UserToken
from protocol import tls
from protocol.errors import Denied, LimitExceeded
from protocol.limits import NODES_MAX
from protocol.settings import Settings
from yamafs.daemon.keys import Keys
from yamafs.daemon.ledger import Ledger
from yamafs.daemon.sessions import Role, Session, User

CONNECTIONS_MAX = 8192


def _expired(user: User) -> Denied:
    what = "invitation" if user.role == Role.INVITED else "token"
    return Denied(f"the {what} of {user.name} has expired; ask the admin for a new one")


class Gate:
    """A signature alone is not enough: a user's token and an invitation must also be listed in the state.

    A node's credential need not be, so that nodes can still register after `--clean`.
    """

    def __init__(self, ledger: Ledger, settings: Settings, keys: Keys) -> None:
        self.keys = keys
        self.public_address = ""
        self._ledger = ledger
        self._settings = settings
        self._sessions: dict[tuple[str, Role], dict[Session, None]] = {}
        self._count = 0
        self._spared: set[Session] = set()

    @property
    def now_s(self) -> int:
        return self._ledger.wall_ns // 10**9

    def admit(self, session: Session, credential: str) -> None:
        claims = self.keys.verify(credential)
        session.claimed = claims["sub"]
        user = self._user(claims)
        self.check_expiry(user)
        limit = 2 * NODES_MAX if user.role == Role.NODE and not user.name else self._settings.max_connections
        if len(self._sessions.get((user.name, user.role), ())) >= limit:
            raise LimitExceeded(f"{user.name} already has {limit} connections, which is MAX_CONNECTIONS")
        # The home folder's own programs always get in, so that the admin can deal with the crowd.
        if self._count >= CONNECTIONS_MAX and not claims.get("local"):
            raise LimitExceeded(f"the daemon already has {CONNECTIONS_MAX} connections")
        session.user, session.credential = user, credential
        self._sessions.setdefault((user.name, user.role), {})[session] = None
        self._count += 1

    def leave(self, session: Session) -> None:
        key = (session.user.name, session.user.role)
        if session in self._sessions.get(key, ()):
            del self._sessions[key][session]
            self._count -= 1
            if not self._sessions[key]:
                del self._sessions[key]

    def _user(self, claims: dict[str, Any]) -> User:
        state, name, token_id = self._ledger.state, claims["sub"], claims["jti"]
        role = Role(claims["role"])
        if claims.get("local"):
            if token_id not in self.keys.local_ids:
                raise Denied("this token from the daemon's home folder has since been replaced")
            return User(name, role, credential_id=token_id)
        if role == Role.NODE:
            floor = state.facts_of(NodeCredential).get(name)
            if floor and claims["serial"] < floor.least_serial:
                raise Denied(f"the credential of {name} was revoked; get a new one with `node invite {name}`")
            return User(name, role, credential_id=token_id)
        if role == Role.INVITED:
            invite = state.facts_of(Invite).get(name)
            if invite is None or invite.id != token_id:
                raise Denied(f"the invitation was used or replaced; get a new one with `node invite {name}`")
            return User(name, role, (), token_id, invite.expires_s)
        token = state.facts_of(UserToken).get(name)
        if token is None or token.id != token_id:
            raise Denied(f"the token of {name} was revoked; ask the admin for a new one")
        return User(name, Role(token.role), tuple(token.paths), token_id, token.expires_s)

    def check_expiry(self, user: User) -> None:
        if 0 < user.expires_s <= self.now_s:
            raise _expired(user)

    def expel_expired(self) -> None:
        """A connection that waits for an answer is spared until the next call."""
        now_s, spared, self._spared = self.now_s, self._spared, set()
        for sessions in self._sessions.values():
            for session in sessions:
                if 0 < session.user.expires_s <= now_s:
                    if session.unanswered and session not in spared:
                        self._spared.add(session)
                    else:
                        self._ledger.hang_up(session, _expired(session.user))

    def check_node(self, session: Session, name: str) -> None:
        """A node's link is mutual TLS, if it is TLS at all."""
        if session.user.name not in ("", name):
            raise Denied(f"this credential is for the node {session.user.name}, not for {name[:80]}")
        names = session.certified_names
        if session.encrypted and (
            names is None or not (self.keys.authority.host_names or tls.node_name(name) in names)
        ):
            raise Denied(f"{name[:80]} must show its own certificate")

    def expel(self, is_meant: Callable[[User], bool], why: str, but_answer: Session | None = None) -> None:
        """Close these users' connections. The one that asked hears its answer, and then only refusals."""
        for sessions in self._sessions.values():
            for session in sessions:
                if session is but_answer and is_meant(session.user):
                    session.user = dataclasses.replace(session.user, expires_s=1)
                elif is_meant(session.user):
                    self._ledger.hang_up(session, Denied(why))
