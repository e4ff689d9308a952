"""Decide what each block in need should get: a healed copy, a new one, or one fewer."""

import logging

from metadata.changes import BlockCopies, SetBlockCopies
from metadata.tree import Copy, File
from protocol.messages.admin import STABLE
from protocol.text import counted
from yamafs.daemon.cluster import Cluster
from yamafs.daemon.copier import STALL_S, Copier, Job
from yamafs.daemon.health import LAST, LOST, SHORT, UNTIDY
from yamafs.daemon.members import CORRUPT, GOOD, MISSING, UNKNOWN, Member
from yamafs.daemon.membership import Membership
from yamafs.daemon.placement import Placer
from yamafs.daemon.tasks import Steps
from yamafs.daemon.trash import Trash

log = logging.getLogger(__name__)

PLANS_PER_TURN = 256
TRIMS_PER_BATCH = 256
REST_S = 0.5
REST_PER_BLOCK_S = 1e-4  # A backlog that cannot move must not keep the loop busy.
LOST_RETRY_MAX_S = 60.0
RESTART_AFTER_S = 2.0


class Repair:
    """Passes over the blocks in need, fewest copies first."""

    def __init__(self, cluster: Cluster, membership: Membership, copier: Copier, trash: Trash) -> None:
        self.planning = False
        self._cluster = cluster
        self._ledger = cluster.ledger
        self._health = cluster.health
        self._membership = membership
        self._copier = copier
        self._trash = trash
        self._starved = 0  # Blocks of this pass that lacked only a free slot, on one of `_full`.
        self._full: set[Member] = set()
        self._trims: list[tuple[File, int, list[Copy], list[Copy]]] = []
        self._trimmed_users = 0
        self._lost_due_s = 0.0
        self._lost_rest_s = REST_S
        cluster.tasks.later(self._run())

    def start_now(self) -> None:
        for member in self._cluster.members.values():
            member.given_up = not member.link
        self._health.alarms += 1

    def _run(self) -> Steps[None]:
        ledger, health = self._ledger, self._health
        alarms, due_s = -1, 0.0

        def has_work() -> bool:
            return (
                any(health.counts) and not ledger.stuck and (health.alarms != alarms or ledger.now_s >= due_s)
            )

        while True:
            yield has_work
            if health.alarms != alarms:
                self._lost_due_s, self._lost_rest_s = min(self._lost_due_s, ledger.now_s + REST_S), REST_S
            alarms, self.planning = health.alarms, True
            examined = yield from self._pass(alarms)
            yield from self._copier.flush()
            yield from self._trim()
            starved, full, self._starved, self._full = self._starved, self._full, 0, set()
            yield from self._trash.make_room_for_repair(full, starved)
            self.planning = False
            due_s = ledger.now_s + REST_S + examined * REST_PER_BLOCK_S

    def _pass(self, alarms: int) -> Steps[int]:
        cluster, ledger = self._cluster, self._ledger
        # While unstable, most absent nodes are only slow to boot. Lost blocks are a long shot: they go last.
        needs = [LAST, SHORT, UNTIDY] if self._membership.phase == STABLE else []
        retry_lost = self._health.counts[LOST] and ledger.now_s >= self._lost_due_s
        started_s, examined = ledger.now_s, 0
        placer, placer_s = Placer(cluster), ledger.now_s
        for need in [*needs, LOST] if retry_lost else needs:
            for file, block in self._health.blocks(need):
                if placer_s != ledger.now_s:
                    placer, placer_s = Placer(cluster), ledger.now_s
                if (file, block) not in self._copier.jobs and (job := self._plan(file, block, placer)):
                    yield from self._copier.submit(job)
                if self._trimmed_users >= TRIMS_PER_BATCH:
                    yield from self._trim()
                if (examined := examined + 1) % PLANS_PER_TURN == 0:
                    yield lambda: not ledger.is_backlogged and not ledger.stuck
                if (
                    self._health.alarms != alarms
                    and need != LAST
                    and ledger.now_s - started_s > RESTART_AFTER_S
                ):
                    return examined  # Something more urgent may have come up.
            yield from self._copier.flush()  # Or a part-filled batch would wait behind less urgent ones.
        if retry_lost:
            self._lost_due_s = ledger.now_s + self._lost_rest_s
            self._lost_rest_s = min(2 * self._lost_rest_s, LOST_RETRY_MAX_S)
        return examined

    def _plan(self, file: File, block: int, placer: Placer) -> Job | None:
        cluster = self._cluster
        copies = [(cluster.members[node], slot) for node, slot in file.copies_of(block)]
        good = [copy for copy in copies if copy[0].condition[copy[1]] == GOOD]
        bad = [copy for copy in copies if copy[0].condition[copy[1]] in (CORRUPT, MISSING)]
        healable = [(m, slot) for m, slot in bad if slot < m.total and not m.slots.held[slot]]
        if not good:
            if not healable:
                return None
            return Job(file, block, *self._ledger.random.choice(healable), in_place=True)

        staying = [copy for copy in good if not copy[0].draining]
        wanted = cluster.state.wanted(file, block)
        if len(staying) >= wanted:
            self._trims.append((file, block, file.copies_of(block), _best(staying, wanted)))
            self._trimmed_users += cluster.state.user_count(file, block)
            return None
        awaited = [
            (m, s) for m, s in copies if m.condition[s] == UNKNOWN and not m.given_up and not m.draining
        ]
        if len(staying) + len(awaited) >= wanted:
            return None

        # Healing in place needs no free slot and no further node, so it comes first unless the disk is ill.
        here = [(member, slot) for member, slot in healable if not member.draining]
        for member, slot in here:
            if not member.is_doubtful(self._ledger.now_s):
                return Job(file, block, member, slot, in_place=True)
        keepers = staying + awaited
        # A node that cannot use its copy's slot any more, as after a truncation, may offer another.
        barred = [copy[0] for copy in copies if copy in healable or copy not in bad]
        for target in placer.choose(1, [member for member, _ in keepers], barred):
            if target.takes_copies:
                spent = [copy for copy in copies if copy not in keepers]
                spent.sort(key=lambda copy: (copy[0] is not target, copy in good))
                replaces = (spent[0][0].number, spent[0][1]) if spent else None
                return Job(file, block, target, target.reserve(), replaces=replaces)
        if here or (healable and len(good) < wanted):
            return Job(file, block, *self._ledger.random.choice(here or healable), in_place=True)
        if len(good) < wanted and cluster.state.trash.slots and not self._trash.is_sole_user(file, block):
            full = set(placer.nodes).difference(barred)
            self._full |= full
            self._starved += bool(full)
        return None

    def _trim(self) -> Steps[None]:
        """Drop surplus copies, once those that stay have been read back from their disks."""
        cluster = self._cluster

        def unchanged(file: File, block: int, copies: list[Copy], kept: list[Copy]) -> bool:
            return (
                file.parent is not None
                and block < file.block_count
                and cluster.state.owner(file, block) not in self._copier.jobs
                and (file.copies_of(block), cluster.state.wanted(file, block)) == (copies, len(kept))
                and set(kept) <= set(cluster.good_copies(file, block))
            )

        trims, self._trims = [trim for trim in self._trims if unchanged(*trim)], []
        self._trimmed_users = 0
        if not trims:
            return
        staying = [(copy, file, block) for file, block, _, kept in trims for copy in kept]
        codes = iter((yield from cluster.verify(staying, STALL_S)))
        rows = {}
        for file, block, copies, kept in trims:
            verdicts = [next(codes) for _ in kept]
            if not any(verdicts) and unchanged(file, block, copies, kept):
                remaining = [copy for copy in copies if copy in kept]
                rows[file, block] = BlockCopies.of(file, block, remaining, file.pinned(block))
        if rows:
            self._ledger.commit(SetBlockCopies(list(rows.values())))
            log.info("dropped the surplus copies of %s", counted(len(rows), "block"))


def _best(copies: list[tuple[Member, int]], count: int) -> list[Copy]:
    """The copies to keep: on different racks if possible, then on the emptiest nodes."""
    left, kept = list(copies), list[tuple[Member, int]]()
    while len(kept) < count:
        racks = [member.rack for member, _ in kept if member.rack]
        kept.append(min(left, key=lambda copy: (racks.count(copy[0].rack), copy[0].fullness())))
        left.remove(kept[-1])
    return [(member.number, slot) for member, slot in kept]
