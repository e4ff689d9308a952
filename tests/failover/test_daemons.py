"""Real daemons on a real etcd: standing by, handing over, being deposed, and starting from nothing."""

import base64
import shutil
import sys
from contextlib import closing

import pytest

import yamafs
from protocol.address import Address
from protocol.connection import Connection
from protocol.credentials import read_claims
from protocol.errors import NotActive, Unreachable
from protocol.messages.names import Stat
from protocol.settings import load_settings
from tests.support.cluster import wait_until, wait_until_stopped

FATAL_REQUEST = 1_000_000
FREEZES_WITH_AN_ANSWER_READY = f"""
import signal
from yamafs.cli import main
from yamafs.daemon.core import Core

def receive(self, session, request_id, message, receive=Core.receive):
    receive(self, session, request_id, message)
    if request_id == {FATAL_REQUEST}:
        signal.raise_signal(signal.SIGSTOP)

Core.receive = receive
raise SystemExit(main())
"""


def greeted(pair, name, token=None):
    """A connection to this very daemon, which follows no pointer."""
    connection = Connection.open(Address.parse(pair.addresses[name]), name)
    with connection.closed_on_error():
        connection.greet(token or (pair.home / "secrets/admin.token").read_text().strip(), 30)
    return connection


def tables(home):
    top = home / "metadata"
    paths = [top / "directorios.dat", top / "nodos.bin", *top.glob("archivos/*/*"), *top.glob("bitmaps/*")]
    return {path.relative_to(top): path.read_bytes() for path in paths}


def assert_sound(cluster):
    wait_until(lambda: not cluster.fs.status().under_replicated, "every node to be back")
    assert cluster.fs.fsck(deep=True).problems == []


def refusal(pair, name, *flags, **settings):
    result = pair.run("--no-console", *flags, check=False, **{**pair.daemon_settings(name), **settings})
    assert result.returncode == 1
    return result.stderr.decode()


def test_a_standby_keeps_tables_points_to_the_active_daemon_and_takes_over_when_asked(make_pair):
    pair = make_pair().boot(nodes=2)
    active, standby = pair.active(), pair.standby()
    pair.fs.mkdir("/tides")
    pair.fs.write_bytes("/tides/today", b"high,low")
    copy = pair.home_of(standby) / "metadata/archivos/1/today"
    wait_until(lambda: copy.exists() and tables(pair.home_of(standby)) == tables(pair.home_of(active)))
    assert "TAMANIO=8\n" in copy.read_text()

    with pytest.raises(NotActive) as pointer:
        greeted(pair, standby)
    assert pointer.value.node == pair.addresses[active]
    with pytest.raises(yamafs.Denied):
        greeted(pair, standby, "no.such.token")
    only_standby = {"HOME": pair.home_of(standby), "FILESYSTEM": pair.addresses[standby], "TLS": "on"}
    shown = [line.split()[:2] for line in pair.run("status", **only_standby).stdout.decode().splitlines()]
    assert [pair.addresses[active], "active"] in shown and [pair.addresses[standby], "standby"] in shown
    assert pair.json("status")["warnings"] == []
    invitation = pair.run("node", "invite", "Nodo9").stdout.decode()
    assert f"{pair.addresses[active]},{pair.addresses[standby]}" in invitation

    assert "no daemon has the address" in pair.run("failover", "127.0.0.1:1", check=False).stderr.decode()
    assert pair.addresses[standby] in pair.run("failover").stdout.decode()
    assert pair.active() == standby
    assert pair.fs.read_bytes("/tides/today") == b"high,low"
    pair.fs.write_bytes("/tides/tomorrow", b"low,high")
    pair.wait_for_standbys()
    assert pair.fs.failover(pair.addresses[active]) == pair.addresses[active]
    assert pair.fs.read_bytes("/tides/tomorrow") == b"low,high"

    # A daemon that is stopped hands over too, and its home goes on leading to the others.
    pair.wait_for_standbys()
    assert pair.stop(active) == 0
    pair.wait_for_state("stable")
    assert pair.run("cat", "/tides/today", HOME=pair.home_of(active)).stdout == b"high,low"
    assert "no standby is ready" in pair.fs.status().warnings[0]
    with pytest.raises(yamafs.NotReady, match="no standby is ready"):
        pair.fs.failover()
    assert_sound(pair)


