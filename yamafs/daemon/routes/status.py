"""The system and its nodes at a glance."""

from itertools import islice

from protocol.address import Address
from protocol.messages import admin
from protocol.messages.admin import GetStatus, NodeStatus, Status
from protocol.text import counted
from yamafs.daemon.health import LOST
from yamafs.daemon.members import DISK_RESERVE_BYTES, Member
from yamafs.daemon.routes.registry import ALWAYS, Effect, no_path, route
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System, natural_order

LOST_BLOCKS_SAMPLED = 64


def held_slots(system: System) -> int:
    if not system.state.in_doubt:
        return 0
    return sum((node.held & ~node.used).count() for node in system.state.nodes.values())


@route(GetStatus, Role.READER, Effect.LOOKS, no_path, ALWAYS, for_all=True)
def get_status(system: System, session: Session, request: GetStatus) -> Status:
    state, cluster, membership = system.state, system.cluster, system.membership
    nodes = [_member_status(system, member) for member in cluster.members.values()]
    outsiders = [
        link for name, link in membership.links.items() if link.waiting_reason and not cluster.find(name)
    ]
    if membership.phase == admin.UNFORMATTED:
        nodes, outsiders = [_outsider_status(link, admin.LIVE) for link in outsiders], []
    confined = bool(session.user.trees)
    return Status(
        state=membership.phase,
        files=0 if confined else state.root.files,
        directories=0 if confined else state.root.directories + 1,
        size=0 if confined else state.root.size,
        copies=system.settings.copies,
        total_blocks=sum(node.total_blocks for node in nodes),
        free_blocks=sum(node.free_blocks for node in nodes),
        trash_blocks=system.trash.slots(),
        held_blocks=held_slots(system),
        under_replicated=cluster.health.under_replicated,
        unavailable=cluster.health.counts[LOST],
        repairing=len(system.copier.jobs),
        repaired=system.copier.copied,
        rebalancing=system.rebalance.running,
        nodes=sorted(nodes, key=lambda node: natural_order(node.name)),
        waiting=[_outsider_status(link, admin.WAITING) for link in outsiders],
        warnings=[] if confined else _warnings(system),
        daemons=system.tenure.daemons(state.sequence),
    )


def _warnings(system: System) -> list[str]:
    state = system.state
    warnings = [str(error) for error in (system.ledger.stuck or system.ledger.cramped,) if error]
    warnings += [warning for warning in system.tenure.warnings() if warning not in warnings]
    if system.membership.phase == admin.UNSTABLE:
        warnings.append(str(system.membership.not_ready()))
    if damage := len(state.damage) + len(state.damaged_files):
        warnings.append(f"the metadata is damaged in {counted(damage, 'place')}; `fsck` names them")
    if held := held_slots(system):
        warnings.append(f"data that no table explains is being kept in {counted(held, 'slot')}; see `fsck`")
    lost = islice(system.cluster.health.blocks(LOST), LOST_BLOCKS_SAMPLED)
    if any(state.is_only_in_trash(*user) for user in lost):
        warnings.append("the trash has unavailable blocks, which `fsck` leaves out; `trash empty` drops them")
    return warnings


def _member_status(system: System, member: Member) -> NodeStatus:
    link, beat, note = system.membership.links.get(member.name), member.heartbeat, ""
    if link and link.waiting_reason:
        state, note = admin.WAITING, link.waiting_reason
    elif not member.live:
        state = admin.JOINING if member.link else admin.DOWN
        note = "" if member.slots.record.disk_id else "admitted, but it has never connected"
    elif member.draining:
        state = admin.DRAINING if member.slots.used_count or member.reserved.any() else admin.DRAINED
    else:
        state = admin.LIVE
        if not member.is_responsive(system.ledger.now_s):
            note = "it has gone quiet"
        elif beat.disk_free_bytes < DISK_RESERVE_BYTES:
            note = "its disk is nearly full"
    address = str(Address(member.host or "0.0.0.0", member.port)) if member.port else ""
    bad = member.count_bad()
    where = (address, member.rack, member.worker_port)
    scrub = (beat.scrubbing and member.live, beat.scrub_percent, beat.scrubbed_at_s)
    return NodeStatus(
        member.name,
        state,
        member.total,
        member.free,
        *where,
        beat.disk_free_bytes,
        bad,
        *scrub,
        note,
        beat.disk_used_bytes,
    )


def _outsider_status(link: Session, state: str) -> NodeStatus:
    node = link.registration
    assert node
    where = (str(Address(node.host, node.port)), node.rack, node.worker_port)
    note = link.waiting_reason if node.holds_data or state == admin.WAITING else ""
    total = node.total_slots
    return NodeStatus(node.name, state, total, total, *where, node.disk_free_bytes, 0, False, 0, 0, note)
