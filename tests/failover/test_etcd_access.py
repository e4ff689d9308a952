"""An etcd that wants TLS, a client certificate and a password."""

import base64
import ipaddress
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
import requests
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.x509.oid import NameOID

from metadata.etcd import client
from protocol import keypairs
from protocol.errors import Denied, Invalid, Unreachable
from protocol.settings import load_settings
from tests.support.cluster import wait_until
from tests.support.etcd import Etcd, EtcdCluster
from tests.support.needs import need_programs


def certificates(folder):
    """A CA, and one certificate for 127.0.0.1 with no common name, for etcd and its clients."""
    folder.mkdir()
    ca_key, key, now = keypairs.new_key(), keypairs.new_key(), datetime.now(UTC)
    ca, subject = (
        x509.Name([x509.NameAttribute(NameOID.ORGANIZATION_NAME, name)]) for name in ("CA", "etcd")
    )

    def write(name, subject, key, extension):
        period = now - timedelta(days=1), now + timedelta(days=1)
        builder = x509.CertificateBuilder(ca, subject, key.public_key(), x509.random_serial_number(), *period)
        builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        builder = builder.add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key()), False
        )
        builder = builder.add_extension(x509.KeyUsage(True, *[False] * 4, key is ca_key, *[False] * 3), True)
        (folder / name).write_text(
            keypairs.encode_certificate(builder.add_extension(extension, True).sign(ca_key, SHA256()))
        )

    write("ca.pem", ca, ca_key, x509.BasicConstraints(True, None))
    write(
        "cert.pem",
        subject,
        key,
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]),
    )
    (folder / "key.pem").write_text(keypairs.encode_key(key))
    return {f"etcd_{name}": str(folder / f"{name}.pem") for name in ("ca", "cert", "key")}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """The etcd, and the settings that get into it."""
    need_programs("etcd")
    folder = tmp_path_factory.mktemp("guarded")
    files = certificates(folder / "pem")
    ca, cert, key = files.values()
    flags = [f"--trusted-ca-file={ca}", f"--cert-file={cert}", f"--key-file={key}", "--client-cert-auth"]
    with Etcd(folder, 1, [*flags, "--bcrypt-cost=4"], "https") as etcd, requests.Session() as session:
        session.trust_env, session.verify, session.cert = False, ca, (cert, key)

        def call(path, **request):
            session.post(
                f"https://{etcd.endpoints}/v3/auth/{path}", json=request, timeout=10
            ).raise_for_status()
            return True

        wait_until(lambda: call("role/add", name="root"))
        call("role/add", name="yamafs")
        span = {"key": b"/system", "range_end": b"/systen"}
        allowed = {name: base64.b64encode(text).decode() for name, text in span.items()}
        call("role/grant", name="yamafs", perm={"permType": "READWRITE", **allowed})
        for user in ("root", "yamafs"):
            call("user/add", name=user, password=f"{user} pass#word")
            call("user/grant", user=user, role=user)
        call("enable")
        yield etcd, {**files, "etcd_user": "yamafs", "etcd_password": "yamafs pass#word"}


def test_daemons_use_etcds_tls_and_credentials_and_log_in_again_after_its_restart(guarded, tmp_path):
    etcd, access = guarded
    with EtcdCluster(tmp_path, etcd, **{key.upper(): value for key, value in access.items()}) as pair:
        pair.boot(nodes=2).fs.write_bytes("/before", b"one")
        etcd.kill(0)
        etcd.start(0)  # It forgets every login.
        wait_until(lambda: pair.fs.write_bytes("/after", b"two", overwrite=True) is None)
        wait_until(pair.fs.failover)
        assert [pair.fs.read_bytes(path) for path in ("/before", "/after")] == [b"one", b"two"]
        assert all("pass#word" not in log.read_text() for log in tmp_path.glob("*/logs/*"))


@pytest.mark.parametrize(
    ("wrong", "kind", "cause"),
    [
        ({"etcd_password": "guess"}, Denied, "ETCD_PASSWORD"),
        ({"etcd_user": None, "etcd_password": None}, Denied, "ETCD_USER"),
        ({"etcd_prefix": "/theirs"}, Denied, "may read and write /theirs/"),
        ({"etcd_ca": None}, Denied, "ETCD_CA"),
        ({"etcd_key": None}, Invalid, "go together"),
        ({"etcd_ca": None, "etcd_cert": None, "etcd_key": None}, Unreachable, "ETCD_CA"),
    ],
)
def test_what_etcd_refuses_is_named(guarded, wrong, kind, cause):
    etcd, access = guarded
    settings = load_settings({"etcd": etcd.endpoints, "etcd_prefix": "/system", **access, **wrong})
    with pytest.raises(kind, match=cause), closing(client.Etcd(settings)) as connection:
        connection.get("anything")


@pytest.mark.parametrize("garbled", ["etcd_ca", "etcd_cert", "etcd_key"])
def test_a_file_that_is_no_pem_is_named(guarded, tmp_path, garbled):
    etcd, access = guarded
    (tmp_path / "wrong.pem").write_text("not PEM")
    with pytest.raises(Invalid, match=garbled.upper()):
        client.Etcd(load_settings({"etcd": etcd.endpoints, **access, garbled: str(tmp_path / "wrong.pem")}))


def test_a_member_with_a_bad_certificate_is_passed_over(guarded):
    etcd, access = guarded
    members = f"localhost:{etcd.ports[0]},{etcd.endpoints}"  # The certificate lacks the first name.
    settings = load_settings({"etcd": members, "etcd_prefix": "/system", **access})
    with closing(client.Etcd(settings)) as connection:
        assert connection.get("anything") is None
