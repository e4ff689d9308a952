"""The etcd store and the election, against a real etcd, with no daemon around them."""

import random
from array import array
from contextlib import ExitStack, closing

import pytest

from metadata import archive
from metadata.changes import (
    AddDirectory,
    AddFiles,
    FileRow,
    NewCluster,
    SetNode,
    StartEpoch,
    apply,
    pack_words,
)
from metadata.checkpoint import take_snapshot
from metadata.etcd import client, moving, store
from metadata.etcd.election import BEAT, LEADER, Election, View
from metadata.etcd.log import LOG
from metadata.etcd.secret import Secret
from metadata.etcd.snapshots import SNAPSHOTS
from metadata.facts import NodeRecord
from metadata.tree import ROOT_INDEX, File, row_words
from protocol.errors import Corrupt, NoSpace, Stale, Unreachable
from protocol.home import Home
from protocol.limits import BLOCK_BYTES, MIB
from protocol.settings import load_settings
from tests.support.cluster import wait_until
from tests.support.etcd import Etcd

SECRET = Secret(b"s" * 32)
PATIENT_LEASE_S = 60
SLOTS = 1 << 20


def file_row(name, first_slot, blocks=1):
    """Each block has one copy, and a checksum that does not compress."""
    file = File(name, "binary", blocks * BLOCK_BYTES, 1, "admin", first_slot + 1, 1, 1, array("I"))
    stride = row_words(1)
    words = file.words = array("I", bytes(4 * stride * blocks))
    words[0::stride] = array("I", [BLOCK_BYTES]) * blocks
    words[1::stride] = array("I", random.Random(first_slot).randbytes(4 * blocks))
    words[stride - 2 :: stride] = array("I", [1]) * blocks
    words[stride - 1 :: stride] = array("I", range(first_slot, first_slot + blocks))
    return FileRow(ROOT_INDEX, name, "binary", file.size, 1, "admin", file.version, 1, pack_words(words))


def contents(state):
    return {name: getattr(item, "words", None) for name, item in state.root.children.items()}


class Site:
    """A formatted system with one node, and its leader."""

    def __init__(self, etcd, folder, stack):
        self._folder, self._stack = folder, stack
        settings = load_settings({"etcd": etcd.endpoints, "etcd_prefix": etcd.new_prefix()})
        self.etcd = stack.enter_context(closing(client.Etcd(settings)))
        self.etcd.timeout_s = PATIENT_LEASE_S
        self.election = self.candidate()
        self.term = wait_until(self.election.campaign)
        moving.put_in(self.etcd, SECRET, self.term, self.home("first"), b"keys")
        self.leader = self.follower("first")
        self.leader.lead(self.term)
        self.commit(StartEpoch("run", 1), NewCluster("cluster", 1), SetNode.of(NodeRecord("Nodo1", 1, SLOTS)))

    def home(self, name):
        (self._folder / name).mkdir(exist_ok=True)
        return Home(str(self._folder / name))

    def candidate(self, lease_s=PATIENT_LEASE_S, name=""):
        return self._stack.enter_context(Election(self.etcd, lease_s, name))

    def follower(self, name):
        follower = store.EtcdStore(self.etcd, SECRET, self.home(name))
        follower.load()
        return follower

    def elect(self, follower):
        self.election.resign()
        self.term = wait_until(self.election.campaign)
        follower.lead(self.term)
        self.leader = follower

    def commit(self, *changes):
        for change in changes:
            apply(self.leader.state, change)
        self.leader.append(changes)

    def mkdir(self, name):
        self.commit(AddDirectory(self.leader.state.next_directory_index(), ROOT_INDEX, name, 1))

    def checkpoint(self):
        self.leader.checkpoint(take_snapshot(self.leader.state))

    def keys(self, start):
        return self.etcd.read(start, keys_only=True)[0]


@pytest.fixture
def site(etcd, tmp_path):
    with ExitStack() as stack:
        yield Site(etcd, tmp_path, stack)


def test_a_file_of_a_million_blocks_fits_etcds_requests(site):
    follower = site.follower("second")
    change = AddFiles([file_row("huge", 0, 1_000_000)])
    site.leader.append([change])
    assert len(site.keys(LOG)) > 20
    entry = list(follower._log.read(View.read(site.etcd).revision, 0))[-1]
    assert list(entry.changes()) == [change]


def test_a_batch_of_thousands_of_changes_is_one_operation(site):
    before = len(site.keys(LOG))
    site.commit(*(AddFiles([file_row(f"file{number}", number)]) for number in range(3000)))
    assert len(site.keys(LOG)) == before + 1
    assert contents(site.follower("second").state) == contents(site.leader.state)


def test_snapshots_bound_the_log_and_a_follower_that_missed_them_starts_over(site, monkeypatch):
    monkeypatch.setattr(store, "LOG_BYTES_MIN", 1000)
    monkeypatch.setattr(store, "CHUNK_BYTES", 1000)
    monkeypatch.setattr(store.snapshots, "CHUNK_BYTES", 1000)
    steady, sleeper = site.follower("steady"), site.follower("sleeper")
    first_key, old_view = site.keys(LOG)[0].key, View.read(site.etcd)
    for number in range(12):
        site.commit(AddFiles([file_row(f"file{number}", 200 * number, 200)]))
        site.checkpoint()
        steady.follow(View.read(site.etcd))
    assert first_key not in [item.key for item in site.keys(LOG)]
    chunks = site.keys(SNAPSHOTS)
    assert len(chunks) > 1 and len({item.key.rpartition("/")[0] for item in chunks}) == 1
    with pytest.raises(Unreachable, match="compacted"):
        sleeper.follow(old_view)
    with pytest.raises(Stale, match="trimmed"):
        sleeper.follow(View.read(site.etcd))
    for follower in (steady, site.follower("sleeper"), site.follower("newcomer")):
        assert contents(follower.state) == contents(site.leader.state)
        assert not follower.state.in_doubt


