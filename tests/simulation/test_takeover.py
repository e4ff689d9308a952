"""The instants around a change of daemon that real processes hit only by luck."""

import pytest

from metadata.facts import Receipt
from protocol.address import Address
from protocol.messages import admin, names
from protocol.messages.session import Done
from tests.simulation.world import World
from yamafs.daemon.membership import Membership
from yamafs.daemon.sessions import Role, User


@pytest.mark.parametrize(
    ("change", "answer"),
    [
        (names.Remove("/d", recursive=True, purge=True), names.Removed(0)),
        (names.EmptyTrash(), names.Count(1)),
        (admin.Format(force=True), Done()),
    ],
    ids=["purge", "trash", "format"],
)
def test_a_change_that_is_answered_turns_later_has_its_receipt_at_once(change, answer):
    world = World()
    world.client.ask(names.MakeDirectories(["/d"]))
    for path in ("/d/a", "/b"):
        world.put(path, 1)
    world.client.ask(names.Remove("/b"))
    core = world.daemon.core
    session = core.open(Address("client", 1))
    session.user = User("ana", Role.ADMIN)
    core.system.receipts.enrol(session, 7)
    core.receive(session, 3, change)
    (receipt,) = core.ledger.state.facts_of(Receipt).values()
    assert (session.busy, receipt.request_id, receipt.answer_type) == (True, 3, answer.type_code)


def test_callers_are_told_to_wait_between_the_last_report_and_the_verdict(monkeypatch):
    def go_live(membership, member):
        real(membership, member)
        seen.append((membership.phase, membership.expects_nodes(), membership.may_soon_be_stable()))

    world, seen, real = World(slots=(8, 8), copies=1), [], Membership._go_live
    world.put("/on-both", 4)
    monkeypatch.setattr(Membership, "_go_live", go_live)
    world.daemon.crash(back_in_s=0.1)
    world.clock.run_until(lambda: len(seen) == 2, "both nodes")
    assert seen[-1] == (admin.UNSTABLE, False, True)
