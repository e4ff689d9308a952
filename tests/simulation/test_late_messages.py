"""Writes, frees, fetches and reports that come late or twice, when their slot has moved on."""

from functools import partial

import pytest

from datanode.node import Node
from protocol.errors import Stale
from protocol.messages import admin, names
from protocol.messages.link import SlotReport
from protocol.messages.slots import Outcomes
from tests.simulation.faults import corrupt
from tests.simulation.node import DATA
from tests.simulation.world import World
from yamafs.daemon.members import CORRUPT


@pytest.fixture
def world():
    return World(slots=(8, 8), trash_days=0)


@pytest.fixture
def record(monkeypatch):
    """`record("free")` gives a list that collects each such call on a node, ready to be made again."""

    def record(method):
        calls, real = [], getattr(Node, method)

        def recording(*arguments):
            calls.append(partial(real, *arguments))
            return real(*arguments)

        monkeypatch.setattr(Node, method, recording)
        return calls

    return record


def reuse_slots(world):
    world.client.ask(names.Remove("/old"))
    content = world.put("/new", 1)
    assert world.copies_of(content[0]) == {"n1": 0, "n2": 0}
    return content


def assert_unharmed(world, content):
    copied = world.daemon.system.copier.copied
    world.clock.run_for(3)
    assert not world.ailment()
    assert world.daemon.system.copier.copied == copied
    assert world.read("/new") == content


def test_a_late_write_does_not_hurt_the_next_owner(world, record):
    writes = record("write")
    world.put("/old", 1)
    first, second = writes
    content = reuse_slots(world)
    for write in (second, first):
        with pytest.raises(Stale):
            write()
    assert_unharmed(world, content)


def test_a_late_free_does_not_hurt_the_next_owner(world, record):
    world.put("/old", 1)
    frees = record("free")
    content = reuse_slots(world)
    assert len(frees) == 2
    for free in frees:
        free()
    assert_unharmed(world, content)


def test_a_late_repair_does_not_hurt_the_next_owner(world, record):
    (block,) = world.put("/old", 1)
    fetches = record("fetch")
    corrupt(world, "n1", block)
    world.client.ask(admin.StartScrub())
    world.await_health()
    content = reuse_slots(world)
    assert [fetch().codes for fetch in fetches] == [[Stale.code]]
    assert_unharmed(world, content)


def withhold_a_report(world):
    node = world.nodes["n1"]
    node.withheld[SlotReport] = []
    world.cluster.member("n1").ask_all()
    world.clock.run_until(lambda: node.withheld[SlotReport], "the report")
    return partial(node.release, SlotReport)


def test_a_late_report_does_not_condemn_the_next_owner(world):
    world.put("/old", 1)
    release = withhold_a_report(world)
    content = reuse_slots(world)
    world.clock.run_for(1)
    release()
    assert_unharmed(world, content)


def test_a_late_report_does_not_clear_a_copy_that_has_gone_bad_again(world):
    world.put("/file", 1, copies=1)
    world.invariants.enabled = False
    member = next(member for member in world.cluster.members.values() if member.slots.used_count)
    node = world.nodes[member.name]
    node.withheld[Outcomes] = []  # Keeps repair out of it.

    def flip_and_scrub():
        node.disk.flip_bit(DATA, 0)
        world.client.ask(admin.StartScrub())
        world.clock.run_for(3)

    flip_and_scrub()
    node.withheld[SlotReport] = []
    flip_and_scrub()
    flip_and_scrub()
    assert len(node.withheld[SlotReport]) == 1
    node.release(SlotReport)
    world.clock.run_for(2)
    assert member.condition[0] == CORRUPT


def test_a_copy_that_goes_bad_before_its_repair_is_reported_is_repaired_again(world):
    (block,) = world.put("/file", 1)
    node = world.nodes["n1"]
    node.withheld[Outcomes] = []
    for _ in range(2):
        corrupt(world, "n1", block)
        world.client.ask(admin.StartScrub())
        world.clock.run_for(3)
        assert len(node.withheld[Outcomes]) == 1
    node.release(Outcomes)
    world.await_health()
    assert world.daemon.system.copier.copied == 2


def test_a_write_that_lands_after_its_upload_has_ended_is_freed(world, monkeypatch):
    late = []

    def vanish(*arguments):
        late.append(arguments[1:])
        raise Stale("timed out")

    with monkeypatch.context() as patch:
        patch.setattr(Node, "write", vanish)
        patch.setattr(Node, "free", lambda *_: None)  # As when the link breaks just then.
        with pytest.raises(Stale):
            world.put("/file", 1)
        world.clock.run_for(1)
    world.nodes["n1"].node.write(*late[0])
    assert "holds the slots" in world.ailment()
    world.await_health()
