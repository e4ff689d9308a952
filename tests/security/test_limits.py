"""Crowds, and requests past the limits, cost the honest nothing."""

import socket
import ssl
import struct
from contextlib import ExitStack, closing

import pytest

import yamafs
from protocol import channel, frames, tls
from protocol.address import Address, listen
from protocol.channel import Lobby, raise_descriptor_limit
from protocol.connection import Connection
from protocol.limits import GREETING_BYTES_MAX
from protocol.messages.names import ListDirectory, MakeDirectories, Stat
from protocol.messages.session import Hello, Ping
from tests.support.cluster import wait_until
from yamafs.daemon.keys import Keys

HELLO = frames.encode(Hello("x" * 3000), 1)
STARTS = [b"", b"YA", HELLO[:-1], b"\x16", b"\x16\x03\x01\x0f\x00partial"]


def addresses(cluster):
    return [
        Address.parse(cluster.address),
        *(Address.parse(node.address) for node in cluster.fs.status().nodes),
    ]


def test_honest_clients_are_served_beside_a_thousand_idle_and_trickling_strangers(make_cluster):
    raise_descriptor_limit()
    cluster = make_cluster().boot(nodes=2)
    with ExitStack() as crowd:
        for address in addresses(cluster):
            for number in range(1000):
                crowd.enter_context(socket.create_connection(address)).sendall(STARTS[number % len(STARTS)])
        newcomer = cluster.connect()
        newcomer.write_bytes("/a", b"data")
        assert newcomer.read_bytes("/a") == b"data"


def test_a_stranger_who_announces_a_large_frame_is_refused_at_its_header(common):
    for address in addresses(common)[:2]:
        for body, payload in ((GREETING_BYTES_MAX + 1, 0), (0, 1), (2**32 - 1, 2**32 - 1)):
            with closing(Connection.open(address, "it")) as connection:
                connection.socket.send(
                    b"YAMA" + struct.pack("<HHIIII", 1, Hello.type_code, 1, body, payload, 0)
                )
                assert "the limit is" in connection.receive().message.text


@pytest.fixture
def lobby():
    turned_away = []

    def turn_away(stranger, error):
        lobby.leave(stranger)
        stranger.close(error)
        turned_away.append(stranger)

    with ExitStack() as sockets:
        listener = sockets.enter_context(listen(Address("127.0.0.1", 0)))
        keys = Keys.generate()
        lobby = Lobby(listener, keys.policy, turn_away)

        def arrive(data=b""):
            sockets.enter_context(socket.create_connection(listener.getsockname())).sendall(data)
            (stranger,) = wait_until(lambda: list(lobby.accept()))
            sockets.callback(stranger.close)
            return stranger

        lobby.arrive, lobby.turned_away, lobby.keys = arrive, turned_away, keys
        yield lobby


def test_a_stranger_is_buffered_for_one_small_frame_only(lobby):
    stranger = lobby.arrive(HELLO * 20)
    wait_until(lambda: lobby.receive(stranger) or stranger.decoder.buffered_bytes)
    assert stranger.decoder.buffered_bytes <= frames.HEADER_BYTES + GREETING_BYTES_MAX


def test_the_oldest_stranger_makes_way_and_none_stays_for_long(lobby, monkeypatch):
    monkeypatch.setattr(channel, "STRANGERS_MAX", 3)
    strangers = [lobby.arrive() for _ in range(5)]
    lobby.expire()
    assert lobby.turned_away == strangers[:2]
    monkeypatch.setattr(channel, "GREETING_TIMEOUT_S", 0)
    lobby.expire()
    assert lobby.turned_away == strangers


def test_few_strangers_may_hold_tls_state_and_only_with_a_whole_first_record(lobby, monkeypatch):
    monkeypatch.setattr(channel, "TLS_STRANGERS_MAX", 2)
    outgoing = ssl.MemoryBIO()
    client = tls.client_context(lobby.keys.authority, None).wrap_bio(
        ssl.MemoryBIO(), outgoing, False, "x.internal"
    )
    with pytest.raises(ssl.SSLWantReadError):
        client.do_handshake()
    first_record = outgoing.read()

    trickler, *others = [lobby.arrive(data) for data in (first_record[:-1], *[first_record] * 3)]
    lobby.receive(trickler)
    for stranger in others:
        wait_until(lambda: lobby.receive(stranger) or stranger.encrypted)  # noqa: B023
    assert not trickler.encrypted
    assert lobby.turned_away == others[:1]


def test_each_user_has_limits_of_its_own(make_cluster):
    cluster = make_cluster(MAX_CONNECTIONS=6, MAX_UPLOADS=2, MAX_RESERVED_SLOTS=8).boot(nodes=2)
    token = cluster.fs.create_token("greedy", "writer")
    greedy = cluster.connect(token=token)

    with greedy.open("/1", "wb"), greedy.open("/2", "wb"):
        with pytest.raises(yamafs.LimitExceeded, match="MAX_UPLOADS"):
            greedy.open("/3", "wb")
        cluster.fs.write_bytes("/others", b"are not affected")
    with pytest.raises(yamafs.LimitExceeded, match="MAX_RESERVED_SLOTS"):
        greedy.write_bytes("/known", bytes(5 * yamafs.BLOCK_BYTES))
    with (
        pytest.raises(yamafs.LimitExceeded, match="MAX_RESERVED_SLOTS"),
        greedy.open("/unknown", "wb") as file,
    ):
        file.write(bytes(5 * yamafs.BLOCK_BYTES))
    assert cluster.used_slots() == 2

    transport = cluster.transport(token)
    with ExitStack() as connections, pytest.raises(yamafs.LimitExceeded, match="MAX_CONNECTIONS"):
        for _ in range(7):
            connections.enter_context(closing(transport.take()))
    wait_until(lambda: transport.call(Ping()))


@pytest.mark.parametrize(
    ("request_", "complaint"),
    [
        (Stat("/a" * 257), "deep"),
        (Stat(("/" + "a" * 200) * 21), "4096"),
        (Stat("/" + "a" * 256), "255"),
        (Stat("/a/../b"), "must start with /"),
        (MakeDirectories([f"/{number}" for number in range(1025)]), "1024"),
    ],
)
def test_the_daemon_itself_refuses_paths_and_pages_past_the_limits(common, request_, complaint):
    with pytest.raises(yamafs.Error, match=complaint):
        common.transport().call(request_)
    assert common.fs.listdir() == []


def test_a_client_that_never_reads_its_answers_is_paused_and_others_go_on(common):
    for number in range(100):
        common.fs.mkdir(f"/{number:0200}")

    with closing(common.transport().take()) as deaf:
        request = frames.encode(ListDirectory("/"), 1)
        deaf.socket.send(request * 4000)  # Their answers would take 100 MiB.
        assert len(common.fs.listdir()) == 100
        assert len(deaf.receive().message.entries) == 100
