"""Make copies node to node, in batches and at a bounded rate: copy, verify, commit, and only then free."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from metadata.changes import BlockCopies, SetBlockCopies
from metadata.sharing import User
from metadata.tree import Copy, File
from protocol.errors import Unavailable
from protocol.limits import KIB, MIB
from protocol.messages.link import Fetch, FetchSlots, Source
from protocol.messages.slots import Outcomes
from protocol.text import counted
from yamafs.daemon.cluster import Cluster, Contacts
from yamafs.daemon.members import CORRUPT, GOOD, MISSING, Member
from yamafs.daemon.tasks import Steps

log = logging.getLogger(__name__)

BATCH_BYTES = 16 * MIB
BATCH_COPIES = 256  # A shared one counts once for each table that its move rewrites.
BATCHES_PER_NODE = 3
COPY_COST_BYTES = 4 * KIB  # What the smallest copy counts as.
STALL_S = 30.0  # A node whose disk hangs still sends heartbeats, and must not hold up the others.


@dataclass(eq=False)
class Job:
    """Put a block in a slot of `target`: a reserved one, or the block's own to heal a bad copy there.

    The new copy takes the place of `replaces`. `file` is the block's owner, and the job is void once
    that has let go of it. The resulting number of copies becomes what the user `pin` wants.
    """

    file: File
    block: int
    target: Member
    slot: int
    in_place: bool = False
    replaces: Copy | None = None
    pin: User | None = None
    finish: Callable[[str], None] = lambda _failure: None
    cancelled: bool = False

    @property
    def is_wanted(self) -> bool:
        return not self.cancelled and self.file.parent is not None and self.block < self.file.block_count


class Copier:
    """A block has at most one job at a time."""

    def __init__(self, cluster: Cluster) -> None:
        self.jobs: dict[tuple[File, int], Job] = {}
        self.copied = 0
        self._cluster = cluster
        self._gathering: dict[Member, list[Job]] = {}
        self._gathered_bytes: dict[Member, int] = {}
        self._gathered_users: Counter[Member] = Counter()
        self._in_flight: dict[Member, int] = {}
        self._awaited_since_s: dict[Member, float] = {}
        self._next_send_s = 0.0
        rate = cluster.settings.repair_rate
        self._batch_bytes = min(BATCH_BYTES, rate // 8) if rate else BATCH_BYTES

    def submit(self, job: Job) -> Steps[None]:
        """Queue a job, waiting if its node or the rate has no room for more."""
        target = job.target
        self.jobs[job.file, job.block] = job
        self._gathering.setdefault(target, []).append(job)
        self._gathered_users[target] += self._cluster.state.user_count(job.file, job.block)
        size = self._gathered_bytes.get(target, 0) + max(job.file.content(job.block)[0], COPY_COST_BYTES)
        self._gathered_bytes[target] = size
        if size >= self._batch_bytes or self._gathered_users[target] >= BATCH_COPIES:
            yield from self._send_when_room(target)

    def cancel(self, file: File, block: int) -> None:
        """The block is about to get other content, so a copy that is on its way must not count."""
        if job := self.jobs.get((file, block)):
            job.cancelled = True

    def flush(self) -> Steps[None]:
        for target in list(self._gathering):
            yield from self._send_when_room(target)

    def _send_when_room(self, target: Member) -> Steps[None]:
        ledger, rate = self._cluster.ledger, self._cluster.settings.repair_rate
        jobs, size = self._gathering.pop(target, []), self._gathered_bytes.pop(target, 0)
        del self._gathered_users[target]
        if rate:
            self._next_send_s = max(self._next_send_s, ledger.now_s - 0.1) + size / rate
        due_s = self._next_send_s
        yield (
            lambda: (
                self._is_stuck(target)
                or (self._in_flight.get(target, 0) < BATCHES_PER_NODE and ledger.now_s >= due_s)
            )
        )
        self.send(target, jobs)

    def _is_stuck(self, target: Member) -> bool:
        now_s = self._cluster.ledger.now_s
        return not target.is_responsive(now_s) or now_s - self._awaited_since_s.get(target, now_s) > STALL_S

    def send(self, target: Member, jobs: list[Job]) -> None:
        cluster = self._cluster
        if (is_stuck := self._is_stuck(target)) and target.is_responsive(cluster.ledger.now_s):
            target.failed_at_s = cluster.ledger.now_s
        stamp, contacts = cluster.new_stamp(), Contacts(cluster)
        sent, fetches, sources = [], [], list[Source]()
        for job in jobs:
            self.jobs[job.file, job.block] = job
            if is_stuck or not self._may_write(job):
                self._end(job, f"{target.name} does not answer" if is_stuck else "it has changed meanwhile")
                continue
            target.unsure[job.slot] = 0
            content = job.file.content(job.block)
            usable = self._sources(job)
            for member, slot in usable:
                sources.append(
                    Source(contacts.position(member), slot, contacts.read_grant(member, slot, *content))
                )
            fetches.append(Fetch(job.slot, *content, len(usable)))
            sent.append(job)
        if sent and target.link:
            self._in_flight[target] = self._in_flight.get(target, 0) + 1
            self._awaited_since_s.setdefault(target, cluster.ledger.now_s)
            order = FetchSlots(stamp, fetches, sources, contacts.nodes)
            cluster.ledger.ask(target.link, order, partial(self._take_outcomes, target, sent))

    def _may_write(self, job: Job) -> bool:
        """A job may have waited. In place, a fresh stamp would overwrite whoever has the slot now."""
        target = job.target
        return job.is_wanted and (
            not job.in_place
            or (
                target.slots.owner(job.slot) == (job.file, job.block)
                and target.condition[job.slot] in (CORRUPT, MISSING)
                and not target.slots.held[job.slot]
            )
        )

    def _sources(self, job: Job) -> list[tuple[Member, int]]:
        """Good copies, then corrupt ones: the fault may have passed, and the bytes are checked."""
        cluster = self._cluster
        copies = [(cluster.members[node], slot) for node, slot in job.file.copies_of(job.block)]
        usable = [
            (m, slot) for m, slot in copies if m is not job.target and m.condition[slot] in (GOOD, CORRUPT)
        ]
        cluster.ledger.random.shuffle(usable)
        return sorted(usable, key=lambda copy: copy[0].condition[copy[1]] != GOOD)

    def _take_outcomes(self, target: Member, jobs: list[Job], answer: Outcomes | None) -> None:
        cluster = self._cluster
        self._in_flight[target] -= 1
        self._awaited_since_s[target] = cluster.ledger.now_s
        if not self._in_flight[target]:
            del self._in_flight[target], self._awaited_since_s[target]
        if answer is None or len(answer.codes) != len(jobs):
            answer = Outcomes([Unavailable.code] * len(jobs), f"{target.name} did not answer")
        if any(answer.codes):
            failures = counted(sum(map(bool, answer.codes)), "copy")
            log.warning("could not make %s on %s: %s", failures, target.name, answer.text)
        rows, done = [], []
        for job, code in zip(jobs, answer.codes, strict=True):
            if code not in (0, Unavailable.code):
                target.failed_at_s = cluster.ledger.now_s
            if code or not job.is_wanted:
                self._end(job, answer.text or "the file is gone")
                continue
            done.append(job)
            if not job.in_place:
                rows.append(self._with_new_copy(job))
            elif target.slots.owner(job.slot) == (job.file, job.block):
                target.touch(job.slot)
                cluster.set_condition(target, job.slot, GOOD)
                if target.unsure[job.slot]:
                    target.ask_about(job.slot)
        if rows:
            cluster.ledger.commit(SetBlockCopies(rows))
        if done:
            log.info("made %s on %s", counted(len(done), "copy"), target.name)
        self.copied += len(done)
        for job in done:
            self._end(job, "")

    def _with_new_copy(self, job: Job) -> BlockCopies:
        """One verified copy displaces at most one other, so the number of good ones cannot fall."""
        file, block, state = job.file, job.block, self._cluster.state
        copies, new = file.copies_of(block), (job.target.number, job.slot)
        good = self._cluster.good_copies(file, block)
        # The other copies may have failed since the job was planned: then a good one is not spare.
        is_spare = len(good if job.replaces in good else copies) >= state.wanted(file, block)
        if job.replaces in copies and (is_spare or job.replaces[0] == new[0]):
            copies[copies.index(job.replaces)] = new
        else:
            copies.append(new)
        if job.pin and job.pin in state.users(file, block):
            return BlockCopies.of(*job.pin, copies, len(copies))
        return BlockCopies.of(file, block, copies, file.pinned(block))

    def _end(self, job: Job, failure: str) -> None:
        del self.jobs[job.file, job.block]
        if failure and not job.in_place:
            self._cluster.unreserve([(job.target.number, job.slot)])
        job.finish(failure)