@pytest.mark.parametrize("frozen", ["before the request", "with its answer ready"])
def test_a_deposed_daemon_does_not_answer_from_its_stale_state(make_pair, frozen):
    pair = make_pair(ETCD_LEASE=2)
    pair.DAEMON = (sys.executable, "-c", FREEZES_WITH_AN_ANSWER_READY, "--no-console")
    pair.boot(nodes=2)
    old, new = pair.active(), pair.standby()
    pair.fs.mkdir("/doomed")
    with closing(greeted(pair, old)) as stale:
        assert stale.call(Stat("/doomed"))
        if frozen == "before the request":
            pair.freeze(old)
        stale.send(Stat("/doomed"), FATAL_REQUEST)
        wait_until_stopped(pair.processes[old])
        wait_until(lambda: pair.active() == new and pair.fs.status().state == "stable")
        pair.fs.rmdir("/doomed")
        pair.thaw(old)
        with pytest.raises((NotActive, Unreachable)):
            raise stale.receive().message.error()
    pair.wait_for_standbys()
    assert pair.roles() == {new: "active", old: "standby"}


def test_a_daemon_waits_for_etcd_and_a_standby_that_cannot_follow_says_why(make_pair, etcd):
    pair = make_pair()
    etcd.kill(0, 1, 2)
    pair.start_daemon(wait=False)
    wait_until(lambda: "waiting for it" in pair.output("daemon1"))
    etcd.start(0, 1, 2)
    pair.wait_for_daemons(*pair.addresses)
    pair.wait_for_standbys()

    standby, stray = pair.standby(), base64.b64encode(f"{pair.prefix}/log/{10**9:020d}".encode()).decode()
    etcd.call("kv/put", key=stray, value="AA==")
    failing = wait_until(lambda: [one for one in pair.fs.status().daemons if one.role == "failing"])
    assert "missing from etcd" in failing[0].note
    with pytest.raises(yamafs.NotReady, match="is failing"):
        pair.fs.failover()
    etcd.call("kv/deleterange", key=stray)
    assert pair.standby() == standby


def test_etcd_and_the_secret_are_enough_and_etcd_alone_tells_nothing(make_pair, etcd):
    pair = make_pair(ETCD_LEASE=2).boot(nodes=2)
    pair.fs.write_bytes("/salaries-of-the-board", b"plenty")
    token = pair.fs.create_token("auditor", "reader")
    home = pair.home_of("daemon1")
    hidden = [b"salaries-of-the-board", b"auditor", b"PRIVATE KEY", pair.secret_file.read_bytes().strip()]
    hidden += [
        read_claims(one)["jti"].encode() for one in (token, (home / "secrets/admin.token").read_text())
    ]
    hidden.append((home / "secrets/cluster.json").read_bytes().split(b'"signing_key": "')[1][:64])
    everything = etcd.call("kv/range", **dict.fromkeys(("key", "range_end"), "AA=="))["kvs"]
    own = [item for item in everything if base64.b64decode(item["key"]).startswith(pair.prefix.encode())]
    stored = b"".join(base64.b64decode(item[part]) for item in own for part in ("key", "value"))
    assert len(own) > 5 and [secret for secret in hidden if secret in stored] == []
    assert pair.secret_file.stat().st_mode & 0o077 == 0

    pair.kill("daemon1", "daemon2")
    for name in pair.addresses:
        shutil.rmtree(pair.home_of(name))
    other = pair.folder / "other.secret"
    assert "copy the first daemon's" in refusal(pair, "daemon2", SECRET_FILE=other)
    assert not other.exists()
    other.write_text("x" * 64)
    assert "does not open the system" in refusal(pair, "daemon2", "--clean", SECRET_FILE=other)

    pair.start_daemon(name="daemon2")
    pair.wait_for_state("stable")
    assert pair.connect(token=token).read_bytes("/salaries-of-the-board") == b"plenty"
    assert_sound(pair)


