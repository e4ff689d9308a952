"""The real core, persistence and store, turned as `yamafs.daemon.loop` turns them."""

import random
from collections import deque
from concurrent.futures import Executor, Future
from functools import partial
from unittest.mock import patch

from metadata.inspection import inspect_tables
from metadata.store import LocalStore
from protocol.address import Address
from protocol.errors import Unreachable
from protocol.messages.session import Failure
from tests.simulation.machine import Machine
from yamafs.daemon import mirror
from yamafs.daemon.core import Core
from yamafs.daemon.keys import Keys
from yamafs.daemon.ledger import Time
from yamafs.daemon.loop import FRAMES_PER_TURN
from yamafs.daemon.persistence import Persistence
from yamafs.daemon.routes import commits

FOLDER = "/metadata"
KEYS = Keys.generate()
TICK_S = 0.2
TURN_S = 0.001


class Lane(Executor):
    """Runs its jobs in order, each as an event of its own."""

    def __init__(self, daemon):
        self._daemon = daemon
        self._free_s = 0.0

    def submit(self, work):
        world, future = self._daemon.world, Future()
        self._free_s = max(self._free_s, world.clock.now_s) + world.network.delay_s()
        self._daemon.later(self._free_s - world.clock.now_s, self._work, work, future)
        return future

    @staticmethod
    def _work(work, future):
        try:
            result = work()
        except OSError as error:
            future.set_exception(error)
        else:
            future.set_result(result)


class Chores:
    def __init__(self, daemon):
        self._daemon = daemon
        self.precious_states = []

    def inspect_tables(self):
        return self._daemon.persistence.between_checkpoints(lambda: inspect_tables(self._daemon.disk, FOLDER))

    def discard_set_aside(self):
        return self._daemon.persistence.between_checkpoints(lambda: None)


class Daemon(Machine):
    """`watchers` are called after each turn, with what it is about to send."""

    def __init__(self, world):
        super().__init__(world, "daemon")
        self.watchers = []
        self._peers = {}

    def _time(self):
        return Time(self.world.clock.now_s, int(self.world.clock.wall_s * 10**9))

    def boot(self):
        store = LocalStore(self.disk, FOLDER)
        self.state = store.load()
        self.world.invariants.check_loaded(self.state)
        rng = random.Random(self.world.rng.getrandbits(32))
        self.core = Core(self.state, self.world.settings, Chores(self), self._time(), rng, KEYS)
        self.ledger, self.system = self.core.ledger, self.core.system
        self.persistence = Persistence(self.ledger, store, Lane(self), Lane(self), self._wake)
        self._peers, self._turn_due = {}, False
        self._tick()

    def connections(self):
        return [end for end, _ in self._peers.values()]

    def accept(self, host, user):
        """A new connection's other end, and its session."""
        if not self.up or self.world.network.is_parted(host, self.name):
            raise Unreachable("the daemon cannot be reached")
        theirs, ours = self.world.network.connect(host, self.name)
        self.core.set_time(self._time())
        session, unread = self.core.open(Address(host, 1)), deque()
        session.user = user
        ours.hear = partial(self._hear, unread)
        self._peers[session] = ours, unread
        return theirs, session

    def _hear(self, unread, frame):
        unread.append(frame)
        self._wake()

    def _wake(self):
        if not self._turn_due:
            self._turn_due = True
            self.later(TURN_S, self._turn)

    def _tick(self):
        self.later(TICK_S, self._tick)
        self._turn()

    def _turn(self):
        size = self.world.commit_slice
        with patch.object(commits, "SLICE_ITEMS", size), patch.object(mirror, "SLICE_ITEMS", size):
            self._take_turn()

    def _take_turn(self):
        core, outbox = self.core, self.ledger.outbox
        self._turn_due = False
        core.set_time(self._time())
        self.persistence.collect()
        for session, (_, unread) in list(self._peers.items()):
            if unread:
                self._read(session, unread)
        more = core.step()
        self.persistence.dispatch()
        deliveries = outbox.take()
        for watcher in self.watchers:
            watcher(deliveries)
        for delivery in deliveries:
            if peer := self._peers.get(delivery.session):
                peer[0].send(delivery.message, delivery.request_id)
        while outbox.closing:
            self._drop(*outbox.closing.pop())
        if more or any(unread and session.takes_requests for session, (_, unread) in self._peers.items()):
            self._wake()

    def _read(self, session, unread):
        for _ in range(FRAMES_PER_TURN):
            if unread and unread[0] is None:
                self._drop(session, None)
                return
            if not unread or not session.takes_requests:
                return
            self.core.receive(session, *unread.popleft())

    def _drop(self, session, error):
        if peer := self._peers.pop(session, None):
            self.core.close(session)
            if error:
                peer[0].send(Failure.of(error))
            peer[0].close()

    @property
    def is_settled(self):
        """Whether a crash now would undo nothing."""
        return self.up and self.ledger.durable == self.state.sequence
