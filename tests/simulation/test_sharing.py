"""Snapshots show one moment whatever goes on, and a block with many users is still one block."""

import random
from itertools import count

import pytest

from metadata import changes
from protocol.errors import LimitExceeded, NotEnoughNodes, Stale
from protocol.messages import admin, names
from protocol.messages.sharing import CopyItem, CreateSnapshot, RemoveSnapshot, RestoreSnapshot
from tests.simulation.client import Client
from tests.simulation.test_appends import quietly
from tests.simulation.world import World
from yamafs.daemon import mirror
from yamafs.daemon.lookup import find


def fill(world, files=6):
    world.client.ask(names.MakeDirectories(["/d", "/d/a", "/d/b", "/d/a/x", "/out"]))
    for number in range(files):
        world.put(f"/d/{'ab'[number % 2]}/{number}", (1, 5, 0)[number % 3])


@pytest.mark.parametrize("seed", range(12))
def test_a_snapshot_is_its_directory_as_it_was_in_one_turn(seed):
    world, rng, seen = World(seed, (200,) * 3, commit_slice=2), random.Random(seed), []
    fill(world, 12)
    meddler, taker = Client(world, "meddler"), Client(world, "taker")

    def meddle():
        for _ in range(40):
            files = world.invariants.files_under("/d")
            path = "/d" + rng.choice(sorted(files) or ["/a/0"])
            old, places = files.get(path[2:]), ["/d/a", "/d/b", "/d/c", "/d/a/x", "/d/b/x", "/out/a"]
            more = world.new_content(rng.choice((1, 3)), old[-1] if old else b"")
            choices = [
                meddler.upload({path: more}, append=True, replaces_last=bool(old)),
                meddler.upload({path: more}, overwrite=True),
                meddler.call(names.Remove(path, purge=True)),
                meddler.call(names.Move(path, f"{rng.choice(places)}/{rng.randrange(20)}")),
                meddler.call(names.Move(*rng.sample(places, 2))),
                meddler.call(names.SetMtime(rng.choice(places), rng.randrange(1, 1000))),
            ]
            yield from quietly(rng.choice(choices))

    def compare(state, change):
        apply(state, change)
        if state.shelf.directories > 1 and not seen:
            seen.append([shape(find(state, path)) for path in ("/d", "/d/.snapshot/s")])

    def shape(item):
        if hasattr(item, "children"):
            return {name: (child.mtime_ns, shape(child)) for name, child in item.children.items()}
        return item.size, [item.copies_of(block) for block in range(item.block_count)]

    apply = changes.apply
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(changes, "apply", compare)
        meddler.start(meddle())
        world.clock.run_for(rng.uniform(0, 0.1))
        taker.ask(CreateSnapshot("/d", "s"))
    ((directory, snapshot),) = seen
    assert snapshot == directory
    world.clock.run_until(lambda: not meddler.busy, "the meddler")
    world.await_health()


@pytest.mark.parametrize("request_", [CreateSnapshot("/d", "t"), RestoreSnapshot("/d", "s")], ids=type)
def test_a_power_cut_at_any_step_leaves_it_whole_or_not_at_all(request_):
    outcomes = set()
    for steps in count(0, 3):
        world = World(commit_slice=4, trash_days=0.0)
        fill(world, 2)
        world.client.ask(CreateSnapshot("/d", "s"))
        then = world.invariants.files_under("/d/.snapshot/s")
        world.put("/d/later", 1)
        old, user = world.invariants.files_under("/d"), Client(world, "user")
        live = {path: content for path, content in old.items() if ".snapshot" not in path}
        if isinstance(request_, CreateSnapshot):
            new = old | {f"/.snapshot/t{path}": content for path, content in live.items()}
        else:
            new = {path: content for path, content in old.items() if path not in live} | then
        user.start(quietly(user.call(request_)))
        for _ in range(steps):
            world.clock.step()
        is_acknowledged = not user.busy
        world.daemon.crash(power=True, back_in_s=0.1)
        world.clock.run_for(1)
        world.await_health()
        found = world.invariants.files_under("/d")
        assert found in ([new] if is_acknowledged else [old, new])
        outcomes.add(found == new)
        if is_acknowledged:
            break
    assert outcomes == {False, True}


