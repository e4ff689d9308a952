"""When repair starts, in what order and how fast, and that it leaves the daemon time for the rest."""

from itertools import pairwise

import pytest

from metadata.slots import NodeSlots
from protocol.limits import HEARTBEAT_S, KIB, PAGE_ROWS, REPORT_PAGE_SLOTS
from protocol.messages import admin, names
from protocol.messages.link import FetchSlots, Pulse
from protocol.messages.slots import Outcomes
from tests.simulation.daemon import TICK_S
from tests.simulation.node import DATA
from tests.simulation.world import World
from yamafs.daemon.copier import BATCHES_PER_NODE, COPY_COST_BYTES, STALL_S
from yamafs.daemon.tasks import SLICE_ITEMS


def watch(world, kind):
    """A list that collects (time, node, message) for each such message to a node."""
    sent = []

    def watcher(deliveries):
        for session, _, message, *_ in deliveries:
            if isinstance(message, kind):
                sent.append((world.clock.now_s, session.peer.host, message))

    world.daemon.watchers.append(watcher)
    return sent


def test_a_node_that_returns_in_time_costs_no_copying():
    world = World(repair_delay=20)
    world.put("/file", 12)
    orders = watch(world, FetchSlots)
    world.nodes["n1"].crash(power=True, back_in_s=15)
    world.clock.run_for(60)
    assert not orders
    assert not world.ailment()


def test_repair_starts_when_the_delay_is_over():
    world = World(repair_delay=20)
    world.put("/file", 12)
    orders, died_s = watch(world, FetchSlots), world.clock.now_s
    world.nodes["n1"].crash()
    world.clock.run_for(1)
    world.await_health()
    assert 20 <= orders[0][0] - died_s < 21


@pytest.mark.parametrize("rate", [32 * KIB, 128 * KIB, 0])
def test_blocks_with_the_fewest_copies_go_first(rate):
    world = World(slots=(64,) * 4, repair_rate=rate)
    files = [(world.put(f"/{number}", 4, copies), copies) for number, copies in enumerate((3, 2) * 4)]
    left = {
        block: copies - 1 for content, copies in files for block in content if "n1" in world.copies_of(block)
    }
    orders = watch(world, FetchSlots)
    world.nodes["n1"].crash()
    world.clock.run_for(1)
    world.await_health()
    order = [left[world.contents[fetch.checksum]] for _, _, sent in orders for fetch in sent.fetches]
    assert order == sorted(left.values())
    assert {1, 2} == set(order)


@pytest.mark.parametrize("rate", [16 * KIB, 128 * KIB])
def test_repair_keeps_to_its_rate(rate):
    world = World(slots=(256,) * 3, repair_rate=rate)
    world.put("/file", 200)
    orders, began_s, spent = watch(world, FetchSlots), world.clock.now_s, 0
    world.client.ask(admin.SetCopies("/file", 3))
    world.await_health()
    for time_s, _, order in orders:
        spent += len(order.fetches) * COPY_COST_BYTES
        assert spent <= rate * (time_s - began_s + TICK_S)
    assert spent == 200 * COPY_COST_BYTES
    assert orders[-1][0] - began_s < 2 * spent / rate


def test_the_oldest_trash_gives_way_to_the_second_copies_of_live_files():
    world = World(slots=(8, 8, 8))
    content = world.put("/file", 3)
    for number in range(3):
        world.put(f"/old-{number}", 3)
        world.client.ask(names.Remove(f"/old-{number}"))
    assert world.client.ask(admin.GetStatus()).free_blocks == 0
    world.nodes["n1"].crash()
    world.clock.run_for(10)
    assert all(world.copies_of(block).keys() == {"n2", "n3"} for block in content)
    left = [entry.path for entry in world.client.ask(names.ListTrash()).entries]
    assert left in (["/old-1", "/old-2"], ["/old-2"])


def test_a_target_whose_disk_hangs_holds_up_only_the_copies_that_it_was_sent():
    world = World(slots=(64,) * 4, repair_rate=32 * KIB)  # One copy a batch.
    content = world.put("/file", 40)
    world.nodes["n4"].withheld[Outcomes] = []
    world.nodes["n1"].crash()
    world.clock.run_for(2 * STALL_S)
    assert sum("n1" in world.copies_of(block) for block in content) == BATCHES_PER_NODE
    world.nodes["n4"].release(Outcomes)
    world.await_health()


def test_a_node_that_never_verifies_its_copies_does_not_stop_repair():
    world = World()
    world.put("/surplus", 6, copies=3)
    content = world.put("/short", 6, copies=1)
    hung = world.nodes["n1"].withheld[Outcomes] = []
    world.client.ask(admin.SetCopies("/surplus", 2))
    world.clock.run_until(lambda: hung, "the order to verify")
    world.client.ask(admin.SetCopies("/short", 2))
    world.clock.run_for(2 * STALL_S)
    assert all(len(world.copies_of(block)) == 2 for block in content if "n1" in world.copies_of(block))


def test_a_huge_report_and_a_long_backlog_leave_time_for_pulses_and_clients(monkeypatch):
    """Work is counted in slots looked up. A turn may take a page of report, one of changes, and a slice."""
    slots = 4 * REPORT_PAGE_SLOTS
    world = World(slots=(slots, slots), repair_delay=0)
    world.invariants.enabled = False
    for number in range(slots // PAGE_ROWS):
        world.put(f"/{number}", PAGE_ROWS)

    looked_up, owner = [0], NodeSlots.owner

    def counting_owner(*arguments):
        looked_up[-1] += 1
        return owner(*arguments)

    monkeypatch.setattr(NodeSlots, "owner", counting_owner)
    world.daemon.watchers.append(lambda _: looked_up.append(0))
    pulses, waits_s, copier = watch(world, Pulse), [], world.daemon.system.copier
    world.nodes["n1"].crash(back_in_s=2)
    world.nodes["n1"].disk.remove(DATA)
    while copier.copied < slots:
        asked_s = world.clock.now_s
        assert asked_s < 120
        world.client.ask(names.MakeDirectories([f"/meanwhile-{len(waits_s)}"]))
        waits_s.append((world.clock.now_s - asked_s, copier.copied))
    world.await_health()

    assert sum(looked_up) > 3 * slots
    assert max(looked_up) <= 2 * REPORT_PAGE_SLOTS + SLICE_ITEMS
    assert any(0 < copied < slots for _, copied in waits_s)
    assert max(waits_s)[0] < 0.1
    times_s = [time_s for time_s, node, _ in pulses if node == "n2"]
    assert max(later - earlier for earlier, later in pairwise(times_s)) <= HEARTBEAT_S + TICK_S
