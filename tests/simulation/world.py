"""A formatted cluster in one process, with its invariants checked as it runs."""

import random
from collections import Counter
from contextlib import suppress

from xxhash import xxh3_64_intdigest as checksum_of

from protocol.errors import Exists
from protocol.limits import REPORT_PAGE_SLOTS
from protocol.messages import admin
from protocol.settings import Settings
from tests.simulation.client import Client
from tests.simulation.clock import Clock
from tests.simulation.daemon import Daemon
from tests.simulation.invariants import Invariants
from tests.simulation.losses import Losses
from tests.simulation.network import Network
from tests.simulation.node import DataNode
from yamafs.daemon.tasks import SLICE_ITEMS

SETTINGS = {"node_timeout": 3.0, "repair_delay": 1.0, "upload_lease": 3.0}


class World:
    """`slots` has each node's size. The last `spares` nodes connect only after the format.

    A commit of more than `commit_slice` blocks goes through drafts.
    """

    def __init__(
        self, seed=0, slots=(32, 32, 32), *, racks=("",), spares=0, commit_slice=SLICE_ITEMS, **settings
    ):
        self.commit_slice = commit_slice
        self.rng = random.Random(seed)
        self.settings = Settings(**SETTINGS | settings)
        self.clock = Clock()
        self.network = Network(self.clock, self.rng)
        self.trace, self.counts = [], Counter()
        self.contents, self.born_s = {}, {}
        self.losses, self.invariants = Losses(self), Invariants(self)
        self.daemon = Daemon(self)
        self.daemon.watchers.append(self.invariants.check_turn)
        nodes = [DataNode(self, f"n{n + 1}", size, racks[n % len(racks)]) for n, size in enumerate(slots)]
        self.nodes = {node.name: node for node in nodes}
        self.machines = [self.daemon, *nodes]
        self.client = Client(self, "client")
        for machine in self.machines[: len(self.machines) - spares]:
            machine.start()
        self.clock.run_for(0.1)
        self.client.ask(admin.Format())
        self.start_all()

    def note(self, kind, *details):
        self.counts[kind] += 1
        self.trace.append((self.clock.now_s, kind, *details))

    def start_all(self):
        for machine in self.machines:
            machine.start()

    @property
    def cluster(self):
        return self.daemon.system.cluster

    def new_content(self, blocks, start=b""):
        """Blocks that differ from all others."""
        content = tuple(start * (not n) + self.rng.randbytes(self.rng.randint(16, 48)) for n in range(blocks))
        for block in content:
            self.contents[checksum_of(block)], self.born_s[checksum_of(block)] = block, self.clock.now_s
        return content

    def put(self, path, blocks, copies=0):
        content = self.new_content(blocks)
        self.client.do(self.client.upload({path: content}, copies=copies))
        return content

    def read(self, path):
        return self.client.do(self.client.read(path))

    def copies_of(self, block):
        """The slot on each node that has a copy."""
        return self.invariants.blocks[checksum_of(block)].copies

    def admit(self, name):
        with suppress(Exists):
            self.client.ask(admin.AddNode(name))

    def ailment(self):
        """What keeps the system from full health, judged by the disks as well as by the daemon."""
        system = self.daemon.system
        if any(entry.doomed for entry in system.trash.entries.values()):
            return "something doomed is still in the trash"
        if system.membership.phase != admin.STABLE or not self.daemon.is_settled:
            return "the daemon is unstable, or behind with its journal"
        if any(system.cluster.health.counts) or system.copier.jobs or system.rebalance.running:
            return f"blocks are in need: {system.cluster.health.counts}"
        for member in system.cluster.members.values():
            if self.nodes[member.name].up and (problem := self._ailment_of(member)):
                return f"{member.name} {problem}"
        for checksum, block in self.invariants.blocks.items():
            for name, slot in block.copies.items():
                if not self.invariants.is_healthy(name, slot, checksum):
                    return f"slot {slot} of {name} has a bad copy"
        return ""

    def _ailment_of(self, member):
        store = self.nodes[member.name].node.store
        if not member.live or member.reserved.any():
            return "is not live, or has slots reserved"
        pages = range(0, store.label.total_slots, REPORT_PAGE_SLOTS)
        held = [state.slot for first in pages for state in store.report(first, REPORT_PAGE_SLOTS)]
        if held != (used := list(member.slots.used.search(1))):
            return f"holds the slots {held}, and its bitmap says {used}"
        return ""

    def await_health(self, within_s=120.0):
        deadline_s = self.clock.now_s + within_s
        while ailment := self.ailment():
            assert self.clock.now_s < deadline_s, f"no full health after {within_s:g} s: {ailment}"
            self.clock.run_for(0.5)
