"""A user with a good token cannot take everything, nor keep anything once the token has ended."""

import io
import socket
from contextlib import ExitStack, closing

import pytest

import yamafs
from datanode.seats import SEATS_MAX
from protocol import frames
from protocol.address import Address
from protocol.channel import raise_descriptor_limit
from protocol.connection import Connection
from protocol.limits import BLOCK_BYTES, BODY_BYTES_MAX, COPIES_MAX, NODE_BODY_BYTES_MAX, PAGE_ROWS
from protocol.messages.names import MakeDirectories, Stat
from protocol.messages.session import Ping
from protocol.messages.slots import WriteSlots
from protocol.messages.transfer import BeginUpload, FileData, Locate, StoredBlock, StoreFile
from protocol.settings import load_settings
from tests.support.cluster import wait_until
from yamafs.client import relay
from yamafs.daemon import backlog, loop
from yamafs.daemon.sessions import Session


def transport_of(cluster, name, role, **options):
    return cluster.transport(cluster.fs.create_token(name, role, **options))


def sit(stack, node):
    connection = stack.enter_context(closing(Connection.open(Address(node.host, node.port), node.name)))
    connection.greet(node.ticket, 30)
    return connection


def test_a_full_node_makes_way_at_the_cost_of_whoever_holds_most_and_revoking_clears_it(common):
    raise_descriptor_limit()
    common.fs.write_bytes("/a", b"data", copies=1)
    (modest,), (greedy,) = (
        transport_of(common, name, "reader").call(Locate(["/a"])).nodes for name in ("modest", "greedy")
    )
    with ExitStack() as stack:
        oldest = sit(stack, modest)
        crowd = [sit(stack, greedy) for _ in range(SEATS_MAX + 10)]
        assert common.connect().read_bytes("/a") == b"data"
        oldest.call(Ping())
        assert not crowd[0].is_idle
        assert crowd[-1].is_idle
        common.fs.revoke_token("greedy")
        wait_until(lambda: not any(connection.is_idle for connection in crowd), "the node to hang up")


def test_a_node_takes_the_largest_honest_request_and_no_larger_frame(common):
    placements = common.transport().call(BeginUpload(["/a"], blocks=1))
    node, count = placements.nodes[0], PAGE_ROWS * COPIES_MAX
    blocks, grants = [StoredBlock(1, 1, 1)] * PAGE_ROWS, [placements.slots[0].grant] * count
    far = node._replace(name="n" * 64, host="h" * 253, rack="r" * 64)
    assert len(WriteSlots(blocks, [0] * count, grants, [far] * COPIES_MAX).pack()) < NODE_BODY_BYTES_MAX
    with ExitStack() as stack:
        connection = sit(stack, node)
        connection.socket.send(frames.encode(Stat("a" * NODE_BODY_BYTES_MAX))[: frames.HEADER_BYTES])
        assert "the limit is" in connection.receive().message.text


def test_an_expired_token_loses_its_connections_and_its_slots(common):
    with closing(transport_of(common, "passing", "writer", lifetime_s=3).take()) as connection:
        connection.call(BeginUpload(["/a"], blocks=4))
        assert "expired" in connection.receive().message.text
    wait_until(lambda: common.used_slots() == 0)


def test_unfinished_frames_are_bounded_for_each_user(common):
    transport = transport_of(common, "hoarder", "reader")
    unfinished = frames.encode(Stat("a" * (BODY_BYTES_MAX - 100)))[:-1]
    with ExitStack() as stack:
        count = backlog.USER_BYTES_MAX // BODY_BYTES_MAX + 1
        hoard = [stack.enter_context(closing(transport.take())) for _ in range(count)]
        for connection in hoard:
            connection.socket.setblocking(True)
            try:
                connection.socket.sendall(unfinished)
            except ConnectionError:
                break
        wait_until(lambda: sum(not connection.is_idle for connection in hoard) == 1, "one to be dropped")
        assert common.fs.listdir() == []


def test_trickling_does_not_put_off_a_frames_deadline():
    waiting, session = backlog.Backlog(), Session(Address("127.0.0.1", 1), 0)
    late_s = backlog.FRAME_TIMEOUT_S + 1
    waiting.note(session, 1, 0, unfinished=True, advanced=False)
    waiting.note(session, 2, late_s, unfinished=True, advanced=False)
    assert waiting.overdue(late_s) is session
    waiting.note(session, 1, late_s, unfinished=True, advanced=True)
    assert waiting.overdue(late_s) is None


def test_a_confined_users_page_is_measured_before_its_paths_are_looked_at(common):
    transport = transport_of(common, "paged", "writer", trees="/w")
    with pytest.raises(yamafs.LimitExceeded):
        transport.call(MakeDirectories(["/elsewhere"] * (PAGE_ROWS + 1)))
    transport.call(MakeDirectories(["/w/a/b", "/w/a/c", "/w/a/b", "/w/a"], True, True))
    assert [path for path, _ in common.fs.walk()] == ["/w", "/w/a", "/w/a/b", "/w/a/c"]


def test_one_user_cannot_hold_every_relay(common):
    common.fs.write_bytes("/a", b"data")
    transport = transport_of(common, "relayed", "writer")
    with ExitStack() as stack:
        *held, extra = (
            stack.enter_context(closing(transport.take())) for _ in range(loop.RELAYS_PER_USER_MAX + 1)
        )
        for number, connection in enumerate(held):
            connection.call(StoreFile(f"/{number}"))
        with pytest.raises(yamafs.Busy):
            extra.call(StoreFile("/extra"))
        assert b"".join(common.fs.read_via_daemon("/a")) == b"data"


def test_a_relay_that_makes_no_progress_is_ended(common, monkeypatch):
    monkeypatch.setattr(relay, "STALL_S", 0.2)
    serve = relay.make_relay(load_settings({"home": str(common.home)}), Address.parse(common.address))
    near, far = socket.socketpair()
    with near, far, pytest.raises(yamafs.Unreachable, match="no progress"):
        far.sendall(frames.encode(FileData(0), 0, 100) + b"a start")
        serve(
            Connection(near, "it"),
            frames.Frame(1, StoreFile("/a")),
            common.fs.create_token("idler", "writer"),
        )
    wait_until(lambda: common.used_slots() == 0)


def test_an_endless_store_ends_with_the_reason_and_tells_of_the_trash_it_cost(make_cluster):
    class Endless(io.RawIOBase):
        def read(self, size):
            return bytes(size)

    fs = make_cluster().boot(nodes=2, size="4M").fs
    fs.write_bytes("/old", bytes(BLOCK_BYTES))
    fs.remove("/old")
    with pytest.raises(yamafs.NoSpace, match="trash were given up"):
        fs.store_via_daemon(Endless(), "/endless")
