"""Move copies from fuller nodes to emptier ones, when repair has nothing more urgent."""

import logging
from collections import Counter
from functools import partial

from metadata.tree import File
from protocol.text import counted
from yamafs.daemon.cluster import Cluster
from yamafs.daemon.copier import Copier, Job
from yamafs.daemon.members import Member
from yamafs.daemon.repair import PLANS_PER_TURN, Repair
from yamafs.daemon.tasks import Steps

log = logging.getLogger(__name__)


class Rebalance:
    def __init__(self, cluster: Cluster, copier: Copier, repair: Repair) -> None:
        self.running = False
        self._cluster = cluster
        self._copier = copier
        self._repair = repair
        self._leaving: Counter[Member] = Counter()
        self._moved = 0

    def _nodes(self) -> list[Member]:
        return [member for member in self._cluster.members.values() if member.takes_copies]

    def start(self) -> int:
        """Return roughly how many copies will move."""
        nodes = self._nodes()
        share = sum(node.total - node.free for node in nodes) / max(sum(node.total for node in nodes), 1)
        if not self.running:
            self.running = True
            self._cluster.tasks.later(self._run())
        return sum(max(0, int(node.total - node.free - share * node.total)) for node in nodes)

    def _run(self) -> Steps[None]:
        self._moved, before = 0, -1
        while self._moved != before:
            before = self._moved
            yield from self._round()
            yield from self._copier.flush()
            yield lambda: not self._leaving.total()
        self.running = False
        log.info("rebalance moved %s", counted(self._moved, "copy"))

    def _round(self) -> Steps[None]:
        """Offer each node's copies, last slots first, always from whichever node is fullest now."""
        ledger = self._cluster.ledger
        cursors = {node: node.slots.used.copy().search(1, right=True) for node in self._nodes()}
        examined = 0
        while cursors:
            source = max(cursors, key=lambda node: node.fullness(-0.5 - self._leaving[node]))
            targets = self._targets(source)
            if not targets or (slot := next(cursors[source], None)) is None:
                del cursors[source]
                continue
            owner = source.slots.owner(slot)
            if owner and (job := self._plan(source, slot, *owner, targets)):
                self._leaving[source] += 1
                yield from self._copier.submit(job)
            if (examined := examined + 1) % PLANS_PER_TURN == 0:
                yield lambda: not (self._repair.planning or ledger.is_backlogged or ledger.stuck)

    def _targets(self, source: Member) -> list[Member]:
        """The nodes that would still be the emptier of the two after a move, emptiest first."""
        now_s = self._cluster.ledger.now_s
        level = source.fullness(-0.5 - self._leaving[source]) if source.takes_copies else 0
        nodes = [node for node in self._nodes() if node.free and not node.is_doubtful(now_s)]
        return sorted((node for node in nodes if node.fullness() < level), key=Member.fullness)

    def _plan(self, source: Member, slot: int, file: File, block: int, targets: list[Member]) -> Job | None:
        cluster = self._cluster
        copies = file.copies_of(block)
        if (file, block) in self._copier.jobs or not len(cluster.good_copies(file, block)) == len(
            copies
        ) == cluster.state.wanted(file, block):
            return None
        others = [cluster.members[node] for node, _ in copies if node != source.number]
        racks = [member.rack for member in others if member.rack]
        for target in targets:
            if target not in (source, *others) and racks.count(target.rack) <= racks.count(source.rack):
                replaces, finish = (source.number, slot), partial(self._finish, source)
                return Job(file, block, target, target.reserve(), replaces=replaces, finish=finish)
        return None

    def _finish(self, source: Member, failure: str) -> None:
        self._leaving[source] -= 1
        self._moved += not failure
