"""The simulation is worth only what it catches. Each bug here must fail one of the first few seeds."""

import pytest

from datanode.store import SlotStore
from metadata.sharing import Sharers
from protocol.errors import Corrupt
from protocol.messages.link import FreeSlots
from tests.simulation.story import make_world, play
from tests.support.fake_disk import FakeFile
from yamafs.daemon.cluster import Cluster
from yamafs.daemon.health import Health
from yamafs.daemon.ledger import Ledger
from yamafs.daemon.trash import Trash
from yamafs.daemon.uploads import Uploads

SEEDS_MAX = 60
HARMED_COPY = "does not durably hold the block|was condemned"


def assert_caught(complaint):
    with pytest.raises((AssertionError, Corrupt), match=complaint):
        for seed in range(SEEDS_MAX):
            play(make_world(seed))


@pytest.mark.parametrize(
    ("is_dropped", "complaint"),
    [
        pytest.param(lambda path: path.endswith("data.bin"), HARMED_COPY, id="data"),
        pytest.param(lambda path: path.endswith(".index"), "was condemned", id="index"),
        pytest.param(
            lambda path: "/journal/" in path, "were durable, and are lost|journal is damaged", id="journal"
        ),
    ],
)
def test_a_dropped_sync_is_caught(monkeypatch, is_dropped, complaint):
    sync = FakeFile.sync

    def sync_unless_dropped(file):
        # A file's first sync stays, or every machine would simply come back blank.
        if not (is_dropped(file.path) and file._node.durable.size):
            sync(file)

    monkeypatch.setattr(FakeFile, "sync", sync_unless_dropped)
    assert_caught(complaint)


def test_a_write_without_its_stamp_check_is_caught(monkeypatch):
    monkeypatch.setattr(SlotStore, "_check_order", lambda *_: None)
    assert_caught(HARMED_COPY)


def test_a_free_without_its_stamp_check_is_caught(monkeypatch):
    free = SlotStore.free

    def free_whatever_the_stamp(store, slots, stamp):
        for slot in slots:
            free(store, [slot], max(stamp, store._entry(slot).stamp + 1))

    monkeypatch.setattr(SlotStore, "free", free_whatever_the_stamp)
    assert_caught(HARMED_COPY)


def test_a_free_before_its_commit_is_caught(monkeypatch):
    send = Ledger.send

    def send_frees_early(ledger, session, message, request_id=0):
        # Overtaking the answer to Register would be another bug, and would be caught first.
        if isinstance(message, FreeSlots) and not session.unanswered:
            ledger.send_now(session, message)
        else:
            send(ledger, session, message, request_id)

    monkeypatch.setattr(Ledger, "send", send_frees_early)
    assert_caught(HARMED_COPY)


def test_a_free_that_never_reaches_its_node_is_caught(monkeypatch):
    monkeypatch.setattr(Cluster, "free_on_node", lambda *_: None)
    assert_caught("holds the slots")


def test_a_reservation_that_outlives_its_upload_is_caught(monkeypatch):
    monkeypatch.setattr(Uploads, "release", lambda _, upload, stamps: [upload.placed.pop(s) for s in stamps])
    assert_caught("has slots reserved")


def test_a_draft_that_is_never_freed_is_caught(monkeypatch):
    monkeypatch.setattr(Trash, "end_draft", lambda *_: None)
    assert_caught("still in the trash")


def test_a_user_that_is_not_counted_is_caught(monkeypatch):
    monkeypatch.setattr(Sharers, "add", lambda *_: None)
    assert_caught("users are miscounted")


def test_health_that_overlooks_a_lost_node_is_caught(monkeypatch):
    monkeypatch.setattr(Health, "reassess", lambda *_: iter(()))
    assert_caught("miscount")