def test_a_copy_of_what_is_removed_meanwhile_fails_and_leaves_nothing():
    world = World(commit_slice=1)
    fill(world)
    other = Client(world, "other")
    other.ask(names.Stat("/"))
    world.daemon.watchers.append(
        lambda _: (
            world.daemon.state.observers
            and not other.busy
            and other.start(quietly(other.call(names.Remove("/d", recursive=True, purge=True))))
        )
    )
    with pytest.raises(Stale, match="while it was being copied"):
        world.client.ask(CopyItem("/d", "/e", recursive=True))
    world.await_health()
    assert not world.invariants.blocks and not world.daemon.state.sharers.blocks


def test_a_tree_past_the_limit_is_refused_before_anything_is_made(monkeypatch):
    world = World()
    fill(world)
    monkeypatch.setattr(mirror, "ITEMS_MAX", 9)
    sequence = world.daemon.state.sequence
    with pytest.raises(LimitExceeded, match="9 files and directories"):
        world.client.ask(CreateSnapshot("/d", "s"))
    assert world.daemon.state.sequence == sequence


def test_a_block_with_thousands_of_users_is_repaired_once_and_keeps_the_most_copies():
    world = World(slots=(8,) * 4)
    world.client.ask(names.MakeDirectories(["/0"]))
    (block,) = world.put("/0/f", 1)
    world.invariants.enabled = False
    for level in range(11):
        world.client.ask(names.MakeDirectories([f"/{level + 1}"]))
        world.client.ask(CopyItem(f"/{level}", f"/{level + 1}/a", recursive=True))
        world.client.ask(names.Move(f"/{level}", f"/{level + 1}/b"))
    one = "/11" + "/a" * 11 + "/f"
    state = world.daemon.state
    file = find(state, one)
    assert state.user_count(file, 0) == 2048

    world.nodes[state.nodes[file.copies_of(0)[0][0]].record.name].crash(power=True, back_in_s=1000)
    world.clock.run_until(lambda: world.daemon.system.copier.copied, "the repair")
    world.client.ask(admin.SetCopies(one, 3))
    world.clock.run_until(lambda: len(world.cluster.good_copies(file, 0)) == 3, "a third copy")
    assert world.daemon.system.copier.copied == 2
    assert {tuple(user.copies_of(0)) for user, _ in state.users(file, 0)} == {tuple(file.copies_of(0))}

    world.client.ask(names.Remove("/11/a", recursive=True, purge=True))
    other = "/11" + "/b" * 11 + "/f"
    world.clock.run_until(lambda: len(find(state, other).copies_of(0)) == 2, "the third copy to go")
    assert world.read(other) == (block,)


def test_a_directory_whose_time_is_set_meanwhile_has_the_new_one():
    world = World(commit_slice=1)
    fill(world)
    other, state = Client(world, "other"), world.daemon.state
    other.ask(names.Stat("/"))
    world.daemon.watchers.append(
        lambda _: (
            state.trash.files == 1
            and not other.busy
            and other.start(quietly(other.call(names.SetMtime("/d/a", 7))))
        )
    )
    world.client.ask(CreateSnapshot("/d", "s"))
    assert find(state, "/d/.snapshot/s/a").mtime_ns == 7


def test_a_drain_that_is_refused_names_a_cure_that_reaches_the_file():
    world = World(slots=(8,) * 3)
    world.put("/f", 1)
    world.client.ask(admin.SetCopies("/f", 3))
    world.await_health()
    world.client.ask(CreateSnapshot("/", "s"))
    for step, cure in [
        (admin.SetCopies("/f", 2), "of /.snapshot/s/f; add a node, or remove that snapshot"),
        (RemoveSnapshot("/", "s"), "or run `trash empty`"),
    ]:
        world.client.ask(step)
        with pytest.raises(NotEnoughNodes, match=cure):
            world.client.ask(admin.DrainNode(next(iter(world.nodes))))