def test_clean_is_refused_beside_a_running_daemon_and_can_be_undone_otherwise(make_pair):
    pair = make_pair().boot(nodes=2)
    pair.fs.write_bytes("/precious", b"kept")
    active, standby = pair.active(), pair.standby()
    pair.stop(standby)
    assert "stop every daemon first" in refusal(pair, standby, "--clean")
    assert pair.fs.read_bytes("/precious") == b"kept"

    pair.stop(active)
    shutil.rmtree(pair.home_of(standby))
    pair.start_daemon("--clean", name=standby)
    assert pair.fs.status().state == "unformatted"
    pair.stop(standby)
    pair.start_daemon(f"--restore={pair.home_of(standby)}/set-aside/1", name=standby)
    pair.wait_for_state("stable")
    assert pair.fs.read_bytes("/precious") == b"kept"

    # Deleting a home's token and restarting voids it for every daemon.
    pair.start_daemon()
    old = (pair.home / "secrets/admin.token").read_text()
    pair.stop(active)
    (pair.home_of(active) / "secrets/admin.token").unlink()
    pair.start_daemon()
    wait_until(lambda: (pair.home_of(standby) / "secrets/admin.token").read_text() != old)
    with pytest.raises(yamafs.Denied, match="replaced"):
        pair.connect(token=old).status()


def test_a_local_system_moves_to_etcd_and_back(make_cluster, etcd):
    cluster = make_cluster().boot(nodes=2)
    shared = {"ETCD": etcd.endpoints, "ETCD_PREFIX": etcd.new_prefix()}

    def refused(*words, **settings):
        result = cluster.run(*words, check=False, **settings)
        assert result.returncode == 1
        return result.stderr.decode()

    cluster.fs.write_bytes("/local", b"first")
    token = cluster.fs.create_token("ana", "writer")
    assert "no standby" in refused("failover")
    assert "stop every daemon" in refused("migrate", "etcd", **shared)
    cluster.kill("daemon")
    assert "yamafs migrate etcd" in refused("--listen=127.0.0.1:0", **shared)
    assert b"with 1 file" in cluster.run("migrate", "etcd", **shared).stdout
    assert "lives in etcd" in refused("--listen=127.0.0.1:0")

    cluster.start_daemon(**shared)
    cluster.wait_for_state("stable")
    cluster.connect(token=token).write_bytes("/shared", b"second")
    secret = {"SECRET_FILE": cluster.home / "secrets/shared.secret", "HOME": cluster.folder / "elsewhere"}
    assert "stop every daemon" in refused("migrate", "local", **shared, **secret)
    cluster.stop("daemon")
    shutil.rmtree(cluster.metadata)
    cluster.run("migrate", "local", **shared)
    assert "moved out of etcd" in refused("--listen=127.0.0.1:0", **shared, **secret)

    cluster.start_daemon()
    cluster.wait_for_state("stable")
    assert [cluster.connect(token=token).read_bytes(path) for path in ("/local", "/shared")] == [
        b"first",
        b"second",
    ]
    assert_sound(cluster)

    # It moves in again; and when etcd then loses everything, the daemon's tables bring it back.
    cluster.stop("daemon")
    (cluster.metadata / "etcd.origin").write_text("left by a move that was cut short")
    cluster.run("migrate", "etcd", **shared)
    shared["ETCD_PREFIX"] = etcd.new_prefix()
    assert "holds no system" in refused("--listen=127.0.0.1:0", **shared)
    cluster.run("migrate", "etcd", **shared)
    cluster.start_daemon(**shared)
    cluster.wait_for_state("stable")
    assert cluster.fs.read_bytes("/shared") == b"second"


@pytest.mark.parametrize(
    ("text", "members"),
    [
        ("a:1,b", [("", "a:1"), ("", "b:2379")]),
        (" HTTPS://a:1/ , [::1]:2, https://a:1,", [("https", "a:1"), ("", "[::1]:2")]),
    ],
)
def test_etcd_takes_a_list_as_people_write_it(text, members):
    assert [(scheme, str(address)) for scheme, address in load_settings({"etcd": text}).etcd] == members


@pytest.mark.parametrize("text", [",", "a:b", "unix://a", "http://root:hunter2@a:1"])
def test_a_bad_list_is_refused_without_showing_a_password(text):
    with pytest.raises(yamafs.Invalid) as error:
        load_settings({"etcd": text})
    assert "hunter2" not in str(error.value)
