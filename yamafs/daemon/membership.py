"""Who may join, who is up, and whether enough of them are for the system to be stable."""

import dataclasses
import logging
import secrets

from metadata.changes import EndDoubt
from metadata.tree import File
from protocol import paths
from protocol.address import Address, is_loopback
from protocol.errors import Busy, InUse, Invalid, LimitExceeded, NotReady, Unreachable
from protocol.limits import CLUSTER_SLOTS_MAX, HEARTBEAT_S, NODES_MAX, SLOTS_MAX
from protocol.messages.admin import STABLE, UNFORMATTED, UNSTABLE
from protocol.messages.link import Admit, Heartbeat, Mark, Pulse, Register, Wait
from protocol.tallies import are_a_nodes
from protocol.text import counted, some
from yamafs.daemon.cluster import Cluster
from yamafs.daemon.health import LOST
from yamafs.daemon.members import CORRUPT, UNKNOWN, Member
from yamafs.daemon.reports import Reports
from yamafs.daemon.sessions import Session
from yamafs.daemon.tasks import SLICE_ITEMS, Steps

log = logging.getLogger(__name__)

MARK_EVERY_S = 0.1
RECONNECT_S = 3.0  # Running nodes find a restarted daemon within this time.
EPOCH_LEAD_MAX_S = 366 * 86_400  # Epochs follow the calendar, and ours must rise above a newcomer's.


def _too_many_slots(name: str) -> LimitExceeded:
    return LimitExceeded(f"{name} claims over {SLOTS_MAX:,} slots, which is the limit for a DataNode")