def test_a_record_whose_writer_died_halfway_never_happened(site):
    site.mkdir("before")
    site.leader.append([AddFiles([file_row("torn", 0, 60_000)])])
    site.etcd.transact([], [site.etcd.delete(site.keys(LOG)[-1].key)])
    early, heir = site.follower("early"), site.follower("heir")
    site.elect(heir)
    site.mkdir("after")
    early.follow(View.read(site.etcd))
    assert contents(early.state).keys() == contents(site.follower("late").state).keys() == {"before", "after"}


def test_a_leader_that_does_not_know_it_is_deposed_cannot_write(site):
    site.etcd.transact([], [site.etcd.put(LEADER, b"another")])
    site.term.holds = lambda: not site.term.ending  # Its clock says nothing.
    with pytest.raises(Unreachable, match="no longer active"):
        site.mkdir("late")
    assert contents(site.follower("second").state) == {}


def test_a_leader_adds_nothing_to_a_log_that_has_lost_its_end(site):
    site.mkdir("forgotten")
    site.etcd.transact([], [site.etcd.delete(site.keys(LOG)[-1].key)])
    with pytest.raises(Stale, match="lost the end"):
        site.mkdir("beyond the gap")
    assert not site.term.holds()
    assert contents(site.follower("second").state) == {}


@pytest.mark.parametrize("deleted", [[LEADER], [LEADER, BEAT]])
def test_nobody_takes_over_while_the_leader_may_still_trust_a_key_that_is_gone(site, deleted):
    site.election.resign()
    leader = site.candidate(lease_s=2)
    term = wait_until(leader.campaign)
    with leader._acting:  # It hears nothing more from etcd.
        site.etcd.transact([], [site.etcd.delete(key) for key in deleted])
        wait_until(site.candidate(lease_s=2).campaign)
        assert not term.holds()


def test_after_a_handover_only_the_heir_need_not_wait(site):
    heir, other = site.candidate(name="heir"), site.candidate(name="other")
    site.election.resign("heir")
    wait_until(lambda: other.view.revision and LEADER not in other.view.items)
    assert other.campaign() is None and site.election.campaign() is None
    assert wait_until(heir.campaign).holds()


def test_a_gap_in_the_log_is_damage_and_what_precedes_it_can_be_kept(site):
    for name in ("kept", "lost", "later"):
        site.mkdir(name)
    site.etcd.transact([], [site.etcd.delete(site.keys(LOG)[-2].key)])
    with pytest.raises(Corrupt, match="missing from etcd"):
        site.follower("second")
    assert moving.fetch(site.etcd, SECRET, site.home("second"))
    moving.put_in(site.etcd, SECRET, site.term, site.home("second"), b"keys")
    state = site.follower("third").state
    assert contents(state).keys() == {"kept"} and state.in_doubt


def test_a_value_that_was_tampered_with_is_refused(site):
    site.mkdir("honest")
    last = site.etcd.read(LOG)[0][-1]
    site.etcd.transact([], [site.etcd.put(last.key, last.value[:-1] + bytes([last.value[-1] ^ 1]))])
    with pytest.raises(Corrupt, match="damaged"):
        site.follower("second")


def test_tables_that_know_more_than_etcd_are_set_aside(site):
    site.mkdir("kept")
    site.mkdir("forgotten")
    site.checkpoint()
    site.etcd.transact([], [site.etcd.delete(site.keys(LOG)[-1].key)])  # As when etcd is restored.
    assert contents(site.follower("first").state).keys() == {"kept"}
    assert len(archive.set_aside_states(site.home("first"))) == 1


def test_rotten_tables_are_fetched_anew(site, tmp_path):
    site.commit(AddFiles([file_row("report", 0)]))
    site.checkpoint()
    (tmp_path / "first/metadata/archivos/0/report").write_text("rot")
    state = site.follower("first").state
    assert contents(state) == contents(site.leader.state) and not state.in_doubt


def test_over_its_quota_etcd_refuses_clearly_and_the_same_changes_get_in_later(etcd, tmp_path):
    with ExitStack() as stack:
        small = stack.enter_context(Etcd(tmp_path / "etcd", 1, [f"--quota-backend-bytes={MIB}"]))
        site = Site(small.wait_for_quorum(), tmp_path, stack)
        changes = [AddFiles([file_row("big", 0, 100_000)])]
        with pytest.raises(NoSpace, match="over its quota"):
            while True:  # etcd learns its own size a little late.
                site.etcd.transact([], [site.etcd.put("filler", bytes(client.VALUE_BYTES_MAX))])
        with pytest.raises(NoSpace, match="alarm disarm"):
            site.leader.append(changes)
        assert site.term.holds()

        small.kill(0)
        small.flags = []
        small.start(0)
        for alarm in small.wait_for_quorum().call("maintenance/alarm")["alarms"]:
            small.call("maintenance/alarm", action="DEACTIVATE", **alarm)
        site.leader.append(changes)
        assert contents(site.follower("second").state).keys() == {"big"}
