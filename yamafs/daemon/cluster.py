"""The members and their slots, kept in step with the state. `format` replaces it with a new one."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

from metadata.changes import SetNode
from metadata.facts import NodeRecord
from metadata.sharing import User
from metadata.state import Watcher
from metadata.tree import Copy, File
from protocol import grants
from protocol.errors import NotFound
from protocol.limits import REPORT_PAGE_SLOTS
from protocol.messages.link import FreeSlots, VerifySlots
from protocol.messages.slots import Outcomes, SlotRead
from protocol.messages.transfer import NodeContact
from protocol.reading import batches
from protocol.settings import Settings
from protocol.text import some
from yamafs.daemon.digests import Digests
from yamafs.daemon.health import FINE, Health
from yamafs.daemon.ledger import Ledger
from yamafs.daemon.members import CORRUPT, GOOD, UNKNOWN, Member
from yamafs.daemon.tasks import Steps, Tasks, slices

VERIFY_BATCH_BYTES = 64 << 20


class Cluster(Watcher):
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self.ledger = ledger
        self.state = ledger.state
        self.settings = settings
        self.tasks = Tasks()
        self.members = {number: Member(slots, ledger.now_s) for number, slots in self.state.nodes.items()}
        self.health = Health(self.state, self.members)
        self.digests = Digests(self.state)
        self._freeing: dict[Member, None] = {}
        self._holding = self.state.in_doubt
        self.state.watcher = self

    def find(self, name: str) -> Member | None:
        return next((member for member in self.members.values() if member.name == name), None)

    def member(self, name: str) -> Member:
        if member := self.find(name):
            return member
        known = some([member.name for member in self.members.values()])
        raise NotFound(f"{name[:80]} is no node of this system; its nodes are {known}")

    def enrol(self, name: str, **values: Any) -> Member:
        number = next(number for number in range(1, len(self.members) + 2) if number not in self.members)
        self.ledger.commit(SetNode.of(NodeRecord(name, number, **values)))
        member = self.members[number] = Member(self.state.nodes[number], self.ledger.now_s)
        return member

    def update(self, member: Member, **values: Any) -> None:
        record = dataclasses.replace(member.slots.record, **values)
        if record != member.slots.record:
            self.ledger.commit(SetNode.of(record))
            member.resize()

    # Slots

    def new_stamp(self) -> int:
        """Frees that are due get their stamps first, so that a slot's next owner outranks them."""
        self.send_frees()
        return self.ledger.next_stamp()

    def free_on_node(self, member: Member, slot: int) -> None:
        if member.link:  # Otherwise its next report shows what is left over.
            member.to_free.append(slot)
            self._freeing[member] = None

    def send_frees(self) -> None:
        while self._freeing:
            member = self._freeing.popitem()[0]
            slots, member.to_free = member.to_free, []
            if member.link:
                stamp = self.ledger.next_stamp()
                for page in slices(slots, REPORT_PAGE_SLOTS):
                    self.ledger.send(member.link, FreeSlots(stamp, page))

    def unreserve(self, copies: Iterable[Copy]) -> None:
        for node, slot in copies:
            member = self.members[node]
            member.vacate(slot)
            member.touch(slot)
            self.free_on_node(member, slot)

    def block_changed(self, file: File, block: int) -> None:
        if file.coding:
            self.digests.note(file, block)
        for node, slot in file.copies_of(block):
            member = self.members[node]
            if member.reserved[slot]:  # The node has confirmed this copy.
                member.reserved[slot] = 0
                member.touch(slot)
                if member.link and not member.unsure[slot]:
                    member.condition[slot] = GOOD
                else:
                    member.ask_about(slot)
        self.health.assess(file, block)

    def user_joined(self, file: File, block: int) -> None:
        file.lost_blocks += self.health.is_lost(file, block)
        self.health.assess(file, block)

    def user_left(self, file: File, owner: User) -> None:
        file.lost_blocks -= self.health.is_lost(*owner)
        self.health.assess(*owner)

    def shared_block_changing(self, file: File, block: int) -> None:
        self.health.mark_shared(file, block, FINE)

    def slot_freed(self, node: int, slot: int, file: File) -> None:
        member = self.members[node]
        self.health.forget(member, slot, file)
        if file.coding:
            self.digests.forget((node, slot))
        was_ours = member.condition[slot] in (GOOD, CORRUPT)
        member.condition[slot] = UNKNOWN
        member.touch(slot)
        if member.slots.held[slot]:
            return
        member.vacate(slot)
        if was_ours or not self.state.in_doubt:
            self.free_on_node(member, slot)
        else:
            member.ask_about(slot)

    def set_condition(self, member: Member, slot: int, condition: int) -> None:
        if member.condition[slot] != condition and (owner := member.slots.owner(slot)):
            member.condition[slot] = condition
            self.health.assess(*owner)
            self.health.alarms += condition != GOOD

    def release_held(self) -> int:
        """Once the tables are no longer in doubt. Fresh reports then free what is left over."""
        self._holding = False
        self.state.dirty.anything = True
        return sum(member.release_held() for member in self.members.values())

    def tick(self) -> None:
        if self._holding and not self.state.in_doubt:  # The last damaged file was removed or replaced.
            self.release_held()
        self.send_frees()

    def good_copies(self, file: File, block: int) -> list[Copy]:
        return [copy for copy in file.copies_of(block) if self.members[copy[0]].condition[copy[1]] == GOOD]

    def verify(
        self, copies: Sequence[tuple[Copy, File, int]], patience_s: float = math.inf
    ) -> Steps[list[int]]:
        """Have the nodes read these copies. For each: 0 if good, an error code if bad, -1 if unanswered."""
        codes = [-1] * len(copies)
        by_node: dict[int, list[tuple[int, SlotRead]]] = {}
        for position, ((node, slot), file, block) in enumerate(copies):
            by_node.setdefault(node, []).append((position, SlotRead(slot, *file.content(block))))
        pending: list[Member] = []
        for node, reads in by_node.items():
            member = self.members[node]
            for batch in batches(reads, lambda item: item[1].size, VERIFY_BATCH_BYTES):

                def note(
                    answer: Outcomes | None,
                    member: Member = member,
                    batch: list[tuple[int, SlotRead]] = batch,
                ) -> None:
                    pending.remove(member)
                    for (position, read), code in zip(batch, answer.codes if answer else (), strict=False):
                        codes[position] = code
                        if code:
                            member.ask_about(read.slot)

                if member.link:
                    pending.append(member)
                    self.ledger.ask(member.link, VerifySlots([read for _, read in batch]), note)
        ledger, deadline_s = self.ledger, self.ledger.now_s + patience_s
        yield lambda: ledger.now_s > deadline_s or not any(m.is_responsive(ledger.now_s) for m in pending)
        return list(codes)


