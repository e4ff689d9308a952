"""The client's calls for credentials: users' tokens, and invitations for nodes."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from protocol import paths
from protocol.credentials import read_claims
from protocol.errors import Invalid
from protocol.messages import access
from protocol.messages.access import Invitation
from protocol.redaction import holds_token
from yamafs.client.transport import Transport

INVITATION_S = 3600.0


class Token(NamedTuple):
    """What is known of a user's token; never the token itself. No `paths` means the whole tree."""

    name: str
    role: str
    paths: tuple[str, ...]
    created_s: int
    expires_s: int | None


def _token(row: access.TokenRow) -> Token:
    trees = tuple(row.paths.split("\0")) if row.paths else ()
    return Token(row.name, row.role, trees, row.created_s, row.expires_s or None)


def _whole_seconds(lifetime_s: float) -> int:
    if not 0 < lifetime_s < 2**63:
        raise Invalid("a credential must last for more than 0 seconds")
    return math.ceil(lifetime_s)


class AccessCalls:
    _transport: Transport

    def create_token(
        self, name: str, role: str, *, trees: str | Sequence[str] = (), lifetime_s: float | None = None
    ) -> str:
        """A token for a "reader", "writer" or "admin", confined to `trees` if any are given."""
        confined = [paths.normalize(tree) for tree in ([trees] if isinstance(trees, str) else trees)]
        seconds = 0 if lifetime_s is None else _whole_seconds(lifetime_s)
        return self._transport.call(access.CreateToken(name, role, confined, seconds)).token

    def list_tokens(self) -> Iterator[Token]:
        request, more = access.ListTokens(), True
        while more:
            page = self._transport.call(request)
            for row in page.tokens:
                yield _token(row)
                request.after = row.name
            more = page.more

    def whoami(self) -> Token:
        """Whom this client's token stands for."""
        return _token(self._transport.call(access.WhoAmI()).tokens[0])

    def revoke_token(self, name: str) -> str:
        """End a user's token at once, on open connections and open files too, and return the user's name.

        A token may stand for its user's name.
        """
        if holds_token(name):
            claims = read_claims(name.strip())
            if claims.get("role") in ("node", "invited"):
                raise Invalid("that is a node's credential; `node invite` or `node remove` ends it")
            name = str(claims.get("sub"))
        self._transport.call(access.RevokeToken(name))
        return name

    def invite_node(self, name: str, *, lifetime_s: float = INVITATION_S) -> Invitation:
        """A single-use credential with which a DataNode on another machine joins."""
        return self._transport.call(access.InviteNode(name, _whole_seconds(lifetime_s)))
