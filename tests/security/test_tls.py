"""TLS on loopback, forced with TLS=on: who is trusted, and by what."""

import dataclasses
import io
import os
import ssl
import time
from contextlib import closing

import pytest
from cryptography import x509

import yamafs
from datanode.access import NodeAccess
from protocol import keypairs, tls
from protocol.address import Address
from protocol.connection import Connection
from protocol.messages.access import Authority, Certify
from protocol.messages.link import Register
from protocol.messages.session import Hello
from protocol.messages.transfer import Locate
from protocol.settings import Settings, load_settings
from tests.support.cluster import Cluster
from yamafs.daemon.authority import CertificateAuthority
from yamafs.daemon.keys import Keys

DAY_S = 86_400


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("secure"), TLS="on") as cluster:
        cluster.boot().fs.write_bytes("/a", b"data")
        yield cluster


def test_files_travel_over_tls_directly_and_through_the_daemon(secure):
    data = os.urandom(5 * yamafs.BLOCK_BYTES + 1)
    secure.fs.write_bytes("/direct", data)
    secure.fs.store_via_daemon(io.BytesIO(data), "/relayed")
    assert secure.fs.read_bytes("/relayed") == b"".join(secure.fs.read_via_daemon("/direct")) == data
    with closing(secure.transport().take()) as connection:
        assert connection.socket.version() == "TLSv1.3"


def test_daemon_and_nodes_refuse_a_credential_in_the_clear(secure):
    node = secure.transport().call(Locate(["/a"])).nodes[0]
    token = (secure.home / "secrets/admin.token").read_text().strip()
    for address, credential in (
        (Address.parse(secure.address), token),
        (Address(node.host, node.port), node.ticket),
    ):
        with (
            closing(Connection.open(address, "it")) as plain,
            pytest.raises(PermissionError, match="must use TLS"),
        ):
            plain.call(Hello(credential))


def test_a_token_is_never_shown_to_another_clusters_daemon(secure, make_cluster):
    impostor = make_cluster(TLS="on")
    impostor.start_daemon()
    with pytest.raises(PermissionError, match="does not have the certificate"):
        yamafs.connect(impostor.address, token=secure.fs.create_token("wary", "reader"))
    impostor.stop("daemon")
    assert "Hello" not in (impostor.home / "logs/audit.log").read_text()


def test_a_node_cannot_pose_as_another_node_or_as_the_daemon(secure):
    transport = secure.transport()
    node, other = transport.call(Locate(["/a"])).nodes
    with (
        pytest.raises(PermissionError, match="certificate"),
        transport.nodes.borrow(other._replace(port=node.port)),
    ):
        pass
    connection = Connection.open(Address(node.host, node.port), "it")
    with closing(connection), pytest.raises(PermissionError, match="mismatch"):
        connection.start_tls(transport._dialer.trust()[1], tls.DAEMON_NAME, 30)


def test_a_node_registers_only_with_its_own_certificate(secure):
    transport = secure.transport((secure.home / "secrets/node.token").read_text())
    registration = Register("New", "", "disk", "process", 0, "", 0, "127.0.0.1", 1, 1, 0)
    key = keypairs.new_key()

    def register_as_certified_for(name):
        if name:
            issued = transport.call(Certify(name, keypairs.signing_request(key)))
            transport._dialer.identify(tls.Identity(issued.certificate, keypairs.encode_key(key)))
        transport.close()
        with closing(transport.take()) as connection:
            connection.call(registration)

    for name in (None, "Other"):
        with pytest.raises(PermissionError, match="own certificate"):
            register_as_certified_for(name)
    register_as_certified_for("New")


def handshake(client, server, name):
    """Both ends in memory. Returns the server's certificate."""
    to_server, to_client = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = [
        client.wrap_bio(to_client, to_server, server_hostname=name),
        server.wrap_bio(to_server, to_client, True),
    ]
    for end in ends * 2:
        try:
            end.do_handshake()
        except ssl.SSLWantReadError:
            continue
    return x509.load_der_x509_certificate(ends[0].getpeercert(binary_form=True))


