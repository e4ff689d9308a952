"""Appends and long commits are all or nothing at every step, and do not confuse repair."""

from contextlib import suppress
from itertools import count

import pytest

from metadata import changes
from protocol.errors import Error
from protocol.messages import admin, names
from protocol.messages.transfer import BeginUpload, Locate
from tests.simulation.client import Client
from tests.simulation.world import World

STRIKES = {
    "power cut": lambda world, _: world.daemon.crash(power=True, back_in_s=0.1),
    "hang-up": lambda _, writer: writer.hang_up(),
}


def quietly(steps):
    with suppress(Error):
        yield from steps


def write(world, writer, way, old, blocks):
    """The steps that store more blocks as /file, and what it then holds."""
    if way == "replace":
        new = world.new_content(blocks)
        return writer.upload({"/file": new}, overwrite=True), new
    more = world.new_content(blocks, old[-1])
    return writer.upload({"/file": more}, append=True, replaces_last=True), old[:-1] + more


@pytest.mark.parametrize("strike", STRIKES)
@pytest.mark.parametrize(("way", "blocks"), [("append", 1), ("append", 7), ("replace", 7)])
def test_a_commit_that_is_cut_short_at_any_step_is_whole_or_nothing(way, blocks, strike):
    outcomes = set()
    for steps in count():
        world = World(commit_slice=2, trash_days=0.0)
        old, writer = world.put("/file", 2), Client(world, "writer")
        writing, new = write(world, writer, way, old, blocks)
        writer.start(quietly(writing))
        while world.counts["BeginUpload"] < 2:
            world.clock.step()
        for _ in range(steps):
            world.clock.step()
        is_acknowledged = not writer.busy
        STRIKES[strike](world, writer)
        world.clock.run_for(1)
        world.clock.run_until(lambda writer=writer: not writer.busy, "the writer to give up")
        world.await_health()
        world.client.hang_up()
        found = world.read("/file")
        assert found in ([new] if is_acknowledged else [old, new])
        assert len(world.invariants.blocks) == len(found)
        outcomes.add(found == new)
        if is_acknowledged:
            break
    assert outcomes == {False, True}


@pytest.mark.parametrize("blocks", [1, 5])
def test_a_copy_of_a_last_block_does_not_count_once_an_append_has_replaced_it(blocks):
    world = World(commit_slice=2, repair_rate=4096)  # So that the copy waits a second for its turn.
    old = world.put("/file", 1)
    world.client.ask(admin.SetCopies("/file", 3))
    world.clock.run_until(lambda: world.daemon.system.copier.jobs, "repair to start")
    (job,) = world.daemon.system.copier.jobs.values()
    writing, new = write(world, world.client, "append", old, blocks)
    world.client.do(writing)
    assert not job.is_wanted
    world.await_health()
    assert world.read("/file") == new
    assert world.daemon.system.copier.copied == 0


def test_no_record_grows_with_the_file_or_with_the_commit(monkeypatch):
    world, sizes, apply = World(slots=(400, 400), commit_slice=8), [], changes.apply
    world.invariants.enabled = False

    def measure(state, change):
        sizes.append(len(change.pack()))
        apply(state, change)

    def bytes_journaled(blocks):
        sizes.clear()
        more = world.new_content(blocks, content[-1])
        world.client.do(world.client.upload({"/file": more}, append=True, replaces_last=True))
        content[-1:] = more
        return sum(sizes)

    monkeypatch.setattr(changes, "apply", measure)
    content = list(world.put("/file", 1))
    when_short = bytes_journaled(1)
    bytes_journaled(300)
    assert max(sizes) < 450
    assert bytes_journaled(1) == when_short
    assert world.read("/file") == tuple(content)
    for block in (1, 150, 299, 300):
        offset = sum(map(len, content[:block]))
        assert world.client.ask(Locate(["/file"], offset + 1)).spans[0][:2] == (block, offset)
    world.client.ask(names.Remove("/file", purge=True))
    assert not world.daemon.state.joined


def test_a_long_batch_is_published_together():
    world = World(commit_slice=3)
    files = {f"/{number}": world.new_content(blocks) for number, blocks in enumerate((1, 0, 4, 0, 1, 7))}
    seen = set()
    world.daemon.watchers.append(lambda _: seen.add(world.daemon.state.root.files))
    world.client.do(world.client.upload(files))
    assert seen == {0, len(files)}
    assert {path: world.read(path) for path in files} == files
    world.await_health()


def test_a_long_append_follows_a_setrep_that_comes_while_it_is_open():
    world = World(commit_slice=2)
    world.put("/file", 1)
    writer, more = Client(world, "writer"), world.new_content(5)
    placements = writer.ask(BeginUpload(["/file"], append=True))
    world.client.ask(admin.SetCopies("/file", 3))
    writer.do(writer.finish_upload(placements, {"/file": more}))
    world.await_health()
    assert [len(world.copies_of(block)) for block in more] == [3] * 5
