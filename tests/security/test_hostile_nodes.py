"""A node's credential gives no hold on the daemon, on other nodes, or on its successor."""

import dataclasses
import random
import time
from contextlib import closing

import pytest

import yamafs
from metadata.state import State
from protocol import keypairs
from protocol.address import Address
from protocol.limits import SLOTS_MAX
from protocol.messages.access import Join
from protocol.messages.link import Admit, Heartbeat, Register
from protocol.messages.session import Failure
from protocol.settings import Settings, parse_data_size
from yamafs.daemon import membership
from yamafs.daemon.core import Core
from yamafs.daemon.keys import Keys
from yamafs.daemon.ledger import Time

FAR = Register("Far", "", "disk", "process", 0, "", 0, "127.0.0.1", 1, 8, 1 << 40)


def link(cluster):
    invited = cluster.transport(cluster.fs.invite_node("Far").token)
    token = invited.call(Join(keypairs.signing_request(keypairs.new_key()))).token
    return closing(cluster.transport(token).take())


def await_message(connection, kind):
    while not isinstance(message := connection.receive().message, kind):
        assert not isinstance(message, Admit)
    return message


@pytest.mark.parametrize(
    ("claim", "complaint"),
    [
        ({"total_slots": SLOTS_MAX + 1}, "limit for a DataNode"),
        ({"epoch": int(time.time()) + 2 * 366 * 86_400}, "in the future"),
        ({"host": "a" * 254}, "253 bytes"),
        ({"host": " " * 1000 + "a"}, "no plain name"),
    ],
)
def test_impossible_claims_are_refused_at_registration(common, claim, complaint):
    with link(common) as node, pytest.raises(yamafs.Error, match=complaint):
        node.call(dataclasses.replace(FAR, **claim))


def test_a_node_cannot_grow_past_the_limit(common):
    with link(common) as node:
        node.call(FAR)
        await_message(node, Admit)
        node.send(Heartbeat(SLOTS_MAX + 1, 0))
        assert "limit for a DataNode" in await_message(node, Failure).text
    assert common.node("Far").total_blocks == 8
    assert parse_data_size("128T") == SLOTS_MAX * yamafs.BLOCK_BYTES
    with pytest.raises(yamafs.Invalid, match="128T"):
        parse_data_size("129T")


def test_slots_past_the_clusters_limit_go_unused(monkeypatch):
    monkeypatch.setattr(membership, "CLUSTER_SLOTS_MAX", 1024)
    core = Core(State(0), Settings(), None, Time(0, 0), random.Random(0), Keys.generate())
    links = [core.open(Address("127.0.0.1", port)) for port in (1, 2)]
    for name, session in zip("AB", links, strict=True):
        core.system.membership.register(session, dataclasses.replace(FAR, name=name, total_slots=768))
    core.system.format()
    core.system.membership.take_heartbeat(links[0], Heartbeat(4096, 0))
    assert [member.total for member in core.system.cluster.members.values()] == [768, 256]


def test_a_replaced_node_never_learns_its_successors_key(common):
    with link(common) as old:
        old.call(FAR)
        old_key = await_message(old, Admit).grant_key
        with link(common) as new:
            assert "revoked" in await_message(old, Failure).text
            new.call(FAR)
            assert await_message(new, Admit).grant_key != old_key
