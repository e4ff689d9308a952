"""The daemon's secrets: the key that signs tokens, the CA's key, and the home folder's own two tokens."""

import base64
import dataclasses
import os
import secrets
import time
from typing import Any, Self

import jwt
from cryptography.fernet import Fernet, InvalidToken
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from protocol import keypairs, tls
from protocol.codec import Record
from protocol.credentials import load_secrets, read_secret, save_secrets
from protocol.disk import Disk
from protocol.errors import Corrupt, Denied, Invalid, LimitExceeded
from protocol.home import Home
from protocol.limits import TOKEN_BYTES_MAX
from protocol.messages.access import Authority
from protocol.settings import Settings
from yamafs.daemon.authority import CertificateAuthority
from yamafs.daemon.sessions import Role

LOCAL_ADMIN = "admin"
_ALGORITHM = "HS256"
_AUTHORITY_BYTES_MAX = 16_384


def _read_keys(home: Home) -> list[str]:
    advice = "start with --restore BACKUP, or delete it and issue every credential anew"
    return load_secrets(home.cluster_secrets, ["signing_key", "ca_key"], advice)


class SharedKeys(Record):
    """What daemons on one etcd have in common, so that each accepts what any other has issued."""

    signing_key: str
    ca_key: str
    admin_id: str
    node_id: str

    def are_in(self, home: Home) -> bool:
        try:
            return _read_keys(home) == [self.signing_key, self.ca_key]
        except Corrupt:
            return False

    def without_deleted_tokens(self, home: Home) -> Self:
        """With new ids for those of the home's own tokens that it once had, and has no more."""
        paths = {"admin_id": home.admin_token, "node_id": home.node_token}
        new = {field: secrets.token_hex(16) for field, path in paths.items() if not os.path.exists(path)}
        return dataclasses.replace(self, **new) if self.are_in(home) else self


class Keys:
    """`local_ids` names the tokens in the home folder. Delete one and restart, and it is void."""

    def __init__(self, signing_key: str, ca_key: ec.EllipticCurvePrivateKey, settings: Settings) -> None:
        self._signing_key = signing_key
        self._settings = settings
        self._ca_key = ca_key
        self.ca = CertificateAuthority(ca_key)
        self.policy = tls.Policy(settings.tls or tls.AUTO)
        self.local_ids: list[str] = []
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
        signing_key, ca_key = _read_keys(home)
        keys = cls(signing_key, keypairs.decode_key(ca_key), settings)
        admin_id = keys._id_in(home.admin_token, Role.ADMIN)
        keys._keep_local_tokens(admin_id, keys._id_in(home.node_token, Role.NODE))
        return keys

    @classmethod
    def adopt(cls, settings: Settings, shared: SharedKeys) -> Self:
        """Another daemon's keys. The home folder gets them too, for its own programs and for backups."""
        home, keys = settings.home, cls(shared.signing_key, keypairs.decode_key(shared.ca_key), settings)
        Disk().make_folders(os.path.dirname(home.cluster_secrets))
        # The tokens first: a home with the keys and no token asks for a new one.
        keys._keep_local_tokens(shared.admin_id, shared.node_id)
        if not shared.are_in(home):
            if os.path.exists(home.cluster_secrets):
                Disk().rename(home.cluster_secrets, f"{home.cluster_secrets}.before-etcd")
            save_secrets(home.cluster_secrets, {"signing_key": shared.signing_key, "ca_key": shared.ca_key})
        return keys

    def shared(self) -> SharedKeys:
        return SharedKeys(self._signing_key, keypairs.encode_key(self._ca_key), *self.local_ids)

    def _id_in(self, path: str, role: Role) -> str:
        """That of the token in a file, or a new one."""
        try:
            claims = self.verify(read_secret(path) or "")
        except Denied:
            claims = {}
        return str(claims["jti"]) if claims.get("local") and claims["role"] == role else secrets.token_hex(16)

    def _keep_local_tokens(self, admin_id: str, node_id: str) -> None:
        home = self._settings.home
        for path, token in (
            (home.admin_token, self.sign(LOCAL_ADMIN, Role.ADMIN, admin_id, local=True)),
            (home.node_token, self.sign("", Role.NODE, node_id, local=True)),
        ):
            if token != read_secret(path):  # The TLS settings may be new.
                Disk().replace(path, f"{token}\n".encode())
        self.local_ids = [admin_id, node_id]

    def offered_authority(self) -> Authority:
        """The answer to a stranger who asks for it."""
        if self.policy.mode == tls.OFF:
            raise Denied("TLS is turned off in this daemon; set TLS=off here too, or use a newer token")
        return self.authority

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

    def seal(self, data: bytes) -> bytes:
        """Encrypt something that is to be kept in the metadata. The result is ASCII."""
        return self._cipher().encrypt(data)

    def unseal(self, sealed: bytes) -> bytes:
        try:
            return self._cipher().decrypt(sealed)
        except InvalidToken:
            raise Denied("that was sealed with keys that this daemon does not have") from None

    def _cipher(self) -> Fernet:
        key = HKDF(SHA256(), 32, None, b"yamafs receipts").derive(self._signing_key.encode())
        return Fernet(base64.urlsafe_b64encode(key))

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
