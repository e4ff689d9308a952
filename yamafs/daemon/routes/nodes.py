"""Formatting, and a node's life in the system: registering, being admitted, drained and forgotten."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from metadata.changes import BlockCopies, DropFact, DropNode, SetBlockCopies
from metadata.facts import Invite, NodeCredential
from metadata.state import State
from metadata.tree import File, lineage
from protocol import paths
from protocol.errors import (
    Busy,
    Exists,
    LimitExceeded,
    NoSpace,
    NotEmpty,
    NotEnoughNodes,
    Unavailable,
)
from protocol.limits import NODES_MAX
from protocol.messages.admin import AddNode, DrainNode, Format, RemoveNode
from protocol.messages.link import Register
from protocol.messages.session import Done
from protocol.reading import batches
from protocol.text import counted, some
from yamafs.daemon.lookup import path_of
from yamafs.daemon.members import Member
from yamafs.daemon.routes.access import revoke_node
from yamafs.daemon.routes.registry import ALWAYS, WHEN_FORMATTED, Effect, route
from yamafs.daemon.routes.status import held_slots
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System, outcome
from yamafs.daemon.tasks import SLICE_ITEMS, Steps, slices

log = logging.getLogger(__name__)

JOIN_WAIT_S = 10.0


@route(Register, Role.NODE, Effect.OPENS, None, ALWAYS, for_all=True)
def register(system: System, session: Session, request: Register) -> Done:
    """The core has the node considered once this answer is on its way."""
    system.membership.register(session, request)
    return Done()


def _joined(system: System, members: list[Member]) -> Steps[None]:
    deadline_s = system.ledger.now_s + JOIN_WAIT_S
    yield (
        lambda: all(member.live or not member.link for member in members) or system.ledger.now_s > deadline_s
    )


@route(Format, Role.ADMIN, Effect.FREES, None, ALWAYS)
def format_system(system: System, session: Session, request: Format) -> Steps[Done]:
    links, copies = system.membership.links, system.settings.copies
    if len(links) < copies:
        raise NotEnoughNodes(
            f"format needs {counted(copies, 'DataNode')}, one for each copy, and the system has "
            f"{len(links)} connected; start more with yamafs-datanode"
        )
    if not request.force and (losses := list(_lost_by_format(system))):
        raise NotEmpty(f"format would erase {', and '.join(losses)}")
    system.format()
    system.receipts.keep(session, Done())
    log.info("formatted on %s", ", ".join(links))
    return _after_format(system)


def _lost_by_format(system: System) -> Iterator[str]:
    state, links = system.state, system.membership.links
    if files := state.file_count:
        yield counted(files, "file")
    if holders := [
        name for name, link in links.items() if link.registration and link.registration.holds_data
    ]:
        yield f"the files of an earlier system on {some(sorted(holders))}"
    if held := held_slots(system):
        yield f"the data that is held in {counted(held, 'slot')}"
    elif state.in_doubt and not files:  # Slots are held only once their node has reported.
        yield "any data that the damaged or restored metadata does not explain"
    if folders := system.chores.precious_states:
        yield f"the earlier state that is set aside in {some(folders)}"


def _after_format(system: System) -> Steps[Done]:
    yield from outcome(system.chores.discard_set_aside(), "formatted, but the earlier state was not deleted")
    yield from _joined(system, list(system.cluster.members.values()))
    return Done()


@route(AddNode, Role.ADMIN, Effect.ADDS, None, WHEN_FORMATTED)
def add_node(system: System, session: Session, request: AddNode) -> Steps[Done]:
    cluster, name = system.cluster, paths.check_label(request.name, "node name")
    member, link = cluster.find(name), system.membership.links.get(name)
    waiting = link.registration if link and link.waiting_reason else None
    if member and not waiting and not member.draining:
        raise Exists(f"{name} is already a member")
    if member is None and len(cluster.members) >= NODES_MAX:
        raise LimitExceeded(f"the limit of {NODES_MAX} DataNodes is reached")
    stranger = waiting and system.membership.is_stranger(waiting)
    if waiting and stranger and waiting.holds_data and not request.force:
        raise NotEmpty(f"{name} holds data that this system does not know, and admitting it would erase that")
    member = member or cluster.enrol(name)
    was_draining = member.draining
    cluster.update(member, draining=False, vouched=waiting.cluster_id if waiting and stranger else "")
    system.receipts.keep(session, Done())
    if link and waiting:
        system.membership.consider(link)
    if was_draining:
        yield from cluster.health.reassess(member)
    yield from _joined(system, [member])
    return Done()


@dataclass
class _Load:
    """The blocks that need new copies if some nodes leave, and how many of them each other node has."""

    blocks: int = 0
    copies: int = 0
    held_by: Counter[int] = field(default_factory=Counter)
    most_copies: int = 0
    most_copied: File | None = None


def _measure_load(state: State, leaving: dict[int, Member]) -> Steps[_Load]:
    load = _Load()
    for number, member in leaving.items():
        for piece in slices(member.slots.used.copy().search(1)):
            for file, block in filter(None, map(member.slots.owner, piece)):
                nodes, wanted = {node for node, _ in file.copies_of(block)}, state.wanted(file, block)
                staying = nodes - leaving.keys()
                if number == min(nodes - staying) and wanted > len(staying):  # Each block counts once.
                    load.blocks += 1
                    load.copies += wanted - len(staying)
                    load.held_by.update(staying)
                    if wanted > load.most_copies:
                        keenest = max(state.users(file, block), key=lambda user: user[0].wanted(user[1]))
                        load.most_copies, load.most_copied = wanted, keenest[0]
            yield None
    return load


def _way_to_fewer(state: State, file: File) -> str:
    """`setrep` reaches neither a snapshot nor the trash."""
    if (top := lineage(file)[0]) is state.shelf:
        return "remove that snapshot with `snapshot rm --purge`"
    return "run `trash empty`" if top is state.trash else "keep fewer copies with `setrep`"


@route(DrainNode, Role.ADMIN, Effect.ADDS)
def drain_node(system: System, session: Session, request: DrainNode) -> Steps[Done]:
    cluster = system.cluster
    member = cluster.member(request.name)
    leaving = {m.number: m for m in cluster.members.values() if m.draining or m is member}
    load = yield from _measure_load(system.state, leaving)
    # From here on there is no yield, so of two drains asked for at once the second sees the first.
    member = cluster.member(request.name)
    others = [other for other in cluster.members.values() if other is not member and other.takes_copies]
    would_leave = f"draining {member.name} would leave {counted(len(others), 'live node')}"
    if len(others) < (copies := system.settings.copies):
        raise NotEnoughNodes(f"{would_leave} for {counted(copies, 'copy')}; add a node first")
    if load.most_copied and load.most_copied.parent and len(others) < load.most_copies:
        raise NotEnoughNodes(
            f"{would_leave} for the {load.most_copies} copies of {path_of(system.state, load.most_copied)}; "
            f"add a node, or {_way_to_fewer(system.state, load.most_copied)}"
        )
    # A node takes no second copy of a block. Its reserved slots may be those of a drain under way.
    room = sum(min(m.free + m.reserved.count(), load.blocks - load.held_by[m.number]) for m in others)
    if load.copies > room:
        raise NoSpace(
            f"{counted(load.copies, 'copy')} would have to move, and the other nodes have "
            f"{counted(room, 'free slot')} for them; empty the trash, remove files or add a node"
        )
    cluster.update(member, draining=True)
    system.receipts.keep(session, Done())
    yield from cluster.health.reassess(member)
    return Done()


@route(RemoveNode, Role.ADMIN, Effect.FREES, None, ALWAYS)
def remove_node(system: System, session: Session, request: RemoveNode) -> Steps[Done]:
    cluster = system.cluster
    if not cluster.find(request.name) and _has_access(system, request.name):
        _end_access(system, request.name)
        return Done()
    member = cluster.member(request.name)

    def users(slot: int) -> int:
        return system.state.user_count(*owner) if (owner := member.slots.owner(slot)) else 1

    for dropping in (False, True):  # First make sure of every block, so that a refusal changes nothing.
        for piece in batches(member.slots.used.copy().search(1), users, SLICE_ITEMS):
            _check_removable(system, member)
            owners = [owner for slot in piece if (owner := member.slots.owner(slot))]
            rows = [_without(system, member, *owner) for owner in owners]
            if dropping and rows:
                system.ledger.commit(SetBlockCopies(rows))
            yield lambda: not system.ledger.is_backlogged
    _check_removable(system, member)
    if member.slots.used_count:
        raise Busy(f"{member.name} has just been given copies; try again")
    if link := member.link:
        system.membership.dismiss(link)
    system.ledger.commit(DropNode(member.number))
    del cluster.members[member.number]
    cluster.health.alarms += 1
    _end_access(system, member.name)
    if link and link.open:
        system.membership.consider(link)
    return Done()


def _has_access(system: System, name: str) -> bool:
    """A credential from before a `--clean` is in no table, and shows only on its node's link."""
    link = system.membership.links.get(name)
    listed = name in system.state.facts_of(Invite) or name in system.state.facts_of(NodeCredential)
    return listed or bool(link and link.user.name)


def _end_access(system: System, name: str) -> None:
    if name in system.state.facts_of(Invite):
        system.ledger.commit(DropFact(Invite.folder, name))
    revoke_node(system, name)


def _check_removable(system: System, member: Member) -> None:
    if system.cluster.member(member.name) is not member or member.reserved.any():
        raise Busy(f"an upload or a repair is writing to {member.name}; try again when it has ended")
    if member.link and member.slots.used_count:
        copies = counted(member.slots.used_count, "copy")
        hint = (
            "wait until `nodes` shows it drained"
            if member.draining
            else f"run `node drain {member.name}` first"
        )
        raise NotEmpty(f"{member.name} still holds {copies}; {hint}")


def _without(system: System, member: Member, file: File, block: int) -> BlockCopies:
    if not system.cluster.good_copies(file, block):
        raise Unavailable(
            f"{member.name} may hold the last copy of a block of {path_of(system.state, file)}; bring its "
            "nodes back, or give up the files that `fsck` names with `rm --purge` or "
            "`snapshot rm`, and `trash empty`"
        )
    copies = [copy for copy in file.copies_of(block) if copy[0] != member.number]
    return BlockCopies.of(file, block, copies, file.pinned(block))
