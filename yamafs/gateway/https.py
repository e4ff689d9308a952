"""The gateway's certificate: the operator's, or one that it signs itself and keeps."""

import ipaddress
import logging
import os
import socket
import ssl
import time
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from protocol import keypairs, tls
from protocol.address import Address, outward_host
from protocol.credentials import load_secrets, read_secret, save_secrets
from protocol.disk import Disk
from protocol.errors import Error, Invalid, from_os
from protocol.settings import Settings

log = logging.getLogger("yamafs")

LIFETIME = timedelta(days=820)  # Apple's systems refuse more than 825.
RENEW_BEFORE = timedelta(days=30)
CLOCK_SLACK = timedelta(days=1)
RELOAD_S = 3600.0


def server_context(settings: Settings, address: Address) -> ssl.SSLContext:
    """A context that looks at the certificate's files again every hour."""

    def load() -> ssl.SSLContext:
        return tls.server_context(tls.own_identity(settings) or _self_signed(settings, address), None)

    first = current = load()
    loaded_at = time.monotonic()

    def use_current(connection: ssl.SSLSocket | ssl.SSLObject, _name: str | None, _first: object) -> None:
        nonlocal current, loaded_at
        if time.monotonic() - loaded_at > RELOAD_S:
            loaded_at = time.monotonic()
            try:
                current = load()
            except Error as error:
                log.warning("the gateway keeps its old certificate: %s", error)
        connection.context = current

    first.sni_callback = use_current
    return first


def _subject_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        pass
    try:
        return x509.DNSName(host.encode("idna").decode())
    except UnicodeError:
        raise Invalid(f"'{host}' cannot be named in a certificate") from None


def _self_signed(settings: Settings, address: Address) -> tls.Identity:
    """Callers have been given this certificate to trust, so it is kept for as long as it can serve."""
    secret, public = f"{settings.home.path}/secrets/gateway.json", f"{settings.home.path}/gateway.pem"
    needed = {host for host in (settings.advertise, address.dialable().host) if host}
    identity = None
    if os.path.exists(secret):
        identity = tls.Identity(
            *load_secrets(secret, ["certificate", "key"], "delete it to get a new certificate")
        )
    if not (identity and _serves(identity, needed)):
        identity = issue(needed | {"localhost", "127.0.0.1", socket.gethostname(), outward_host()})
        save_secrets(secret, identity._asdict())
        log.warning("the gateway has signed itself a new certificate; give its callers %s", public)
    if read_secret(public) != identity.certificate.strip():
        try:
            Disk().replace(public, identity.certificate.encode())
        except OSError as error:
            raise from_os(error, f"cannot write {public}") from None
    return identity


def _serves(identity: tls.Identity, hosts: set[str]) -> bool:
    certificate = x509.load_pem_x509_certificate(identity.certificate.encode())
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    is_fresh = datetime.now(UTC) < certificate.not_valid_after_utc - RENEW_BEFORE
    return is_fresh and all(_subject_name(host) in names for host in hosts)


def issue(hosts: set[str]) -> tls.Identity:
    """It is no CA, so whoever trusts it trusts it for these hosts alone."""
    key, now = keypairs.new_key(), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"yamafs gateway {os.urandom(4).hex()}")])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - CLOCK_SLACK)
        .not_valid_after(now + LIFETIME)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.SubjectAlternativeName(map(_subject_name, sorted(hosts))), critical=False)
        .sign(key, hashes.SHA256())
    )
    return tls.Identity(keypairs.encode_certificate(certificate), keypairs.encode_key(key))