def test_renewal_keeps_the_fingerprint_and_cures_an_expired_certificate():
    keys = Keys.generate()
    keys.renew(time.time() - 100 * DAY_S)
    old_authority = keys.authority
    with pytest.raises(ssl.SSLCertVerificationError, match="expired"):
        handshake(tls.client_context(old_authority, None), keys.policy.context, tls.DAEMON_NAME)

    keys.renew(time.time())
    assert keys.authority != old_authority
    assert tls.fingerprint(keys.authority) == tls.fingerprint(old_authority) == keys.fingerprint
    for authority in (old_authority, keys.authority):
        certificate = handshake(tls.client_context(authority, None), keys.policy.context, tls.DAEMON_NAME)
        assert certificate.not_valid_after_utc.timestamp() > time.time() + 89 * DAY_S


def test_a_node_renews_its_certificate_when_it_is_due(secure, monkeypatch):
    settings = dataclasses.replace(load_settings({"home": str(secure.home)}), name="Renewing")
    access = NodeAccess(settings)
    access.connect().close()

    def serial():
        return handshake(
            access.dialer.trust()[1], access.policy.context, tls.node_name("Renewing")
        ).serial_number

    first, later = serial(), time.time() + 31 * DAY_S
    assert not access.is_due
    monkeypatch.setattr(time, "time", lambda: later)
    assert access.is_due
    access.renew()
    assert not access.is_due
    assert serial() != first


def test_a_second_certificate_cannot_ride_along_with_the_pinned_one():
    ours, theirs = Keys.generate(), Keys.generate()
    both = Authority(ours.authority.certificates + theirs.authority.certificates, False)
    assert tls.fingerprint(both) != ours.fingerprint
    assert tls.fingerprint(Authority(ours.authority.certificates, True)) != ours.fingerprint
    disguised = theirs.authority.certificates.replace("CERTIFICATE", "TRUSTED CERTIFICATE")
    with pytest.raises(yamafs.Invalid):
        tls.fingerprint(Authority(ours.authority.certificates + disguised, False))


@pytest.fixture
def operators_files(tmp_path):
    ca, key = CertificateAuthority(keypairs.new_key()), keypairs.new_key()
    texts = {
        "TLS_CA": ca.own_certificate(time.time()),
        "TLS_CERT": ca.issue("localhost", key.public_key(), time.time()),
        "TLS_KEY": keypairs.encode_key(key),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    return {name: tmp_path / name for name in texts}


def test_the_operators_own_certificates_are_used_and_checked_by_host_name(operators_files, tmp_path):
    with Cluster(tmp_path / "cluster", TLS="on", ADVERTISE="localhost", **operators_files) as cluster:
        cluster.spawn("daemon", [*Cluster.DAEMON, "--listen=127.0.0.1:0"])
        port = Address.parse(cluster.wait_for_address()).port
        token = (cluster.home / "secrets/admin.token").read_text()
        with pytest.raises(PermissionError, match="mismatch"):
            yamafs.connect(f"127.0.0.1:{port}", token=token)
        cluster.use(yamafs.connect(f"localhost:{port}", token=token))
        for name in "AB":
            cluster.start_node(name, "--size=8M", f"--filesystem=localhost:{port}")
        cluster.fs.format()
        cluster.fs.write_bytes("/a", b"data")
        assert cluster.fs.read_bytes("/a") == b"data"


def test_unusable_certificate_files_are_named(operators_files):
    files = {key.lower(): str(path) for key, path in operators_files.items()}
    with pytest.raises(yamafs.Invalid, match="together"):
        Keys.generate(Settings(tls_ca=files["tls_ca"]))
    operators_files["TLS_KEY"].write_text(keypairs.encode_key(keypairs.new_key()))
    with pytest.raises(yamafs.Invalid, match="KEY_VALUES_MISMATCH"):
        Keys.generate(Settings(**files))
