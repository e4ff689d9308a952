"""Where new copies go, as nodes of many sizes fill up."""

import random

import pytest

from protocol.errors import NoSpace
from protocol.messages import admin
from tests.simulation.world import World


def used(world):
    return [member.slots.used_count for member in world.cluster.members.values()]


@pytest.mark.parametrize(("nodes", "copies"), [(3, 2), (4, 2), (5, 2), (4, 3), (5, 1)])
def test_equal_nodes_stay_within_one_block_of_each_other(nodes, copies):
    world = World(slots=(12,) * nodes)
    for number in range(12 * nodes // copies):
        world.put(f"/{number}", 1, copies)
        assert max(used(world)) - min(used(world)) <= 1


def test_unequal_nodes_fill_in_proportion():
    world = World(slots=(40, 80, 120, 160))
    world.put("/file", 100)
    assert used(world) == pytest.approx([20, 40, 60, 80], abs=1)


@pytest.mark.parametrize("racks", [("",), ("east", "west")])
@pytest.mark.parametrize("seed", range(12))
def test_as_many_blocks_fit_as_the_sizes_allow(seed, racks):
    rng = random.Random(seed)
    slots, copies = [rng.randint(1, 30) for _ in range(rng.randint(3, 6))], rng.randint(2, 3)
    most = max(n for n in range(sum(slots)) if sum(min(size, n) for size in slots) >= n * copies)
    world = World(seed, slots, racks=racks)
    world.put("/file", most, copies)
    with pytest.raises(NoSpace):
        world.put("/more", 1, copies)


def test_copies_stay_on_different_racks_through_repair_and_rebalance():
    world = World(slots=(32,) * 5, racks=("east", "west"), spares=1)
    content = world.put("/file", 20)

    def assert_spread():
        world.clock.run_for(1)
        world.await_health()
        for block in content:
            assert {world.nodes[name].rack for name in world.copies_of(block)} == {"east", "west"}

    assert_spread()
    world.admit("n5")
    world.client.ask(admin.StartRebalance())
    assert_spread()
    assert used(world)[-1]
    world.nodes["n2"].crash()
    assert_spread()


def test_a_node_whose_real_disk_is_nearly_full_is_avoided():
    world = World()
    disk = world.nodes["n1"].disk
    disk.capacity_bytes = 100 * disk.used_bytes()
    world.clock.run_for(1)
    world.put("/file", 10)
    assert used(world) == [0, 10, 10]
