"""When a connection needs TLS, whom it must find at the other end, and the contexts that check this."""

import hashlib
import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from protocol.address import is_loopback
from protocol.errors import Denied, Invalid, from_os
from protocol.messages.access import Authority
from protocol.settings import Settings

AUTO, ON, OFF = "auto", "on", "off"

# Our own CA names peers by who they are, so addresses may change and no DNS is needed.
DAEMON_NAME = "daemon.yamafs.internal"


def node_name(name: str) -> str:
    """Node names have capitals and underscores, which certificates' names cannot tell apart or hold."""
    return f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.node.yamafs.internal"


def is_needed(mode: str, peer_host: str) -> bool:
    return mode == ON or (mode == AUTO and not is_loopback(peer_host))


class Identity(NamedTuple):
    """A certificate chain and its private key, in PEM."""

    certificate: str
    key: str


def fingerprint(authority: Authority) -> str:
    """SHA-256 over the CA's public keys, so that it outlasts the renewal of their certificates."""
    from cryptography import x509
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

    try:
        certificates = x509.load_pem_x509_certificates(authority.certificates.encode())
        keys = [
            c.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo) for c in certificates
        ]
        # OpenSSL reads more kinds of PEM block than were just parsed, and would trust them unchecked.
        if authority.certificates.count("-----BEGIN") != len(keys):
            raise ValueError
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise Invalid("the CA certificate is not valid PEM") from None
    return hashlib.sha256(b"".join(sorted(keys)) + b"by host name" * authority.host_names).hexdigest()


def read_pem(path: str, key: str) -> str:
    try:
        with open(path, encoding="ascii", errors="ignore") as file:
            return file.read(1 << 20)
    except OSError as error:
        raise from_os(error, f"cannot read {key}, {path}") from None


def own_identity(settings: Settings) -> Identity | None:
    """The operator's certificate for this process, if there is one."""
    if bool(settings.tls_cert) != bool(settings.tls_key):
        raise Invalid("TLS_CERT and TLS_KEY go together; set both or neither")
    if not settings.tls_cert:
        return None
    return Identity(read_pem(settings.tls_cert, "TLS_CERT"), read_pem(settings.tls_key, "TLS_KEY"))


@contextmanager
def _as_file(text: str) -> Iterator[str]:
    """`ssl` loads keys only from a path. This one never touches a disk."""
    with open(os.memfd_create("yamafs-tls"), "w", encoding="ascii") as file:
        file.write(text)
        file.flush()
        yield f"/proc/self/fd/{file.fileno()}"


def _context(side: int, authority: Authority | None, identity: Identity | None) -> ssl.SSLContext:
    context = ssl.SSLContext(side)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    try:
        if authority:
            context.load_verify_locations(cadata=authority.certificates)
        if identity:
            with _as_file(identity.certificate) as certificate, _as_file(identity.key) as key:
                context.load_cert_chain(certificate, key, password=lambda: "")
    except (ssl.SSLError, TypeError, ValueError) as error:
        cause = getattr(error, "reason", None) or "not PEM, or the key has a password"
        raise Invalid(f"TLS_CERT, TLS_KEY or TLS_CA cannot be used: {cause}") from None
    return context


def client_context(authority: Authority, identity: Identity | None) -> ssl.SSLContext:
    return _context(ssl.PROTOCOL_TLS_CLIENT, authority, identity)


def server_context(identity: Identity, clients: Authority | None) -> ssl.SSLContext:
    """With `clients`, a peer may show a certificate, which must then be that authority's."""
    context = _context(ssl.PROTOCOL_TLS_SERVER, clients, identity)
    context.verify_mode = ssl.CERT_OPTIONAL if clients else ssl.CERT_NONE
    context.num_tickets = 0
    return context


class Policy:
    """What a listener demands. Both parts may be replaced while it serves."""

    def __init__(self, mode: str, context: ssl.SSLContext | None = None) -> None:
        self.mode = mode
        self.context = context

    def check(self, encrypted: bool, peer_host: str) -> None:
        if not encrypted and is_needed(self.mode, peer_host):
            raise Denied("this connection must use TLS; set TLS=on, or use a newer token")
