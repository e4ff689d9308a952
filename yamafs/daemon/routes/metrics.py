"""Counters and pictures of slots. Both concern the whole system, so a confined token gets neither."""

from protocol.errors import Invalid
from protocol.messages.metrics import CELLS_MAX, CountersPage, GetCounters, MapSlots, NodeCounters, SlotMap
from yamafs.daemon.routes.registry import ALWAYS, ROUTES, Effect, route
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System
from yamafs.daemon.tasks import Steps

NODES_PER_PAGE = 256
SLOTS_PER_TURN = 1 << 20


@route(GetCounters, Role.READER, Effect.LOOKS, None, ALWAYS, for_all=True)
def get_counters(system: System, session: Session, request: GetCounters) -> CountersPage:
    # Until its first heartbeat a node's counters are unknown. Zeros would pass for a restart.
    beats = {
        member.name: member.heartbeat
        for member in system.cluster.members.values()
        if member.link and member.heartbeat.tallies and member.name > request.after
    }
    page = [(name, beats[name]) for name in sorted(beats)[:NODES_PER_PAGE]]
    return CountersPage(
        [system.meters[kind].tally(kind.__name__) for kind in ROUTES if not request.after],
        [
            NodeCounters(name, beat.read_bytes, beat.written_bytes, beat.checksum_failures, len(beat.tallies))
            for name, beat in page
        ],
        [tally for _, beat in page for tally in beat.tallies],
        len(beats) > len(page),
    )


@route(MapSlots, Role.READER, Effect.LOOKS, None, ALWAYS, for_all=True)
def map_slots(system: System, session: Session, request: MapSlots) -> Steps[SlotMap]:
    member, first = system.cluster.member(request.node), request.first
    if not 1 <= request.cells <= CELLS_MAX:
        raise Invalid(f"a map has from 1 to {CELLS_MAX} cells")
    if first and first >= member.total:
        raise Invalid(f"{member.name} has no slot {first}; it has {member.total}")
    end = min(first + (request.count or member.total), member.total)
    cell_slots = max(1, -(-(end - first) // request.cells))
    cells = -(-(end - first) // cell_slots)
    taken, bad = [0] * cells, [0] * cells
    # First fit leaves the far end of a node empty, and a search skips that much faster than a count.
    start, looked_at = first, 0
    while (start := member.taken.find(1, start, end)) >= 0:
        cell = (start - first) // cell_slots
        stop = min(first + (cell + 1) * cell_slots, start + SLOTS_PER_TURN, end)
        taken[cell] += member.taken.count(1, start, stop)
        bad[cell] += member.count_bad(start, stop)
        start, looked_at = stop, looked_at + stop - start
        if looked_at >= SLOTS_PER_TURN:
            looked_at = 0
            yield None
    return SlotMap(first, end - first, cell_slots, taken, bad)
