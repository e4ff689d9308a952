"""Everything that goes wrong. Each fault picks its own victim, and all but the losses pass by themselves."""

import errno

from xxhash import xxh3_64_intdigest as checksum_of

from protocol.limits import BLOCK_BYTES
from tests.simulation.network import EVERYONE
from tests.simulation.node import DATA
from tests.support.fake_disk import CHANGES, READS, SYNCS, WRITES

SPELL_MAX_S = 5.0


def _any_node(world):
    return world.rng.choice(list(world.nodes.values()))


def _any_machine(world):
    return world.daemon if world.rng.random() < 0.3 else _any_node(world)


def _spell_s(world):
    return world.rng.uniform(0.05, world.rng.choice((1, SPELL_MAX_S)))


# Crashes and partitions


def kill(world):
    _any_machine(world).crash(back_in_s=_spell_s(world))


def cut_power(world):
    _any_machine(world).crash(power=True, back_in_s=_spell_s(world))


def cut_all_power(world):
    for machine in world.machines:
        machine.crash(power=True, back_in_s=_spell_s(world) / 2)


def crash_amid_disk_work(world):
    machine, rng = _any_machine(world), world.rng
    machine.trap = {"power": rng.random() < 0.7, "back_in_s": _spell_s(world)}
    machine.disk.cut_at(rng.randint(1, 12), CHANGES | {"synced"})


def part(world):
    other = world.rng.choice((EVERYONE, world.daemon.name, _any_node(world).name))
    world.network.part(_any_machine(world).name, other, _spell_s(world))


# Disks that fail for a while


def _cure(disk):
    disk.heal()
    disk.capacity_bytes = None


def _begin_spell(world):
    machine, spell_s = _any_machine(world), _spell_s(world)
    world.clock.after(spell_s, _cure, machine.disk)
    world.losses.note_trouble(machine.name, spell_s)
    world.note("disk spell", machine.name)
    return machine


def fill_disk(world):
    disk = _begin_spell(world).disk
    if world.rng.random() < 0.5:
        disk.capacity_bytes = disk.used_bytes()
    else:
        disk.fail(errno.ENOSPC, WRITES, skip=world.rng.randrange(4))


def fail_disk(world):
    machine, rng = _begin_spell(world), world.rng
    kinds = rng.choice(
        (SYNCS, WRITES | SYNCS) + (READS, READS | WRITES | SYNCS) * (machine is not world.daemon)
    )
    machine.disk.fail(errno.EIO, kinds, skip=rng.randrange(4), times=rng.choice((1, 3, float("inf"))))


# Lost data


def flip_bit(world):
    node, blocks = _any_node(world), world.invariants.blocks
    held = [checksum for checksum, block in blocks.items() if node.name in block.copies]
    if (
        held
        and node.disk.exists(DATA)
        and world.losses.allow(node.name, [checksum := world.rng.choice(held)])
    ):
        corrupt(world, node.name, world.contents[checksum])


def corrupt(world, name, block):
    checksum = checksum_of(block)
    world.losses.expect(name, [checksum])
    world.losses.note_trouble(name)  # A few bad copies in a row make a node doubt them all.
    slot = world.copies_of(block)[name]
    world.note("bit flipped", name, slot)
    offset = slot * BLOCK_BYTES + world.rng.randrange(len(block))
    world.nodes[name].disk.flip_bit(DATA, offset, world.rng.randrange(8))


def resize(node, slots):
    file = node.disk.open(DATA)
    file.resize(slots * BLOCK_BYTES)
    file.sync()


def lose_disk(world):
    node, rng = _any_node(world), world.rng
    if node.disk_is_ill or node.trap or not node.disk.exists(DATA) or not world.losses.allow(node.name):
        return
    way = rng.choice(("replaced", "unlinked", "truncated", "zeroed"))
    world.losses.note_trouble(node.name)
    world.note(f"disk {way}", node.name)
    slots = node.disk.open(DATA).size() // BLOCK_BYTES
    if way == "truncated":
        resize(node, rng.randint(0, slots))
    elif way == "zeroed":
        resize(node, 0)
        resize(node, slots)
    else:
        if way == "replaced":
            node.crash(power=True, back_in_s=_spell_s(world))
            node.disk.remove(f"{DATA}.index")
        node.disk.remove(DATA)
        node.disk.sync_everything("/")


FAULTS = (
    kill,
    cut_power,
    cut_all_power,
    crash_amid_disk_work,
    part,
    fill_disk,
    fail_disk,
    flip_bit,
    lose_disk,
)
