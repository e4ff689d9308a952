"""A deduplicating upload is all or nothing at every step, also when its matches lose their other users."""

from contextlib import suppress
from itertools import count

import pytest

from protocol.coding import DEDUP
from protocol.errors import Error, NoSpace
from protocol.messages import admin, names
from protocol.messages.transfer import Allocate, BeginUpload
from tests.simulation.test_appends import STRIKES
from tests.simulation.world import World
from yamafs.daemon import pins


def store_again(client, old, new):
    with suppress(Error):
        placements = yield from client.call(BeginUpload(["/new"], coding=DEDUP))
        assert (yield from client.match(old)) == list(old)
        yield from client.call(names.Remove("/old", purge=True))
        yield from client.finish_upload(placements, {"/new": new}, matched=old)


@pytest.mark.parametrize("strike", STRIKES)
def test_an_upload_that_is_cut_short_at_any_step_is_whole_or_leaves_nothing(strike):
    outcomes = set()
    for steps in count(step=2):
        world = World(commit_slice=2)
        client, old, fresh = world.client, world.new_content(2), world.new_content(1)
        client.do(client.upload({"/old": old}, coding=DEDUP))
        client.start(store_again(client, old, new := old + fresh + old + fresh))
        for _ in range(steps):
            world.clock.step()
        is_acknowledged = not client.busy
        STRIKES[strike](world, client)
        world.clock.run_for(1)
        world.clock.run_until(lambda client=client: not client.busy, "the writer to give up")
        world.await_health()
        found = world.invariants.files_under("")
        assert found in ([{"/new": new}] if is_acknowledged else [{"/old": old}, {}, {"/new": new}])
        assert len(world.invariants.blocks) == len({block for file in found.values() for block in file})
        outcomes.add(tuple(found))
        if is_acknowledged:
            break
    assert outcomes == {("/old",), (), ("/new",)}


def test_a_block_with_too_many_users_is_not_matched(monkeypatch):
    monkeypatch.setattr(pins, "USERS_MAX", 3)
    world = World()
    client, rare, crowded = world.client, *world.new_content(2)
    client.do(client.upload({"/f": (rare, crowded, crowded, crowded)}, coding=DEDUP))
    client.ask(BeginUpload(["/g"], coding=DEDUP))
    assert client.do(client.match([rare, crowded])) == [rare]


def test_what_an_open_upload_holds_is_neither_counted_nor_given_up_as_trash():
    world = World(slots=(2, 2))
    client, old = world.client, world.new_content(2)
    client.do(client.upload({"/old": old}, coding=DEDUP))
    client.ask(names.Remove("/old"))
    assert client.ask(admin.GetStatus()).trash_blocks == 4
    client.ask(BeginUpload(["/new"], coding=DEDUP))
    assert client.do(client.match(old)) == list(old)
    assert client.ask(admin.GetStatus()).trash_blocks == 0
    with pytest.raises(NoSpace):
        client.ask(Allocate(1))
    assert [entry.path for entry, _ in world.daemon.system.trash.contents()] == ["/old"]
