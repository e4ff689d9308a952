"""An encrypting policy holds against writers who race a long move or copy."""

import pytest

from protocol.coding import ENCRYPT
from protocol.errors import InTheClear
from protocol.messages.names import MakeDirectories, Move
from protocol.messages.rules import SetPolicy
from protocol.messages.sharing import CopyItem
from tests.simulation.client import Client
from tests.simulation.world import World
from yamafs.daemon import rules
from yamafs.daemon.lookup import find


@pytest.mark.parametrize(
    ("request_", "at_once"),
    [(Move("/d", "/vault/d"), 2), (CopyItem("/d", "/vault/d", recursive=True), 1000)],
    ids=["during the check", "during the copying"],
)
def test_a_clear_file_cannot_slip_in_behind_the_check(request_, at_once, monkeypatch):
    world = World(commit_slice=2)
    world.client.ask(MakeDirectories(["/vault", "/d", *(f"/d/{number}" for number in range(400))]))
    world.client.ask(SetPolicy("/vault", on=ENCRYPT))
    world.put("/clear", 1)
    world.invariants.enabled = False
    monkeypatch.setattr(rules, "SLICE_ITEMS", at_once)
    state, racer, refusals = world.daemon.state, Client(world, "racer"), []

    def bring():
        with pytest.raises(InTheClear) as refusal:
            yield from world.client.call(request_)
        refusals.append(refusal)

    racer.ask(MakeDirectories(["/warm"]))
    world.client.start(bring())
    world.clock.run_until(lambda: state.observers, "the check to begin")
    racer.ask(Move("/clear", "/d/0/clear"))
    world.clock.run_until(lambda: not world.client.busy, "the answer")
    assert refusals and not find(state, "/vault").children
