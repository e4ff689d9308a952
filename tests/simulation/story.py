"""One seed's story: a cluster of some shape works through a storm of faults, and must then heal fully."""

import random

from protocol.limits import KIB, MIB
from protocol.messages import admin
from tests.simulation.faults import FAULTS, SPELL_MAX_S, resize
from tests.simulation.network import LATE_MAX_S
from tests.simulation.workload import Admin, Writer
from tests.simulation.world import World

STORM_S = 25.0
ROOMY_SLOTS = 256


def make_world(seed):
    rng = random.Random(f"shape {seed}")
    sizes = rng.choice(((6, 10, 16), (12, 24, 64), (64,)))
    slots = [rng.choice(sizes) for _ in range(rng.randint(3, 5))]
    return World(
        seed,
        slots,
        racks=rng.choice((("",), ("",), ("east", "west"))),
        spares=rng.randint(0, min(len(slots) - 2, 1)),
        repair_delay=rng.choice((0.0, 1.0, 3.0)),
        repair_rate=rng.choice((0, 64 * KIB, 500 * MIB)),
        trash_days=rng.choice((0.0, 3 / 86_400, 7.0)),
        commit_slice=rng.choice((1, 2, 100)),
    )


def play(world):
    actors = _storm(world)
    _calm(world, actors)
    _restore_room(world)
    world.client.ask(admin.StartScrub())
    world.await_health()
    for writer in world.invariants.writers:
        for path, content in writer.files.items():
            assert world.read(path) == content, f"{path} cannot be read"
    problems = world.client.ask(admin.Check(deep=True)).problems
    assert not problems, f"fsck finds {problems}"
    return world


def _storm(world):
    """Each seed has only some kinds of fault, so that none is always hidden by another."""
    rng, clock = world.rng, world.clock
    world.network.slowness = rng.choice((0, 0.01, 0.05))
    world.network.echoes = rng.choice((0, 0.1, 0.4))
    writers = [Writer(world, f"w{number}") for number in range(rng.randint(2, 3))]
    clock.run_until(lambda: world.counts["Commit"], "a first file, so that there is something to lose")
    actors = [*writers, Admin(world, writers, daring=rng.random() < 0.3)]
    faults, pause_s = rng.sample(FAULTS, rng.randint(1, len(FAULTS))), rng.choice((0.5, 1.0, 2.0))
    end_s = clock.now_s + STORM_S
    while clock.now_s < end_s:
        clock.run_for(rng.expovariate(1 / pause_s))
        rng.choice(faults)(world)
    return actors


def _calm(world, actors):
    world.network.slowness = world.network.echoes = 0
    for machine in world.machines:
        machine.trap = None
        machine.disk.cut_at(0, frozenset())
    for actor in actors:
        actor.stopping = True
    world.clock.run_for(max(SPELL_MAX_S, LATE_MAX_S))
    daemon, nodes = world.daemon, len(world.nodes)
    world.clock.run_until(lambda: daemon.up and len(daemon.system.membership.links) == nodes, "every node")
    world.clock.run_until(lambda: not any(actor.busy for actor in actors), "the clients to finish")
    world.clock.run_until(lambda: not (daemon.ledger.stuck or daemon.ledger.cramped), "the disk")
    world.client.hang_up()


def _restore_room(world):
    """Every wish for copies can be met once all nodes are members, and large."""
    for name, node in world.nodes.items():
        resize(node, ROOMY_SLOTS)
        world.admit(name)
    members = world.cluster.members.values()
    world.clock.run_until(lambda: all(m.live and m.total == ROOMY_SLOTS for m in members), "nodes to grow")