class Contacts:
    """The nodes that one message mentions, and grants for them. Without a user, they are for a node."""

    def __init__(self, cluster: Cluster, user: str = "") -> None:
        self._user_id = grants.user_id(user)
        self.nodes: list[NodeContact] = []
        self._positions: dict[int, int] = {}
        self._cluster = cluster
        self._expires_ms = int((cluster.ledger.now_s + cluster.settings.grant_lifetime) * 1000)

    def position(self, member: Member) -> int:
        if member.number not in self._positions:
            self._positions[member.number] = len(self.nodes)
            ticket = grants.sign_ticket(member.grant_key, self._user_id, self._expires_ms)
            self.nodes.append(
                NodeContact(member.name, member.host, member.port, ticket, member.worker_port, member.rack)
            )
        return self._positions[member.number]

    def read_grant(self, member: Member, slot: int, size: int, checksum: int) -> bytes:
        subject = grants.reading(slot, size, checksum)
        return grants.sign(member.grant_key, subject, self._cluster.ledger.last_stamp, self._expires_ms)

    def write_grant(self, member: Member, slot: int, stamp: int, onward: Member | None) -> bytes:
        subject = grants.writing(slot, self.nodes[self.position(onward)] if onward else None)
        return grants.sign(member.grant_key, subject, stamp, self._expires_ms)
