"""Compare what nodes hold with what the tables say.

A heartbeat's list of changes may be late, so it is only a hint. A copy is judged solely by the
answer to a question that we asked, and only if we have not touched its slot since asking.
"""

import logging
from collections.abc import Callable, Sequence
from functools import partial

from protocol.limits import REPORT_PAGE_SLOTS
from protocol.messages.link import ReportSlots, SlotReport, SlotState
from protocol.text import counted
from yamafs.daemon.cluster import Cluster
from yamafs.daemon.members import CORRUPT, GOOD, MISSING, Member

log = logging.getLogger(__name__)

ASKED_AT_ONCE_MAX = 3  # The answers may all come in one turn of the loop.
SLOW_ANSWER_S = 0.5


def _condition(state: SlotState | None, content: tuple[int, int]) -> int:
    if state is None or (state.size, state.checksum) != content:
        return MISSING
    return CORRUPT if state.corrupt else GOOD


class Reports:
    def __init__(self, cluster: Cluster, on_complete: Callable[[Member], None]) -> None:
        self._cluster = cluster
        self._on_complete = on_complete

    def take_hints(self, member: Member, changes: Sequence[SlotState]) -> None:
        for state in changes:
            if (slot := state.slot) >= len(member.taken):
                continue
            member.unsure[slot] |= state.corrupt
            if owner := member.slots.owner(slot):
                if _condition(state, owner[0].content(owner[1])) != member.condition[slot]:
                    member.ask_about(slot)
                else:
                    member.touch(slot)  # A report that is on its way may be older than this hint.
            elif state.size and not member.reserved[slot] and not member.slots.held[slot]:
                member.ask_about(slot)

    def ask(self) -> None:
        cluster, now_s = self._cluster, self._cluster.ledger.now_s
        due = [
            member for member in cluster.members.values() if member.pages_due and member.asked_at_s is None
        ]
        if not due:
            return
        cluster.send_frees()
        asked = [member.asked_at_s for member in cluster.members.values() if member.asked_at_s is not None]
        places = ASKED_AT_ONCE_MAX - sum(now_s - asked_at_s < SLOW_ANSWER_S for asked_at_s in asked)
        cluster.ledger.random.shuffle(due)
        for member in due[: max(places, 0)]:
            assert member.link
            page = next(iter(member.pages_due))
            del member.pages_due[page]
            member.asked_at_s, first = now_s, page * REPORT_PAGE_SLOTS
            order = ReportSlots(first, REPORT_PAGE_SLOTS)
            cluster.ledger.ask(member.link, order, partial(self._reconcile, member, first))

    def _reconcile(self, member: Member, first: int, report: SlotReport | None) -> None:
        cluster = self._cluster
        touched, member.touched, member.asked_at_s = member.touched, set(), None
        if report is None:
            if member.link:
                cluster.ledger.hang_up(member.link, None)
            return
        end = min(first + REPORT_PAGE_SLOTS, len(member.taken))
        found = {state.slot: state for state in report.slots if first <= state.slot < end}
        bad = surplus = 0
        for slot in member.slots.used.search(1, first, end):
            state, owner = found.pop(slot, None), member.slots.owner(slot)
            if owner and slot not in touched:
                condition = _condition(state, owner[0].content(owner[1]))
                bad += condition not in (GOOD, member.condition[slot])
                if state and condition == MISSING and cluster.state.in_doubt:
                    member.hold(slot)
                cluster.set_condition(member, slot, condition)
        for slot in found:
            if member.reserved[slot]:
                continue
            if not cluster.state.in_doubt:
                surplus += slot not in touched
                cluster.free_on_node(member, slot)
            elif slot in touched:
                member.ask_about(slot)
            else:
                member.hold(slot)
        if bad:
            log.warning("%s has %s", member.name, counted(bad, "missing or corrupt copy"))
        if surplus:
            log.info("freeing %s on %s", counted(surplus, "leftover slot"), member.name)
        if not member.live and not member.pages_due:
            self._on_complete(member)
