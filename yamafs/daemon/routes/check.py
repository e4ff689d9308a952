"""`fsck` and `backup`: the requests that take stock of the whole state, a page at a time."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

from metadata import tables
from metadata.changes import EndDoubt, SetNode
from metadata.facts import FACT_TYPES
from metadata.state import State
from metadata.tree import Copy, Directory, File, Item, lineage, walk
from protocol import paths
from protocol.errors import Corrupt, Invalid
from protocol.limits import MIB
from protocol.messages.admin import Backup, BackupPart, Check, CheckPage, Problem, ReleaseHeld
from protocol.messages.names import Count
from protocol.text import counted, some
from yamafs.daemon.census import blocks_of
from yamafs.daemon.lookup import find, path_of, snapshotted
from yamafs.daemon.members import CORRUPT, GOOD, MISSING, UNKNOWN, Member
from yamafs.daemon.routes.registry import WHEN_FORMATTED, Effect, its_path, route
from yamafs.daemon.routes.status import held_slots
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System, outcome
from yamafs.daemon.tasks import Steps, slices

PROBLEMS_PER_PAGE = 256
BLOCKS_PER_STEP = 256
PAGE_TIME_S = 1.0
REPORTS_WAIT_S = 600.0

_DAMAGED_TABLE = re.compile(rf"the table {tables.FILES}/(\d+)/([^/]+) is damaged: ")


@dataclass
class _Survey:
    """A check in progress. `findings` has the block numbers of the current file, by kind and place."""

    cluster: object
    deep: bool
    silent: set[Member]
    blocks: Iterator[list[tuple[File, int]]]
    problems: list[Problem] = field(default_factory=list)
    file: File | None = None
    findings: dict[tuple[str, str], list[str]] = field(default_factory=lambda: defaultdict(list))
    verdicts: dict[tuple[Copy, int], int] = field(default_factory=dict)  # By shared copy and checksum.
    file_count: int = 0
    block_count: int = 0


def _blocks_of(state: State, top: Item) -> Iterator[tuple[File, int]]:
    """Those of the tree, and then those of its snapshots."""
    for tree in filter(None, [top, *map(state.snapshots_of, snapshotted(state, top))]):
        yield from blocks_of(tree)


@route(Check, Role.ADMIN, Effect.LOOKS, its_path, WHEN_FORMATTED)
def check(system: System, session: Session, request: Check) -> Steps[CheckPage]:
    if not request.resume:
        find(system.state, request.path)
        problems = yield from _check_metadata(system, request.path)
        silent = yield from _fresh_reports(system)
        top = find(system.state, request.path)
        session.cursor = _Survey(
            system.cluster,
            request.deep,
            silent,
            slices(_blocks_of(system.state, top), BLOCKS_PER_STEP),
            problems,
        )
    survey = session.cursor
    if not isinstance(survey, _Survey) or survey.cluster is not system.cluster:
        raise Invalid("this connection has no check to resume")
    deadline_s, more = system.ledger.now_s + PAGE_TIME_S, True
    while more and len(survey.problems) < PROBLEMS_PER_PAGE and system.ledger.now_s < deadline_s:
        if blocks := next(survey.blocks, None):
            yield from _check_blocks(system, survey, blocks)
        else:
            _close_file(system, survey)
            more = False
    page, survey.problems = survey.problems[:PROBLEMS_PER_PAGE], survey.problems[PROBLEMS_PER_PAGE:]
    return CheckPage(page, survey.file_count, survey.block_count, more or bool(survey.problems))


def _fresh_reports(system: System) -> Steps[set[Member]]:
    """Have every node report all its slots. Returns those that are connected and did not."""
    ledger, members = system.ledger, list(system.cluster.members.values())
    for member in members:
        member.ask_all()

    def awaited() -> set[Member]:
        return {member for member in members if member.pages_due or member.asked_at_s is not None}

    deadline_s = ledger.now_s + REPORTS_WAIT_S
    yield lambda: ledger.now_s > deadline_s or not any(m.is_responsive(ledger.now_s) for m in awaited())
    return awaited()


def _check_metadata(system: System, top: str) -> Steps[list[Problem]]:
    """What concerns no one file is reported only by a check of the whole system."""
    problems = [Problem("", "metadata", note) for note in system.state.damage]
    if held := held_slots(system):
        detail = f"data that no table explains is being kept in {counted(held, 'slot')}"
        problems.append(Problem("", "held", f"{detail}; `fsck --release` gives it up"))
    problems += yield from _mend_tables(system)
    return [problem for problem in problems if paths.within(problem.path or "/", top)]


def _mend_tables(system: System) -> Steps[list[Problem]]:
    """Rewrite from memory what has rotted on the disk since it was loaded, and say what that was."""
    if not (findings := (yield from _inspect_tables(system))):
        return []
    owners = [_owner_of_table(system.state, finding) for finding in findings]
    yield from _rewrite_tables(system)
    left = yield from _inspect_tables(system)
    return [
        Problem(path, "table", f"{finding}; {'rewriting did not help' if finding in left else 'rewritten'}")
        for path, finding in zip(owners, findings, strict=True)
    ]


def _inspect_tables(system: System) -> Steps[list[str]]:
    findings = yield from outcome(system.chores.inspect_tables(), "cannot read the tables back")
    known = " ".join(system.state.damaged_files.values())
    return [finding for finding in findings if finding.removeprefix("the ") not in known]


def _owner_of_table(state: State, finding: str) -> str:
    match = _DAMAGED_TABLE.match(finding)
    directory = state.directories.get(int(match[1])) if match else None
    file = directory.children.get(match[2]) if match and directory else None
    return path_of(state, file) if file and lineage(file)[0] is not state.trash else ""


def _rewrite_tables(system: System) -> Steps[None]:
    state = system.state
    state.dirty.facts.update((folder, key) for folder in FACT_TYPES for key in state.facts[folder])
    state.dirty.directories.update((0, *state.free_indexes))
    state.dirty.pad_directories = True
    for top in state.tops:
        for piece in slices(walk(top)):
            for item in piece:
                if item.parent and (isinstance(item, Directory) or item not in state.damaged_files):
                    state.touch(item)
            state.dirty.anything = True
            yield lambda: not system.ledger.is_backlogged
    for node in state.nodes.values():
        node.dirty = True
        # A chore waits for the tables to reach the last change, so there must be one after all this.
        system.ledger.commit(SetNode.of(node.record))


def _check_blocks(system: System, survey: _Survey, blocks: list[tuple[File, int]]) -> Steps[None]:
    members = system.cluster.members
    present = [(file, block) for file, block in blocks if file.parent and 0 <= block < file.block_count]
    copies = [(copy, file, block) for file, block in present for copy in file.copies_of(block)]
    conditions = {copy: members[copy[0]].condition[copy[1]] for copy, _, _ in copies}
    contents = [file.content(block) for _, file, block in copies]
    if survey.deep:
        conditions = yield from _read_back(system, survey, copies)
    else:
        yield None
    for (copy, file, block), content in zip(copies, contents, strict=True):
        if block < file.block_count and file.content(block) != content:
            conditions.pop(copy, None)  # An append has replaced the block, and the slot may be in use again.
    for file, block in blocks:
        if block < 0:
            _close_file(system, survey)
            survey.file, survey.file_count = file, survey.file_count + 1
        elif file.parent and block < file.block_count:
            survey.block_count += 1
            good = 0
            for node, slot in file.copies_of(block):
                condition = conditions.get((node, slot), members[node].condition[slot])
                good += condition == GOOD and members[node] not in survey.silent
                if condition in (CORRUPT, MISSING):
                    kind = "corrupt" if condition == CORRUPT else "missing"
                    survey.findings[kind, f"the copy on {members[node].name} is {kind}"].append(str(block))
            if not good:
                survey.findings["unavailable", "no good copy is in reach"].append(str(block))
            elif good < file.wanted(block):
                survey.findings["under-replicated", "good copies are too few"].append(str(block))


def _read_back(
    system: System, survey: _Survey, copies: list[tuple[Copy, File, int]]
) -> Steps[dict[Copy, int]]:
    """A shared copy is read once, however many of its users the check meets."""
    conditions, unread, shared = {}, {}, {}
    for copy, file, block in copies:
        if system.state.user_count(file, block) > 1:
            shared[copy] = (copy, file.content(block)[1])
        if copy in shared and shared[copy] in survey.verdicts:
            conditions[copy] = survey.verdicts[shared[copy]]
        else:
            unread[copy] = (copy, file, block)
    for copy, code in zip(unread, (yield from system.cluster.verify(list(unread.values()))), strict=True):
        conditions[copy] = {0: GOOD, -1: UNKNOWN, Corrupt.code: CORRUPT}.get(code, MISSING)
        if copy in shared:
            survey.verdicts[shared[copy]] = conditions[copy]
    return conditions


def _close_file(system: System, survey: _Survey) -> None:
    file, survey.file = survey.file, None
    if file and file.parent and (survey.findings or file in system.state.damaged_files):
        path = path_of(system.state, file)
        if damage := system.state.damaged_files.get(file):
            survey.problems.append(Problem(path, "table", damage))
        for (kind, detail), blocks in survey.findings.items():
            which = f"block{'s' * (len(blocks) > 1)} {some(blocks)}"
            survey.problems.append(Problem(path, kind, f"{which}: {detail}"))
    survey.findings.clear()


@route(ReleaseHeld, Role.ADMIN, Effect.FREES, None, WHEN_FORMATTED)
def release_held(system: System, session: Session, request: ReleaseHeld) -> Count:
    if damaged := [path_of(system.state, file) for file in system.state.damaged_files]:
        raise Invalid(f"the tables of {some(damaged)} are damaged; put them back from a backup, or `rm` them")
    system.ledger.commit(EndDoubt())
    return Count(system.cluster.release_held())


@dataclass
class _Download:
    file: IO[bytes]


@route(Backup, Role.ADMIN, Effect.OPENS, None, WHEN_FORMATTED)
def backup(system: System, session: Session, request: Backup) -> Steps[BackupPart]:
    if request.offset == 0:
        yield from _mend_tables(system)  # A backup is a copy of the tables, and would preserve their rot.
        session.cursor = _Download((yield from outcome(system.chores.back_up(), "cannot take the backup")))
    if not isinstance(download := session.cursor, _Download):
        raise Invalid("this connection has no backup to read; start at offset 0")
    reading = system.chores.read_backup(download.file, request.offset, MIB)
    size, data = yield from outcome(reading, "cannot read the backup")
    if request.offset + len(data) >= size:
        session.cursor = None
        download.file.close()
    return BackupPart(size, data)
