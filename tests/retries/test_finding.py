"""Clients and nodes find the active daemon in a list, whatever the others in it do."""

import socket
import sys
import threading
from contextlib import ExitStack, closing, suppress

import pytest

import yamafs
from protocol.address import Address
from protocol.connection import Connection
from protocol.errors import Busy, Denied, NotActive
from protocol.messages.session import Failure
from protocol.messages.transfer import BeginUpload
from protocol.settings import load_settings


@pytest.fixture
def stand_in():
    """`stand_in(error)` is the address of something that says just that. With None, it is frozen."""

    def refuse(listener, error):
        with suppress(OSError):
            while True:
                with closing(Connection(listener.accept()[0], "a caller")) as caller, suppress(OSError):
                    caller.send(Failure.of(error()), caller.receive().request_id)

    def start(error):
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        stack.callback(listener.shutdown, socket.SHUT_RDWR)
        if error:
            threading.Thread(target=refuse, args=(listener, error), daemon=True).start()
        return str(Address(*listener.getsockname()))

    with ExitStack() as stack:
        yield start


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield str(Address(*reserved.getsockname()))


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a:1,b", ["a:1", "b:5040"]), (" a:1 , [::1]:2, a:1,", ["a:1", "[::1]:2"])],
)
def test_a_list_may_have_spaces_repeats_and_a_last_comma(text, expected):
    assert list(map(str, load_settings({"filesystem": text}).filesystem)) == expected


@pytest.mark.parametrize(
    ("text", "why"), [(",", "no address"), ("a:1,b:x", "'b:x'"), ("a:1 b:2", "no address"), ("a," * 17, "16")]
)
def test_a_bad_list_is_refused(text, why):
    with pytest.raises(ValueError, match=why):
        load_settings({"filesystem": text})


def test_dead_frozen_foreign_and_idle_daemons_are_passed_over(site, stand_in, closed_port):
    others = [stand_in(None), closed_port, stand_in(lambda: Denied("no")), stand_in(lambda: NotActive("no"))]
    listed = ",".join([*others, site.address])
    assert site.run("ls", "/", FILESYSTEM=listed).returncode == 0
    site.start_node("Listed", "--size=4M", FILESYSTEM=listed)
    site.kill("Listed")


def test_a_standby_is_asked_until_it_can_point_the_way(site, stand_in):
    pointers = iter(["", "no address!", ""])
    standby = stand_in(lambda: NotActive.pointing_to(next(pointers, site.address)))
    assert site.connect(address=standby).listdir() == []


def test_a_daemon_that_hangs_up_as_it_changes_its_role_is_asked_again(site, stand_in, closed_port):
    answers = iter([yamafs.Unreachable("it closed the connection")])
    changing = stand_in(lambda: next(answers, NotActive.pointing_to(site.address)))
    assert site.connect(address=f"{closed_port},{changing}").listdir() == []


def test_with_none_active_the_error_has_each_daemons_reason(site, stand_in, closed_port, monkeypatch):
    monkeypatch.setenv("YAMAFS_DAEMON_WAIT", "0.2")
    standby = stand_in(lambda: NotActive("etcd has no quorum"))
    with pytest.raises(
        ConnectionError, match=f"{closed_port}: Connection refused; at {standby}, etcd has no"
    ):
        site.connect(address=f"{closed_port},{standby}")


def test_a_refusal_is_not_waited_out(site, stand_in, monkeypatch):
    monkeypatch.setenv("YAMAFS_DAEMON_WAIT", "9999")
    token = site.fs.create_token("gone", "reader")
    site.fs.revoke_token("gone")
    with pytest.raises(yamafs.Denied, match="revoked"):
        site.connect(address=stand_in(lambda: NotActive.pointing_to(site.address)), token=token)


def test_a_reader_waits_out_a_restart_and_the_return_of_the_nodes(site):
    site.fs.write_bytes("/tides", b"high")
    reader = site.connect(token=site.fs.create_token("rita", "reader"))
    site.kill("daemon")
    site.spawn("daemon", [*site.DAEMON, "--listen=127.0.0.1:0"])
    assert reader.stat("/tides").size == 4
    assert reader.read_bytes("/tides") == b"high"


SLOW_TO_BUILD_ITS_CORE = """
import sys
from yamafs import cli
from yamafs.daemon import membership, process

membership.RECONNECT_S, now, lags_s = 100, process.now, [101]
process.now = lambda: now()._replace(now_s=now().now_s - (lags_s.pop() if lags_s else 0))
sys.exit(cli.main())
"""


def test_the_time_for_nodes_to_return_starts_when_the_daemon_can_hear_them(make_cluster):
    cluster = make_cluster().boot(nodes=2)
    cluster.fs.write_bytes("/tides", b"high")
    cluster.kill("daemon", "Nodo1", "Nodo2")
    cluster.DAEMON = (sys.executable, "-c", SLOW_TO_BUILD_ITS_CORE, "--no-console")
    cluster.start_daemon()
    with closing(cluster.transport().take()) as connection, pytest.raises(Busy, match="still joining"):
        connection.call(BeginUpload(["/new"]))
