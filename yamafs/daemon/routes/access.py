"""Tokens for users, and invitations, credentials and certificates for nodes."""

import secrets

from metadata.changes import DropFact, SetFact
from metadata.facts import Invite, NodeCredential, UserToken
from protocol import keypairs, paths, tls
from protocol.address import LIST_MAX
from protocol.errors import Denied, Exists, Invalid, LimitExceeded, NotFound
from protocol.limits import NODES_MAX
from protocol.messages.access import (
    Certificate,
    Certify,
    CreateToken,
    Invitation,
    InviteNode,
    Join,
    ListTokens,
    RevokeToken,
    Secret,
    TokenPage,
    TokenRow,
    WhoAmI,
)
from protocol.messages.admin import UNFORMATTED
from protocol.messages.session import Done
from yamafs.daemon.authority import RENEW_AFTER, key_of_request
from yamafs.daemon.keys import LOCAL_ADMIN
from yamafs.daemon.routes.registry import ALWAYS, Effect, check_page, no_path, route
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System

TOKENS_MAX = 10_000
TREES_MAX = 16
TOKENS_PER_PAGE = 32  # Each may name 16 paths of the greatest length.
LIFETIME_MAX_S = 100 * 365 * 86_400

_USER_ROLES = (Role.READER, Role.WRITER, Role.ADMIN)


