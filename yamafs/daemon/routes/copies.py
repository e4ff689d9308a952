"""The admin's wishes about copies: how many, where, and when to check or move them."""

from metadata.changes import BlockCopies, SetBlockCopies, SetFileCopies
from metadata.tree import File, lineage, walk
from protocol.errors import Busy, Exists, Invalid, NoSpace, NotEnoughNodes, Unavailable, Unreachable
from protocol.limits import COPIES_MAX
from protocol.messages.admin import AddCopy, RemoveCopy, SetCopies, StartRebalance, StartRepair, StartScrub
from protocol.messages.link import ScrubNow
from protocol.messages.names import Count
from protocol.messages.session import Done
from protocol.text import counted
from yamafs.daemon.copier import Job
from yamafs.daemon.lookup import find, find_file, path_of
from yamafs.daemon.routes.registry import WHEN_FORMATTED, Effect, its_path, route
from yamafs.daemon.routes.writes import check_copies
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System
from yamafs.daemon.tasks import SLICE_ITEMS, Steps


def _numbered(count: int, noun: str) -> str:
    return counted(count, noun) + (f", numbered 0 to {count - 1}" if count > 1 else ", number 0" * count)


def _idle_block(system: System, path: str, block: int) -> File:
    file = find_file(system.state, path)
    if block >= file.block_count:
        raise Invalid(f"{path} has no block {block}: it has {_numbered(file.block_count, 'block')}")
    if system.state.owner(file, block) in system.copier.jobs:
        raise Busy(f"block {block} of {path} is being copied; try again in a moment")
    return file


@route(RemoveCopy, Role.ADMIN, Effect.FREES, its_path, WHEN_FORMATTED)
def remove_copy(system: System, session: Session, request: RemoveCopy) -> Steps[Done]:
    path, block = request.path, request.block
    file = _idle_block(system, path, block)
    copies = file.copies_of(block)
    if request.copy >= len(copies):
        raise Invalid(
            f"block {block} of {path} has no copy {request.copy}: it has {_numbered(len(copies), 'copy')}"
        )
    others = copies[: request.copy] + copies[request.copy + 1 :]
    codes = yield from system.cluster.verify([(copy, file, block) for copy in others])
    if _idle_block(system, path, block) is not file or file.copies_of(block) != copies:
        raise Invalid(f"the copies of block {block} of {path} have just changed; look again with `info`")
    if 0 not in codes:
        raise Invalid(
            f"refused: no other good copy of block {block} of {path} is in reach, so this may be "
            "the last; make another with `cpblock` first"
        )
    for user, number in system.state.users(file, block):
        if (user, number) != (file, block) and user.wanted(number) > len(others):
            raise Invalid(
                f"refused: block {block} of {path} is also block {number} of "
                f"{path_of(system.state, user)}, which wants {counted(user.wanted(number), 'copy')}"
            )
    system.ledger.commit(SetBlockCopies([BlockCopies.of(file, block, others, len(others))]))
    return Done()


@route(AddCopy, Role.ADMIN, Effect.ADDS, its_path)
def add_copy(system: System, session: Session, request: AddCopy) -> Steps[Done]:
    path, block = request.path, request.block
    while True:
        file, target = _idle_block(system, path, block), system.cluster.member(request.node)
        if target.number in dict(file.copies_of(block)):
            raise Exists(f"{target.name} already has a copy of block {block} of {path}")
        if len(file.copies_of(block)) >= COPIES_MAX:
            raise Invalid(f"a block may have {COPIES_MAX} copies")
        if not target.takes_copies:
            raise Unreachable(f"{target.name} is {'draining' if target.live else 'down'}; choose a live node")
        if target.free:
            break
        if not (yield from system.trash.make_room(target)):
            raise NoSpace(f"{target.name} has no free slot; choose another node")
    outcome: list[str] = []

    def finish(failure: str) -> None:
        outcome.append(failure)
        if not failure:
            system.receipts.keep(session, Done())

    owner = system.state.owner(file, block)
    system.copier.send(target, [Job(*owner, target, target.reserve(), pin=(file, block), finish=finish)])
    yield lambda: outcome
    if outcome[0]:
        raise Unavailable(f"block {block} of {path} could not be copied: {outcome[0]}")
    return Done()


@route(SetCopies, Role.WRITER, Effect.ADDS, its_path)
def set_copies(system: System, session: Session, request: SetCopies) -> Steps[Count]:
    state, ledger, cluster = system.state, system.ledger, system.cluster
    check_copies(request.copies)
    top = find(state, request.path)
    nodes = sum(member.total > 0 and not member.draining for member in cluster.members.values())
    if request.copies > nodes:  # A node that has never connected has no slots.
        raise NotEnoughNodes(f"{request.copies} copies need as many DataNodes, and the system has {nodes}")
    files = effort = 0
    for item in walk(top):
        effort += 1
        if (
            isinstance(item, File)
            and item.parent
            and item not in state.damaged_files
            and top in lineage(item)
        ):
            ledger.commit(SetFileCopies(item.parent.index, item.name, request.copies))
            files, effort, block = files + 1, effort + 8, 0
            while item.parent and block < item.block_count:
                cluster.health.assess(item, block)
                block += 1
                if block % SLICE_ITEMS == 0:
                    yield None
            effort += block
        if effort >= SLICE_ITEMS:
            effort = 0
            yield lambda: not ledger.is_backlogged
    cluster.health.alarms += 1
    return Count(files)


@route(StartRepair, Role.ADMIN, Effect.FREES)
def start_repair(system: System, session: Session, request: StartRepair) -> Count:
    system.repair.start_now()
    return Count(system.cluster.health.under_replicated)


@route(StartRebalance, Role.ADMIN, Effect.ADDS)
def start_rebalance(system: System, session: Session, request: StartRebalance) -> Count:
    return Count(system.rebalance.start())


@route(StartScrub, Role.ADMIN, Effect.FREES, None, WHEN_FORMATTED)
def start_scrub(system: System, session: Session, request: StartScrub) -> Steps[Count]:
    cluster, ledger = system.cluster, system.ledger
    members = [cluster.member(request.node)] if request.node else list(cluster.members.values())
    links = [member.link for member in members if member.link and member.is_responsive(ledger.now_s)]
    if not links:
        raise Unreachable(f"{request.node or 'every node'} is down")
    answers: list[Done | None] = []
    for link in links:
        ledger.ask(link, ScrubNow(), answers.append)
    yield lambda: len(answers) == len(links)
    return Count(len(answers) - answers.count(None))
