"""What the daemon and its nodes count, the pictures of their slots, and who a token is."""

import math
import os
import random
from types import SimpleNamespace

import pytest

import yamafs
from metadata.facts import NodeRecord
from metadata.slots import NodeSlots
from protocol.messages.link import Heartbeat
from protocol.messages.metrics import GetCounters, MapSlots
from protocol.tallies import NODE_OPERATIONS, Meter, are_a_nodes
from tests.support.cluster import wait_until
from yamafs.client.metrics import MetricsCalls
from yamafs.daemon.members import CORRUPT, MISSING, Member
from yamafs.daemon.routes import ROUTES, metrics

MIB = yamafs.BLOCK_BYTES


def totals(fs):
    nodes = fs.metrics().nodes.values()
    return [sum(node[field] for node in nodes) for field in range(3)] if len(nodes) == 3 else None


def test_bytes_and_checksum_failures_are_counted_exactly(common):
    fs = common.fs
    fs.write_bytes("/first", b"x")
    fs.scrub()  # Each node sends a heartbeat before it answers.
    read, written, failures = wait_until(lambda: totals(fs))
    fs.write_bytes("/data", os.urandom(3 * MIB + 5))
    fs.read_bytes("/data")
    expected = [read + 3 * MIB + 5, written + 2 * (3 * MIB + 5), failures]
    wait_until(lambda: totals(fs) == expected, "the bytes to be counted")
    assert all(node.requests["WriteSlots"].time_s > 0 for node in fs.metrics().nodes.values())

    common.corrupt_copy("/data")
    fs.scrub()
    wait_until(lambda: totals(fs)[2] == failures + 1, "the corrupt copy to be counted")


def test_the_daemon_tells_wrong_requests_from_its_own_failures(common):
    fs = common.fs
    before = fs.metrics().requests
    assert fs.exists("/") and not fs.exists("/nothing")
    with pytest.raises(yamafs.NotEnoughNodes):
        fs.write_bytes("/many", b"x", copies=4)
    after = fs.metrics().requests
    assert [new - old for old, new in zip(before["Stat"][:3], after["Stat"][:3], strict=True)] == [2, 1, 0]
    assert sum(after[name].failed - before[name].failed for name in after) == 1
    assert after["Stat"].time_s > before["Stat"].time_s


def test_counters_page_and_leave_out_nodes_that_have_not_told_theirs():
    meter = Meter()
    for took_s in (0.0001, 0.001, 0.0011, 99):
        meter.count(took_s, 0)
    tallies = [meter.tally(operation) for operation in NODE_OPERATIONS]
    members = {
        n: SimpleNamespace(
            name=f"n{n}", link=n != 1, heartbeat=Heartbeat(0, 0, read_bytes=n, tallies=tallies)
        )
        for n in range(600)
    }
    members[2].heartbeat = Heartbeat(0, 0)
    system = SimpleNamespace(cluster=SimpleNamespace(members=members), meters=dict.fromkeys(ROUTES, meter))
    client = MetricsCalls()
    client._transport = SimpleNamespace(call=lambda request: metrics.get_counters(system, None, request))
    assert client._transport.call(GetCounters()).more
    nodes = client.metrics().nodes
    assert {name: node.read_bytes for name, node in nodes.items()} == {
        f"n{n}": n for n in (0, *range(3, 600))
    }
    within_s = nodes["n599"].requests["ConfirmSlots"].within_s
    assert [within_s[bound] for bound in (0.0005, 0.001, 0.0025, 10, math.inf)] == [1, 2, 3, 3, 4]


def test_a_node_cannot_invent_tallies():
    sound = [Meter().tally(operation) for operation in NODE_OPERATIONS]
    assert are_a_nodes(sound)
    for last in (sound[2]._replace(operation="Other"), sound[2]._replace(buckets=b"short")):
        assert not are_a_nodes([*sound[:2], last])
    assert not are_a_nodes(sound * 2)


@pytest.mark.parametrize(("cells", "first", "count"), [(1, 0, 0), (7, 0, 0), (4096, 0, 0), (10, 333, 501)])
def test_a_map_counts_every_slot_once_and_gives_up_its_turn(monkeypatch, cells, first, count):
    monkeypatch.setattr(metrics, "SLOTS_PER_TURN", 50)
    member, rng = Member(NodeSlots(NodeRecord("n", 1, total_slots=1000)), 0), random.Random(1)
    taken = rng.sample(range(900), 600)
    for slot in taken:
        member.taken[slot] = 1
    for slot in taken[:40]:
        member.condition[slot] = rng.choice([CORRUPT, MISSING])
    system = SimpleNamespace(cluster=SimpleNamespace(member=lambda name: member))
    steps, turns = metrics.map_slots(system, None, MapSlots("n", cells, first, count)), 0
    with pytest.raises(StopIteration) as end:
        while next(steps) is None:
            turns += 1
    found, slots = end.value.value, range(first, first + (count or 1000))
    spans = [set(slots[start : start + found.cell_slots]) for start in range(0, len(slots), found.cell_slots)]
    assert (found.first, found.count) == (first, len(slots)) and len(spans) <= cells and turns > 3
    assert found.taken == [len(span.intersection(taken)) for span in spans]
    assert found.bad == [len(span.intersection(taken[:40])) for span in spans]


def test_a_map_shows_the_slots_of_a_file(common):
    fs = common.fs
    for name in "abc":
        fs.write_bytes(f"/{name}", b"x", copies=3)
    fs.remove("/b", purge=True)
    assert fs.slot_map("Nodo2", count=4).taken == [1, 0, 1, 0]
    assert fs.slot_map("Nodo2", cells=2) == yamafs.SlotMap(0, 4096, 2048, [2, 0], [0, 0])
    for wrong in ({"cells": 0}, {"cells": 10**6}, {"first": -1}, {"first": 4096}, {"count": 0}):
        with pytest.raises(yamafs.Invalid):
            fs.slot_map("Nodo2", **wrong)
    with pytest.raises(yamafs.NotFound, match="Nodo9"):
        fs.slot_map("Nodo9")


def test_a_client_learns_whom_its_token_stands_for(common):
    assert common.fs.whoami() == yamafs.Token("admin", "admin", (), 0, None)
    token = common.fs.create_token("curious", "reader", trees=["/a", "/b"], lifetime_s=3600)
    with yamafs.connect(home=common.home, token=token) as fs:
        assert fs.whoami() in common.fs.list_tokens()
        assert fs.whoami()[:3] == ("curious", "reader", ("/a", "/b"))
    common.fs.revoke_token("curious")