def _expiry(system: System, lifetime_s: int) -> int:
    if lifetime_s > LIFETIME_MAX_S:
        raise Invalid("a credential may last 100 years at most")
    return -(-system.ledger.wall_ns // 10**9) + lifetime_s if lifetime_s else 0


@route(CreateToken, Role.ADMIN, Effect.ADDS, None, ALWAYS)
def create_token(system: System, session: Session, request: CreateToken) -> Secret:
    name, tokens = paths.check_label(request.name, "user name"), system.state.facts_of(UserToken)
    if request.role not in _USER_ROLES:
        raise Invalid(f"the role is reader, writer or admin, not '{request.role[:80]}'")
    check_page(request.paths, TREES_MAX, "paths")
    trees = list(request.paths) if all([paths.split(path) for path in request.paths]) else []  # noqa: C419
    if name == LOCAL_ADMIN:
        raise Exists(f"'{LOCAL_ADMIN}' is the user of the daemon's home folder; choose another name")
    if name in tokens and not 0 < tokens[name].expires_s <= system.gate.now_s:
        raise Exists(f"{name} already has a token; `token revoke {name}` first")
    if len(tokens) >= TOKENS_MAX:
        raise LimitExceeded(f"the limit of {TOKENS_MAX:,} tokens is reached; revoke some")
    expires_s = _expiry(system, request.lifetime_s)
    token = UserToken(name, secrets.token_hex(16), request.role, trees, system.gate.now_s, expires_s)
    if old := tokens.get(name):
        system.gate.expel(lambda user: user.credential_id == old.id, f"the token of {name} has expired")
    system.ledger.commit(SetFact.of(token))
    return Secret(system.gate.keys.sign(name, Role(token.role), token.id, exp=expires_s))


@route(ListTokens, Role.ADMIN, Effect.LOOKS, None, ALWAYS)
def list_tokens(system: System, session: Session, request: ListTokens) -> TokenPage:
    tokens = system.state.facts_of(UserToken)
    later = [tokens[name] for name in sorted(tokens) if name > request.after]
    rows = [
        TokenRow(t.key, t.role, "\0".join(t.paths), t.created_s, t.expires_s) for t in later[:TOKENS_PER_PAGE]
    ]
    return TokenPage(rows, len(later) > TOKENS_PER_PAGE)


@route(WhoAmI, Role.READER, Effect.LOOKS, no_path, ALWAYS, for_all=True)
def who_am_i(system: System, session: Session, request: WhoAmI) -> TokenPage:
    user = session.user
    token = system.state.facts_of(UserToken).get(user.name)  # The home folder's own is not listed.
    created_s = token.created_s if token else 0
    return TokenPage(
        [TokenRow(user.name, user.role, "\0".join(user.trees), created_s, user.expires_s)], False
    )


@route(RevokeToken, Role.ADMIN, Effect.FREES, None, ALWAYS)
def revoke_token(system: System, session: Session, request: RevokeToken) -> Done:
    if request.name == LOCAL_ADMIN:
        raise Invalid(
            "to replace the home folder's own token, delete secrets/admin.token and restart the daemon"
        )
    if (token := system.state.facts_of(UserToken).get(request.name)) is None:
        raise NotFound(f"{request.name[:80]} has no token; `token ls` shows who has")
    system.ledger.commit(DropFact(UserToken.folder, token.key))
    why = f"the token of {token.key} was revoked"
    system.gate.expel(lambda user: user.credential_id == token.id, why, but_answer=session)
    for member in system.cluster.members.values():
        system.membership.void_grants(member)
    return Done()


@route(InviteNode, Role.ADMIN, Effect.ADDS, None, ALWAYS)
def invite_node(system: System, session: Session, request: InviteNode) -> Invitation:
    name, invites = paths.check_label(request.name, "node name"), system.state.facts_of(Invite)
    if not request.lifetime_s:
        raise Invalid("an invitation must expire; give it a lifetime of at least one second")
    invite = Invite(name, secrets.token_hex(16), _expiry(system, request.lifetime_s))
    for expired in [key for key, old in invites.items() if old.expires_s <= system.gate.now_s]:
        system.ledger.commit(DropFact(Invite.folder, expired))
    if len(invites) >= NODES_MAX:
        raise LimitExceeded(f"{NODES_MAX} invitations are open already")
    system.ledger.commit(SetFact.of(invite))
    keys = system.gate.keys
    token = keys.sign(name, Role.INVITED, invite.id, exp=invite.expires_s)
    others = [daemon.address for daemon in system.tenure.daemons(0)[1:LIST_MAX]]
    return Invitation(
        token, ",".join([system.gate.public_address, *others]), keys.fingerprint, invite.expires_s
    )


@route(Join, Role.INVITED, Effect.ADDS, None, ALWAYS, for_all=True)
def join(system: System, session: Session, request: Join) -> Secret:
    name, cluster = session.user.name, system.cluster
    invite = system.state.facts_of(Invite).get(name)
    if invite is None or invite.id != session.user.credential_id:
        raise Denied(f"the invitation was used or replaced; get a new one with `node invite {name}`")
    key_id = keypairs.key_id(key_of_request(request.signing_request))
    if system.membership.phase != UNFORMATTED and not cluster.find(name):
        if len(cluster.members) >= NODES_MAX:
            raise LimitExceeded(f"the limit of {NODES_MAX} DataNodes is reached")
        cluster.enrol(name)
    system.ledger.commit(DropFact(Invite.folder, name))
    return Secret(system.gate.keys.sign(name, Role.NODE, key_id, serial=revoke_node(system, name)))


def revoke_node(system: System, name: str) -> int:
    """Void the credentials that a node has had, and return the serial number for its next."""
    serial = system.cluster.new_stamp()
    system.ledger.commit(SetFact.of(NodeCredential(name, serial)))
    why = f"the credential of {name} was revoked; get a new one with `node invite {name}`"
    system.gate.expel(lambda user: (user.name, user.role) == (name, Role.NODE), why)
    if member := system.cluster.find(name):
        system.membership.void_grants(member)
    return serial


@route(Certify, Role.NODE, Effect.OPENS, None, ALWAYS, for_all=True)
def certify(system: System, session: Session, request: Certify) -> Certificate:
    name, user, keys = paths.check_label(request.name, "node name"), session.user, system.gate.keys
    if keys.authority.host_names:
        raise Invalid(f"this cluster uses its operator's CA; give {name} a TLS_CERT and a TLS_KEY from it")
    key = key_of_request(request.signing_request)
    if user.name and (user.name, user.credential_id) != (name, keypairs.key_id(key)):
        raise Denied(f"this credential is for another name or key than {name} has")
    return Certificate(
        keys.ca.issue(tls.node_name(name), key, system.gate.now_s), int(RENEW_AFTER.total_seconds())
    )
