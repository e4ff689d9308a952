"""A change whose connection breaks takes effect once, and its caller gets the answer that it was due."""

import base64
import json
import random
import time
from contextlib import closing

import pytest

import yamafs
from metadata.facts import Receipt
from metadata.state import State
from protocol.address import Address
from protocol.messages import access, admin, names, sharing
from protocol.messages.session import Done, Recall, Recalled
from tests.retries.wire import Wire
from yamafs.client.transport import CHANGELESS
from yamafs.daemon import receipts
from yamafs.daemon.keys import Keys
from yamafs.daemon.ledger import Ledger, Time
from yamafs.daemon.routes import ROUTES
from yamafs.daemon.sessions import Session


@pytest.mark.parametrize("ending", ["crash", "restart"])
def test_a_removal_is_not_repeated_on_the_next_file_of_that_name(site, wire, fs, ending):
    def meanwhile():
        site.fs.write_bytes("/report", b"new")
        getattr(site, ending)()

    fs.write_bytes("/report", b"old")
    wire.lose_answer(names.Remove, meanwhile)
    assert fs.remove("/report") == 7 * 86_400
    assert (wire.breaks, fs.read_bytes("/report"), len(list(fs.list_trash()))) == (1, b"new", 1)


@pytest.mark.parametrize("loss", ["lose_answer", "lose_request"])
def test_each_change_succeeds_once_whichever_half_is_lost(site, wire, fs, loss):
    fs.write_bytes("/a", b"tide")
    spare = ({"Nodo1", "Nodo2", "Nodo3"} - {copy.node for copy in fs.blocks("/a")[0].copies}).pop()
    steps = [
        (names.MakeDirectories, lambda: fs.mkdir("/d"), None),
        (names.Move, lambda: fs.rename("/a", "/d/b"), None),
        (admin.AddCopy, lambda: fs.add_copy("/d/b", 0, spare), None),
        (admin.RemoveCopy, lambda: fs.remove_copy("/d/b", 0, 0), None),
        (names.Remove, lambda: fs.remove("/d/b"), 7 * 86_400),
        (names.RestoreTrash, lambda: fs.restore("/d/b"), None),
        (names.Stat, lambda: len(fs.blocks("/d/b")[0].copies) + fs.stat("/d/b").size, 2 + 4),
        (admin.Check, lambda: fs.fsck().files, 1),
        (sharing.CopyItem, lambda: fs.copy("/d/b", "/c").files, 1),
        (sharing.CreateSnapshot, lambda: fs.create_snapshot("/d", "s").files, 1),
        (sharing.RestoreSnapshot, lambda: fs.restore_snapshot("/d", "s").files, 1),
        (sharing.RemoveSnapshot, lambda: fs.remove_snapshot("/d", "s", purge=True), 0),
        (names.Remove, lambda: fs.remove("/d", recursive=True), 7 * 86_400),
        (names.EmptyTrash, fs.empty_trash, 2),
    ]
    for number, (kind, step, answer) in enumerate(steps, 1):
        getattr(wire, loss)(kind)
        assert (step(), wire.breaks) == (answer, number), kind


def test_a_refusal_whose_answer_is_lost_is_still_a_refusal(wire, fs):
    fs.mkdir("/d")
    wire.lose_answer(names.MakeDirectories)
    with pytest.raises(FileExistsError):
        fs.mkdir("/d")


def test_a_request_that_arrives_after_its_repeat_does_nothing(wire, fs):
    fs.mkdir("/d")
    wire.lose_request(names.Remove)
    fs.rmdir("/d")
    fs.mkdir("/d")
    with pytest.raises(yamafs.Unreachable):
        wire.deliver_late()
    assert fs.isdir("/d")


def test_a_lost_token_is_recovered_and_is_nowhere_in_the_clear(site, wire, fs):
    wire.lose_answer(access.CreateToken, site.restart)
    token = fs.create_token("ana", "reader")
    assert site.connect(token=token).listdir() == []
    stored = [path.read_bytes() for path in site.metadata.rglob("*") if path.is_file()]
    answers = [json.loads(path.read_bytes())["answer"] for path in site.metadata.glob("receipts/*")]
    signature = token.rpartition(".")[2].encode()
    assert answers
    assert not any(signature in data for data in [*stored, *map(base64.urlsafe_b64decode, answers)])


def test_a_user_recalls_and_ends_only_their_own_connections(site):
    other = site.transport(site.fs.create_token("eva", "writer"))
    with closing(site.transport().take()) as connection:
        connection.call(names.MakeDirectories(["/d"]))
        question = Recall(connection.caller, connection.last_request_id, 0)
        assert other.call(question) == Recalled()
        assert connection.call(question) == Recalled(Done.type_code)


def test_with_no_daemon_to_ask_the_error_says_that_the_change_is_in_doubt(make_cluster, monkeypatch):
    monkeypatch.setenv("YAMAFS_DAEMON_WAIT", "0.2")
    cluster = make_cluster()
    cluster.start_daemon()
    with closing(Wire(cluster)) as wire:
        fs = cluster.connect(address=wire.address)
        wire.lose_answer(access.CreateToken, lambda: cluster.kill("daemon"))
        with pytest.raises(ConnectionError, match="may have taken effect"):
            fs.create_token("ana", "reader")


def test_only_requests_that_change_nothing_are_simply_sent_again():
    assert [kind for kind in CHANGELESS if ROUTES[kind].has_receipt] == []


class Desk:
    """Receipts with no daemon around them."""

    def __init__(self):
        self.ledger = Ledger(State(0), Time(0, time.time_ns()), random.Random(0))
        self.keys = Keys.generate()
        self.restart()

    def restart(self):
        self.receipts = receipts.Receipts(self.ledger, self.keys)

    def change(self, caller, answer, after_s=1):
        self.ledger.wall_ns += after_s * 10**9
        session = Session(Address("", 0), 0)
        self.receipts.enrol(session, caller)
        self.receipts.keep(session, answer)

    def recall(self, caller, age_s):
        with pytest.raises(StopIteration) as end:
            next(self.receipts.recall(Session(Address("", 0), 0), Recall(caller, 0, age_s * 1000)))
        return end.value.value

    @property
    def count(self):
        return len(self.ledger.state.facts_of(Receipt))


def test_receipts_are_bounded_and_one_that_was_dropped_is_never_taken_for_no_change(monkeypatch):
    monkeypatch.setattr(receipts, "RECEIPTS_MAX", 20)
    desk = Desk()
    for caller in range(1, 31):
        desk.change(caller, names.Count(caller))
        desk.restart()
    assert desk.count == 20
    assert desk.recall(11, 19) == Recalled(names.Count.type_code, names.Count(11).pack())
    assert desk.recall(10, 20) == Recalled(forgotten=True)
    assert desk.recall(99, 2) == Recalled()
    for caller in range(31, 36):
        desk.change(caller, Done(), after_s=3600 * (caller == 31) + 1)
    assert desk.count == 5
    for caller in range(36, 46):
        desk.change(caller, admin.BackupPart(0, bytes(receipts.ANSWER_BYTES_MAX // 5)))
    assert desk.count == 3
