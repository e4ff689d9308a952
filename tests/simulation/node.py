"""A real node, slot store and scrubber. Events stand in for the threads of `datanode.link` and `process`."""

from contextlib import suppress
from functools import partial
from itertools import islice

from datanode.node import Node
from datanode.scrubber import Scrubber
from datanode.store import SlotStore
from protocol.address import Address
from protocol.errors import Error, Unreachable, from_os
from protocol.limits import BLOCK_BYTES, REPORT_PAGE_SLOTS
from protocol.messages import link
from protocol.messages.session import Done, Failure
from protocol.reading import Location, Wanted, read_blocks
from tests.simulation.machine import RETRY_S, Machine
from tests.simulation.pool import Pool
from yamafs.daemon.sessions import Role, User

DATA = "/node/data.bin"
BEAT_S = 0.5
REGISTER_ID = 1


class DataNode(Machine):
    def __init__(self, world, name, slots, rack=""):
        super().__init__(world, name)
        self.slots = slots
        self.rack = rack
        self.withheld = {}  # For a type of answer, those that wait for `release`.
        self._link = None

    def boot(self):
        clock, store = self.world.clock, SlotStore(self.disk, DATA, self.name, self.slots * BLOCK_BYTES)
        self.node = Node(store, lambda: clock.now_s)
        self.scrubber = Scrubber(self.node, self.world.settings.scrub_rate, 0)
        self._link, self._was_hollow = None, False
        self.later(0, self._beat)
        self.later(0, self._scrub)

    def connections(self):
        return [self._link.end] if self._link else []

    def serve(self, host, request):
        """Call `request` with the node, for another machine."""
        if self.up and not self.world.network.is_parted(host, self.name):
            answer = self.run(request, self.node)
            if self.up:
                self.world.invariants.check_node(self)
                return answer
        raise Unreachable(f"{self.name} cannot be reached", self.name)

    def release(self, kind):
        for send in self.withheld.pop(kind):
            send()

    def stored(self, slot, size):
        """The bytes that a power cut would leave in a slot."""
        file = self.disk.find(DATA)
        return file and file.durable.read(slot * BLOCK_BYTES, size)

    def _beat(self):
        self.later(BEAT_S, self._beat)
        self._watch_disk()
        if self.up and self._link and self._link.end.open:
            self._link.beat()
        elif self.up:
            with suppress(Unreachable):
                self._link = Link(self)

    def _watch_disk(self):
        store = self.node.store
        try:
            if not store.is_intact():
                self.node.dismiss()
                store.close()
                self.node.store = SlotStore(self.disk, DATA, self.name, store.label.total_slots * BLOCK_BYTES)
                for end in self.connections():
                    end.close()
                return
            if (hollow := store.looks_wiped()) and not self._was_hollow:
                store.spot_check()
            self._was_hollow = hollow
            store.save_progress()
        except OSError:
            if not self.disk_is_ill:
                raise
            if store.closed:
                self.crash(back_in_s=RETRY_S)

    def _scrub(self):
        self.later(max(self.scrubber.step(self.world.clock.wall_s), 0.01), self._scrub)


class Link:
    """Reports and frees keep their order. Copying keeps none, and any of it may outlive the link."""

    def __init__(self, machine):
        self._machine, self._node, self._world = machine, machine.node, machine.world
        self.end, _ = self._world.daemon.accept(machine.name, User("", Role.NODE))
        self.end.hear = partial(machine.run, self._hear)
        self._registered = False
        self._heard_s = self._booked_s = self._world.clock.now_s
        self.end.send(self._node.registration(Address(machine.name, 1), machine.rack), REGISTER_ID)

    def beat(self):
        if self._world.clock.now_s - self._heard_s > self._world.settings.node_timeout:
            self.end.close()
        elif self._registered:
            while len((heartbeat := self._node.heartbeat()).changes) == REPORT_PAGE_SLOTS:
                self.end.send(heartbeat)
            self.end.send(heartbeat)

    def _hear(self, frame):
        self._heard_s = self._world.clock.now_s
        if frame is None or isinstance(frame[1], Failure):
            self.end.close()
        elif not self._registered:
            assert frame == (REGISTER_ID, Done()), f"the daemon answered Register with {frame[1]}"
            self._registered = True
        else:
            self._obey(*frame)

    def _obey(self, request_id, order):
        machine, node, network = self._machine, self._node, self._world.network
        match order:
            case link.Pulse():
                node.pulse(order)
            case link.Mark():
                node.mark(order)
            case link.Wait():
                node.dismiss()
            case link.Admit():
                try:
                    node.admit(order)
                except Error:
                    assert machine.disk_is_ill, f"{machine.name} refuses its own daemon"
                    self.end.close()
            case link.FreeSlots():
                self._book(self._free, order)
                network.echo(machine.later, self._free, order)
            case link.ReportSlots():
                self._book(self._answer, request_id, node.report, order)
            case link.VerifySlots():
                machine.later(network.delay_s(), self._answer, request_id, self._verify, order)
            case link.FetchSlots():
                machine.later(network.delay_s(), self._read_sources, request_id, order)
            case link.ScrubNow():
                machine.scrubber.start_pass()
                self.end.send(node.heartbeat())
                self.end.send(Done(), request_id)
            case _:
                raise AssertionError(f"{order} is no order")

    def _book(self, *job):
        now_s = self._world.clock.now_s
        self._booked_s = max(self._booked_s, now_s) + self._world.network.delay_s()
        self._machine.later(self._booked_s - now_s, *job)

    def _free(self, order):
        with suppress(OSError):
            self._node.free(order)
        self._world.invariants.check_node(self._machine)

    def _answer(self, request_id, work, *arguments):
        try:
            answer = work(*arguments)
        except OSError as error:
            answer = Failure.of(from_os(error, self._machine.name))
        self._world.invariants.check_node(self._machine)
        send = partial(self.end.send, answer, request_id)
        if type(answer) in self._machine.withheld:
            self._machine.withheld[type(answer)].append(send)
        else:  # A heartbeat that is made later may get to the connection first.
            self._machine.later(self._world.network.delay_s(), send)

    def _verify(self, order):
        outcomes = self._node.verify(order)
        self._world.losses.note_vouched(self._machine.name, order.reads, outcomes.codes)
        return outcomes

    def _read_sources(self, request_id, order):
        """Reading and writing are two events, so that anything may happen between them."""
        sources = (Location(order.nodes[node], slot, grant) for node, slot, grant in order.sources)
        wanted = [Wanted(f.size, f.checksum, list(islice(sources, f.sources))) for f in order.fetches]
        results = read_blocks(Pool(self._world, self._machine.name), wanted)
        read = {block.checksum: result for block, result in zip(wanted, results, strict=True)}
        network, later = self._world.network, self._machine.later
        later(network.delay_s(), self._answer, request_id, self._fetch, order, read)
        network.echo(later, self._answer, request_id, self._fetch, order, read)

    def _fetch(self, order, read):
        outcomes = self._node.fetch(order, lambda blocks: [read[block.checksum] for block in blocks])
        self._world.losses.note_vouched(self._machine.name, order.fetches, outcomes.codes)
        return outcomes
