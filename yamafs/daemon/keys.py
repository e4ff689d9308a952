"""The daemon's secrets: the key that signs tokens, the CA's key, and the home folder's own two tokens."""

import os
import secrets
import time
from typing import Any, Self

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

from protocol import keypairs, tls
from protocol.credentials import load_secrets, read_secret, save_secrets
from protocol.disk import Disk
from protocol.errors import Denied, Invalid, LimitExceeded
from protocol.limits import TOKEN_BYTES_MAX
from protocol.messages.access import Authority
from protocol.settings import Settings
from yamafs.daemon.authority import CertificateAuthority
from yamafs.daemon.sessions import Role

LOCAL_ADMIN = "admin"
_ALGORITHM = "HS256"
_AUTHORITY_BYTES_MAX = 16_384


class Keys:
    """`local_ids` names the tokens in the home folder. Delete one and restart, and it is void."""

    def __init__(self, signing_key: str, ca_key: ec.EllipticCurvePrivateKey, settings: Settings) -> None:
        self._signing_key = signing_key
        self._settings = settings
        self.ca = CertificateAuthority(ca_key)
        self.policy = tls.Policy(settings.tls or tls.AUTO)
        self.local_ids: set[str] = set()
        self.renew(time.time())
        self.fingerprint = tls.fingerprint(self.authority)

    @classmethod
    def generate(cls, settings: Settings | None = None) -> Self:
        """Keys that are stored nowhere."""
        return cls(secrets.token_hex(32), keypairs.new_key(), settings or Settings())

    @classmethod
    def load(cls, settings: Settings) -> Self:
        """The home folder's keys, made at the first start."""
        home = settings.home
        if not os.path.exists(home.cluster_secrets):
            new = {"signing_key": secrets.token_hex(32), "ca_key": keypairs.encode_key(keypairs.new_key())}
            save_secrets(home.cluster_secrets, new)
        advice = "start with --restore BACKUP, or delete it and issue every credential anew"
        signing_key, ca_key = load_secrets(home.cluster_secrets, ["signing_key", "ca_key"], advice)
        keys = cls(signing_key, keypairs.decode_key(ca_key), settings)
        keys._keep_local_token(home.admin_token, LOCAL_ADMIN, Role.ADMIN)
        keys._keep_local_token(home.node_token, "", Role.NODE)
        return keys

    def _keep_local_token(self, path: str, name: str, role: Role) -> None:
        old = read_secret(path) or ""
        try:
            claims = self.verify(old)
        except Denied:
            claims = {}
        is_ours = claims.get("local") and claims["role"] == role
        token_id = claims["jti"] if is_ours else secrets.token_hex(16)
        if (token := self.sign(name, role, token_id, local=True)) != old:  # The TLS settings may be new.
            Disk().replace(path, f"{token}\n".encode())
        self.local_ids.add(token_id)

    def renew(self, now_s: float) -> None:
        """Issue the CA's and the daemon's certificates anew, or read the operator's files again."""
        settings = self._settings
        identity = tls.own_identity(settings)
        if bool(identity) != bool(settings.tls_ca):
            raise Invalid("the daemon takes TLS_CERT, TLS_KEY and TLS_CA together, or none of them")
        if identity:
            authority = Authority(tls.read_pem(settings.tls_ca, "TLS_CA"), host_names=True)
            if len(authority.certificates) > _AUTHORITY_BYTES_MAX:
                raise Invalid(f"TLS_CA is over {_AUTHORITY_BYTES_MAX} bytes; give only this cluster's CA")
        else:
            authority, key = Authority(self.ca.own_certificate(now_s), host_names=False), keypairs.new_key()
            identity = tls.Identity(
                self.ca.issue(tls.DAEMON_NAME, key.public_key(), now_s), keypairs.encode_key(key)
            )
        self.policy.context = tls.server_context(identity, authority)
        self.authority = authority

    def sign(self, name: str, role: Role, token_id: str, **more: Any) -> str:
        """`more` are further claims; those that are empty or 0 are left out."""
        claims = {
            "sub": name,
            "role": str(role),
            "jti": token_id,
            "ca": self.fingerprint,
            "tls": self.policy.mode,
        }
        token = jwt.encode(
            claims | {key: value for key, value in more.items() if value}, self._signing_key, _ALGORITHM
        )
        if len(token) > TOKEN_BYTES_MAX:
            raise LimitExceeded(f"the token would be over {TOKEN_BYTES_MAX} bytes")
        return token

    def verify(self, token: str) -> dict[str, Any]:
        """The claims of a token that we signed. Whether it still counts is the gate's business."""
        if not token:
            raise Denied("a token is needed; set YAMAFS_TOKEN to one from `token create`")
        try:
            return jwt.decode(
                token,
                self._signing_key,
                [_ALGORITHM],
                options={"require": ["sub", "role", "jti"], "verify_exp": False},
            )
        except (jwt.InvalidTokenError, RecursionError):
            raise Denied(
                "the credential was not issued by this daemon; ask its admin for one, or if it lost "
                "its home folder, start it with --restore BACKUP"
            ) from None