class Membership:
    """`links` has every connected node by name, member or not."""

    def __init__(self, cluster: Cluster, links: dict[str, Session]) -> None:
        self.links = links
        self.reports = Reports(cluster, self._go_live)
        self.phase = UNSTABLE if cluster.state.cluster_id else UNFORMATTED
        self._cluster = cluster
        self._ledger = cluster.ledger
        self._admitted: dict[Session, Member] = {}
        self._pulsed_s = self._marked_s = self._checked_s = -HEARTBEAT_S
        self._marked = 0
        self._judged: tuple[int, int] | None = None  # The health when the system was last found unstable.
        if self.phase == UNSTABLE:
            cluster.tasks.start(self._await_stability())

    # Coming and going

    def register(self, session: Session, node: Register) -> None:
        paths.check_label(node.name, "node name")
        if node.rack:
            paths.check_label(node.rack, "rack name")
        for identifier in (node.cluster_id, node.disk_id, node.process_id, node.run_id):
            if identifier:
                paths.check_label(identifier, "identifier")
        if session.registration or not node.total_slots or not node.disk_id:
            raise Invalid("a node registers once, with a disk id and at least one slot")
        if node.total_slots > SLOTS_MAX:
            raise _too_many_slots(node.name)
        if node.epoch > max(self._cluster.state.epoch, self._ledger.wall_ns // 10**9 + EPOCH_LEAD_MAX_S):
            raise Invalid(f"{node.name} has an epoch over a year in the future; check the daemon's clock")
        if Address.parse(str(Address(node.host, node.port))).host != node.host:
            raise Invalid(f"the host of {node.name} is no plain name or address")
        if (other := self.links.get(node.name)) and (rival := other.registration):
            if rival.process_id != node.process_id:
                # The same disk may be this node after a power cut, which closes no connection.
                kind = Busy if rival.disk_id == node.disk_id else InUse
                raise kind(f"a DataNode named {node.name} is already connected from {other.peer.host}")
            self._ledger.hang_up(other, None)
            self.disconnect(other)
        if len(self.links) >= NODES_MAX:
            raise LimitExceeded(f"the limit of {NODES_MAX} DataNodes is reached")
        session.registration = node
        self.links[node.name] = session
        log.info("%s connected from %s with %s", node.name, session.peer, counted(node.total_slots, "slot"))

    def consider(self, session: Session) -> None:
        """Admit a connected node, or tell it why not."""
        node = session.registration
        assert node
        member = self._cluster.find(node.name)
        session.waiting_reason = self._objection(node, member)
        if session.waiting_reason:
            log.info("%s waits: %s", node.name, session.waiting_reason)
            self._ledger.send(session, Wait(session.waiting_reason))
        else:
            assert member
            self._admit(session, node, member)

    def is_stranger(self, node: Register) -> bool:
        """Whether the node has served another cluster, or a later state of this one."""
        state = self._cluster.state
        if node.cluster_id != state.cluster_id:
            return bool(node.cluster_id)
        return node.epoch > state.epoch or bool(
            node.run_id and not state.has_seen(node.run_id, node.sequence)
        )

    def _objection(self, node: Register, member: Member | None) -> str:
        name = node.name
        if self.phase == UNFORMATTED:
            if node.holds_data:
                return (
                    f"the daemon has no metadata for the data on {name}: start it with --restore "
                    "BACKUP to get the files back, or run `format` to erase them"
                )
            return "the system is not formatted yet; run `format`"
        if member is None:
            return f"{name} is unknown to this system; admit it with `node add {name}`"
        if not self.is_stranger(node) or member.slots.record.vouched == node.cluster_id:
            return ""
        if node.cluster_id != self._cluster.state.cluster_id:
            return f"{name} belongs to another cluster; `node add {name}` erases it and admits it"
        return (
            f"the daemon's metadata is older than what {name} has seen: start it with --restore and "
            f"the newest backup, or give up the newer files with `node add {name}`"
        )

    def _admit(self, session: Session, node: Register, member: Member) -> None:
        cluster, ledger, state = self._cluster, self._ledger, self._cluster.state
        if self.is_stranger(node):
            ledger.raise_epoch(node.epoch)
        if member.slots.record.disk_id not in ("", node.disk_id):
            log.warning("%s has a new disk", node.name)
        if (slots := self._usable_slots(member, node.total_slots)) < node.total_slots:
            log.warning(
                "%s is used only in part: a cluster has %d slots at most", node.name, CLUSTER_SLOTS_MAX
            )
        cluster.update(member, total_slots=slots, disk_id=node.disk_id, rack=node.rack)
        member.host = node.host
        if Address(node.host, 0).is_wildcard:
            member.host = "" if is_loopback(session.peer.host) else session.peer.host
        member.port, member.worker_port = node.port, node.worker_port
        member.heartbeat = Heartbeat(node.total_slots, node.disk_free_bytes)
        member.link, member.ever_linked, member.given_up = session, True, False
        member.unsure = member.reserved.copy()
        member.ask_all()
        self._admitted[session] = member
        self._send_admit(session, member, replaces=node.cluster_id)
        session.registration = dataclasses.replace(
            node, cluster_id=state.cluster_id, epoch=state.epoch, run_id="", holds_data=False
        )

    def _usable_slots(self, member: Member, offered: int) -> int:
        others = sum(len(other.taken) for other in self._cluster.members.values() if other is not member)
        return min(offered, max(len(member.taken), CLUSTER_SLOTS_MAX - others))

    def _send_admit(self, session: Session, member: Member, replaces: str) -> None:
        state, now_ms = self._cluster.state, int(self._ledger.now_s * 1000)
        history = (state.epoch, state.run_id, state.sequence)
        self._ledger.send(session, Admit(state.cluster_id, replaces, *history, member.grant_key, now_ms))

    def void_grants(self, member: Member) -> None:
        """Every ticket and grant for this node stops working. Clients with a good token ask for new ones."""
        member.grant_key = secrets.token_bytes(32)
        if member.link and member.link.open:  # A node that is being expelled must not learn the new key.
            self._send_admit(member.link, member, replaces=self._cluster.state.cluster_id)

    def _go_live(self, member: Member) -> None:
        cluster = self._cluster
        member.live = True
        cluster.update(member, vouched="")
        cluster.health.alarms += 1
        log.info("%s is live", member.name)
        members = cluster.members.values()
        only_restored = cluster.state.restored and not cluster.state.damage
        if only_restored and all(other.live and not other.slots.held.any() for other in members):
            self._ledger.commit(EndDoubt())  # The backup knew of everything that the nodes hold.

    def disconnect(self, session: Session) -> None:
        if session.registration and self.links.get(session.registration.name) is session:
            del self.links[session.registration.name]
            log.warning("%s is down", session.registration.name)
        self.dismiss(session)

    def dismiss(self, session: Session) -> None:
        """Stop counting on a node."""
        if member := self._admitted.pop(session, None):
            member.link, member.live, member.down_since_s = None, False, self._ledger.now_s
            member.condition = bytearray(len(member.condition))
            member.pages_due.clear()
        orders, session.orders = session.orders, {}
        for order in orders.values():
            order.then(None)
        if member:
            self._cluster.tasks.start(self._cluster.health.reassess(member))

    def take_heartbeat(self, session: Session, heartbeat: Heartbeat) -> None:
        assert session.registration
        if heartbeat.total_slots > SLOTS_MAX:
            self._ledger.hang_up(session, _too_many_slots(session.registration.name))
            return
        if heartbeat.total_slots > session.registration.total_slots:
            session.registration = dataclasses.replace(
                session.registration, total_slots=heartbeat.total_slots
            )
        if member := self._admitted.get(session):
            tallies = heartbeat.tallies if are_a_nodes(heartbeat.tallies) else ()
            member.heartbeat = dataclasses.replace(heartbeat, changes=(), tallies=tallies)
            offered = heartbeat.total_slots
            if offered > member.total and (slots := self._usable_slots(member, offered)) > member.total:
                log.info("%s grew to %s", member.name, counted(slots, "slot"))
                self._cluster.update(member, total_slots=slots)
                self._cluster.health.alarms += 1
            self.reports.take_hints(member, heartbeat.changes)

    def tick(self) -> None:
        ledger, state = self._ledger, self._cluster.state
        now_s = ledger.now_s
        self.reports.ask()
        if state.sequence != self._marked and now_s - self._marked_s >= MARK_EVERY_S:
            self.mark()
        if now_s - self._pulsed_s >= HEARTBEAT_S:
            self._pulsed_s = now_s
            for session in self.links.values():
                if not session.unanswered:  # A pulse must not overtake the answer to Register.
                    ledger.send_now(session, Pulse(int(now_s * 1000)))
        if now_s - self._checked_s >= MARK_EVERY_S:
            self._checked_s = now_s
            self._check_timeouts(now_s)

    def mark(self) -> None:
        state = self._cluster.state
        self._marked, self._marked_s = state.sequence, self._ledger.now_s
        for session in self._admitted:
            self._ledger.send(session, Mark(state.epoch, state.run_id, state.sequence))

    def _check_timeouts(self, now_s: float) -> None:
        settings = self._cluster.settings
        for name, session in self.links.items():
            overdue = any(order.deadline_s < now_s for order in session.orders.values())
            if overdue or now_s - session.heard_s > settings.node_timeout:
                log.warning("%s %s", name, "left an order unanswered" if overdue else "went silent")
                self._ledger.hang_up(session, Unreachable("timed out"))
        for member in self._cluster.members.values():
            if (
                not member.link
                and not member.given_up
                and now_s - member.down_since_s >= settings.repair_delay
            ):
                member.given_up = True
                self._cluster.health.alarms += 1

    # The three states

    def expects_nodes(self) -> bool:
        """Whether more nodes are about to be live."""
        just_started = self._ledger.now_s - self._ledger.started_s < RECONNECT_S
        return any(
            member.is_responsive(self._ledger.now_s) or (just_started and not member.ever_linked)
            for member in self._cluster.members.values()
            if not member.live
        )

    def may_soon_be_stable(self) -> bool:
        """Whether nodes are still joining, or what they have reported is yet to be gone over."""
        health = self._cluster.health
        return self._judged != (health.alarms, health.counts[LOST]) or self.expects_nodes()

    def not_ready(self) -> NotReady:
        if self.phase == UNFORMATTED:
            connected = counted(len(self.links), "DataNode")
            return NotReady(f"the system is unformatted, with {connected} connected; run `format` first")
        members = self._cluster.members.values()
        if awaited := [member.name for member in members if not member.live and member.slots.used_count]:
            return NotReady(f"the system is unstable: it waits for {some(awaited)}; start the missing nodes")
        return NotReady(
            "the system is unstable: no node has some files' blocks; `fsck` names the files to `rm`"
        )

    def _await_stability(self) -> Steps[None]:
        cluster = self._cluster

        def situation() -> tuple[int, int, int]:
            return cluster.health.alarms, cluster.health.counts[LOST], cluster.state.sequence

        while True:
            before = situation()
            for number, (file, block) in enumerate(cluster.health.blocks(LOST), 1):
                if self._holds_up_start(file, block):
                    break
                if number % SLICE_ITEMS == 0:
                    yield None
            else:
                self.phase = STABLE
                cluster.health.alarms += 1
                log.info("the system is stable")
                return
            self._judged = before[:2]
            yield lambda: situation() != before  # noqa: B023 - asked only before the next round

    def _holds_up_start(self, file: File, block: int) -> bool:
        """A corrupt copy is online, for what it is worth; but a node that is away may have a better one."""
        conditions = {self._cluster.members[node].condition[slot] for node, slot in file.copies_of(block)}
        is_away = UNKNOWN in conditions or CORRUPT not in conditions
        return is_away and not self._cluster.state.is_only_in_trash(file, block)
