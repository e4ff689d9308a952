"""Credentials: trusting the daemon, users' tokens, and how a DataNode gets its own."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import U64
from protocol.frames import Message, Request
from protocol.messages.session import Done


class Authority(Message, code=0x70):
    """CA certificates in PEM. With `host_names`, peers are known by host name and not by yamafs name."""

    certificates: str
    host_names: bool


class GetAuthority(Request[Authority], code=0x71):
    """The one request that needs no token and no TLS. Check the answer against the token's fingerprint."""


class Secret(Message, code=0x72):
    """A new credential. It is shown once, and the daemon keeps no copy."""

    token: str


class CreateToken(Request[Secret], code=0x73):
    """A token for a new user. With `paths` it is confined to those trees. A lifetime of 0 is endless."""

    name: str
    role: str
    paths: Sequence[str] = ()
    lifetime_s: U64 = 0


class TokenRow(NamedTuple):
    """`paths` joins the trees with NUL. An `expires_s` of 0 means never."""

    name: str
    role: str
    paths: str
    created_s: U64
    expires_s: U64


class TokenPage(Message, code=0x74):
    """Tokens in name order. If `more` is set, ask again from the last name."""

    tokens: Sequence[TokenRow]
    more: bool


class ListTokens(Request[TokenPage], code=0x75):
    """One page of the users' tokens."""

    after: str = ""


class RevokeToken(Request[Done], code=0x76):
    """End a token, its open connections and the grants that it was given."""

    name: str


class Invitation(Message, code=0x77):
    """What a new machine needs. `address` is the daemon's best guess at where others reach it."""

    token: str
    address: str
    fingerprint: str
    expires_s: U64


class InviteNode(Request[Invitation], code=0x78):
    """A single-use credential for a DataNode of this name. It replaces an earlier, unused one."""

    name: str
    lifetime_s: U64


class Join(Request[Secret], code=0x79):
    """Spend this connection's invitation on a lasting credential, tied to the key that signed the request."""

    signing_request: str


class Certificate(Message, code=0x7A):
    """A certificate in PEM, and how long until it should be renewed."""

    certificate: str
    renew_after_s: U64


class Certify(Request[Certificate], code=0x7B):
    """A TLS certificate for a DataNode."""

    name: str
    signing_request: str


class WhoAmI(Request[TokenPage], code=0x8C):
    """Describe this connection's own token, in a page of one row."""
