"""Repair, drain and rebalance never cost a good copy, whatever happens to their source and when."""

import errno
from itertools import count

import pytest

from protocol.errors import Error, Invalid
from protocol.messages import admin, names
from tests.simulation.faults import corrupt, resize
from tests.simulation.node import DATA
from tests.simulation.world import World
from tests.support.fake_disk import READS

MOVES = {
    "copy": admin.SetCopies("/file", 3),
    "drain": admin.DrainNode("n1"),
    "rebalance": admin.StartRebalance(),
}


def world_about_to(move, seed):
    """A file on n1 and n2, and an empty n3 for its copies to go to."""
    world = World(seed, spares=1)
    content = world.put("/file", 4)
    world.admit("n3")
    world.client.start(world.client.call(MOVES[move]))
    return world, content


def at_each_step(move):
    """A world for each event from the admin's request to the last free."""
    for steps in count():
        world, content = world_about_to(move, seed=0)
        for _ in range(steps):
            world.clock.step()
        if world.daemon.system.copier.copied and not world.ailment():
            assert steps > 10
            return
        yield world, content


@pytest.mark.parametrize("source", ["n1", "n2"])
@pytest.mark.parametrize("move", MOVES)
def test_a_source_may_die_at_any_step(move, source):
    for world, content in at_each_step(move):
        world.nodes[source].crash()
        world.clock.run_until(lambda world=world: not world.cluster.member(source).link, "the news")
        # A draining node takes no copy back, so a block that has left n1 has only n3 to fall back on.
        is_cornered = (move, source) == ("drain", "n2")
        survivors = [{"n3"} | world.copies_of(block).keys() - {source} for block in content]
        world.clock.run_for(3)
        for block, expected in zip(content, survivors, strict=True):
            found = world.copies_of(block).keys() - {source}
            assert found == (expected if is_cornered else world.nodes.keys() - {source})
        assert world.read("/file") == content
        world.start_all()
        world.await_health()


@pytest.mark.parametrize("source", ["n1", "n2"])
@pytest.mark.parametrize("move", MOVES)
def test_a_source_may_be_corrupt_at_any_step(move, source):
    for world, content in at_each_step(move):
        for block in content:
            if source in world.copies_of(block):
                corrupt(world, source, block)
        world.clock.run_until(lambda world=world: not world.client.busy, "the answer")
        world.client.ask(admin.StartScrub())
        world.await_health()
        assert world.read("/file") == content


def test_a_corrupt_last_copy_is_neither_spread_nor_dropped():
    world = World()
    (block,) = world.put("/file", 1, copies=1)
    copies = world.copies_of(block)
    (holder,) = copies
    world.invariants.enabled = False
    corrupt(world, holder, block)
    damaged = world.nodes[holder].stored(0, len(block))
    world.client.ask(admin.SetCopies("/file", 2))
    world.client.ask(admin.DrainNode(holder))
    world.clock.run_for(30)
    assert [copy.node.name for copy in world.client.do(world.client.locate("/file"))[0].copies] == [holder]
    assert world.nodes[holder].stored(0, len(block)) == damaged
    assert world.client.ask(admin.GetStatus()).unavailable == 1


def test_lowering_the_number_of_copies_keeps_the_good_one():
    world = World(slots=(8, 8))
    content = world.put("/file", 4)
    for block, name in zip(content, ("n1", "n2", "n2", "n1"), strict=True):
        corrupt(world, name, block)
    world.client.ask(admin.SetCopies("/file", 1))
    world.await_health()
    assert world.read("/file") == content


def test_a_copy_in_a_file_that_was_just_unlinked_is_no_reason_to_drop_another():
    world = World(slots=(8, 8))
    (block,) = world.put("/file", 1)
    kept = list(world.copies_of(block))[1]
    assert world.losses.allow(kept)
    world.nodes[kept].disk.remove(DATA)
    with pytest.raises(Invalid, match="may be the last"):
        world.client.ask(admin.RemoveCopy("/file", 0, 0))
    world.await_health()


def test_copies_cut_off_by_a_truncation_are_rebuilt_in_lower_slots_of_the_same_node():
    world = World(slots=(8, 8), trash_days=0)
    world.put("/first", 4)
    content = world.put("/second", 4)
    world.client.ask(names.Remove("/first"))
    assert world.losses.allow("n1")
    resize(world.nodes["n1"], 4)
    world.await_health()
    assert sorted(world.copies_of(block)["n1"] for block in content) == [0, 1, 2, 3]


def test_a_drain_finishes_though_the_only_place_left_is_a_bad_copy_on_a_nearly_full_disk():
    world = World(slots=(8,) * 4, spares=1)
    (block,) = world.put("/file", 1, copies=3)
    world.admit("n4")
    disk = world.nodes["n3"].disk
    disk.capacity_bytes = 2 * disk.used_bytes()
    world.clock.run_for(1)
    corrupt(world, "n3", block)
    world.client.ask(admin.DrainNode("n1"))
    world.nodes["n4"].crash()
    world.client.ask(admin.SetCopies("/file", 2))
    world.client.ask(admin.StartScrub())
    world.await_health()
    assert world.copies_of(block).keys() == {"n2", "n3"}


@pytest.mark.parametrize("copies", [1, 2])
def test_a_block_is_readable_again_once_the_fault_on_its_last_copies_has_passed(copies):
    world = World()
    content = world.put("/file", 1, copies=copies)
    before = world.copies_of(content[0])
    for name in before:
        world.losses.note_trouble(name)
        world.nodes[name].disk.fail(errno.EIO, READS)
    assert isinstance(world.read("/file")[0], Error)
    world.clock.run_for(100)
    assert world.client.ask(admin.GetStatus()).unavailable == 1
    for name in before:
        world.nodes[name].disk.heal()
    assert world.read("/file") == content
    world.await_health()
    assert world.copies_of(content[0]) == before


def test_a_copy_that_was_only_unreadable_is_not_written_over():
    world = World(slots=(8, 8))
    content = world.put("/file", 1)
    name, operations = next(iter(world.copies_of(content[0]))), []
    disk = world.nodes[name].disk
    world.losses.note_trouble(name)
    disk.fail(errno.EIO, READS, times=1)
    disk.observer = lambda *operation: operations.append(operation)
    assert world.read("/file") == content
    world.clock.run_until(lambda: world.daemon.system.copier.copied, "the repair")
    world.await_health()
    assert ("write", DATA) not in operations
