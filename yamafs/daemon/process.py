"""A running daemon: its home, its lock, its port, and the threads of the loop and the two lanes."""

import logging
import os
import random
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from typing import IO, Self

from metadata import archive
from metadata.inspection import inspect_tables
from metadata.state import State
from metadata.store import LocalStore, Store
from protocol.address import DEFAULT_PORT, LIST_MAX, Address, listen, outward_host
from protocol.channel import raise_descriptor_limit
from protocol.disk import Disk
from protocol.errors import Error, Stale, Unreachable, from_os
from protocol.home import Home
from protocol.logs import LogFile, start_logging
from protocol.settings import Settings
from protocol.text import counted
from yamafs.daemon.activity import Activity, audit_gap
from yamafs.daemon.core import Core
from yamafs.daemon.keys import Keys
from yamafs.daemon.loop import Loop, Relay, Waker, now
from yamafs.daemon.memory import building_state
from yamafs.daemon.persistence import Persistence
from yamafs.daemon.routes.reads import forget_files
from yamafs.daemon.startup import StartUp, owning, prepare_local
from yamafs.daemon.tenure import Tenure

log = logging.getLogger(__name__)

RENEW_EVERY_S = 3600.0
ADDRESSES_EVERY_S = 0.25


class HomeChores:
    """The core's slow disk work, on a real home folder."""

    persistence: Persistence

    def __init__(self, home: Home, lane: ThreadPoolExecutor, wake: Callable[[], None]) -> None:
        self._home = home
        self._lane = lane
        self._wake = wake
        self.precious_states = list(filter(archive.may_have_files, archive.set_aside_states(home)))

    def inspect_tables(self) -> Future[list[str]]:
        return self.persistence.between_checkpoints(lambda: inspect_tables(Disk(), self._home.metadata))

    def back_up(self) -> Future[IO[bytes]]:
        def work() -> IO[bytes]:
            out = tempfile.TemporaryFile(dir=self._home.path)  # noqa: SIM115 - its reader closes it
            archive.write_backup(self._home, out)
            out.flush()
            return out

        return self.persistence.between_checkpoints(work)

    def read_backup(self, backup: IO[bytes], offset: int, size: int) -> Future[tuple[int, bytes]]:
        def work() -> tuple[int, bytes]:
            total = backup.seek(0, os.SEEK_END)
            backup.seek(min(offset, total))
            return total, backup.read(size)

        future = self._lane.submit(work)
        future.add_done_callback(lambda _: self._wake())
        return future

    def discard_set_aside(self) -> Future[None]:
        def work() -> None:
            for folder in archive.set_aside_states(self._home):
                archive.discard(folder)
            self.precious_states = []

        return self.persistence.between_checkpoints(work)


class Daemon:
    """Serves from entering its `with` block until leaving it. `notify` gets what the admin should know.

    After an internal error it serves no more, and calls `on_crash` from another thread.
    """

    def __init__(
        self,
        settings: Settings,
        start_up: StartUp,
        make_relay: Callable[[Address], Relay],
        notify: Callable[[str], None],
        on_crash: Callable[[], None],
    ) -> None:
        self._settings = settings
        self._start_up = start_up
        self._make_relay = make_relay
        self._notify = notify
        self._exits = ExitStack()
        self._loop: Loop | None = None
        self._others: Callable[[], list[str]] = list
        self._noted: list[str] = []
        self._stopping = threading.Event()
        self.ended = threading.Event()
        self._on_crash = on_crash

    def __enter__(self) -> Self:
        try:
            with ExitStack() as exits:
                self._start(exits)
                self._exits = exits.pop_all()
        except OSError as error:
            raise from_os(error, f"cannot use {error.filename or self._settings.home.path}") from None
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def _start(self, exits: ExitStack) -> None:
        settings, home = self._settings, self._settings.home
        exits.enter_context(owning(home, "use `yamafs console`, or another --home"))
        raise_descriptor_limit()
        self._activity = Activity(
            start_logging(home.log("yamafs"), screen=False).write, LogFile(home.log("audit"), audit_gap).write
        )
        self._waker = exits.enter_context(closing(Waker()))
        work = self._start_shared(exits) if settings.etcd else self._start_alone(exits)

        self._note_addresses()
        exits.callback(self._forget_address)
        if settings.etcd:
            noting = threading.Thread(target=self._keep_addresses, name="addresses", daemon=True)
            noting.start()
            exits.callback(noting.join)
        # While a lane computes, the loop waits this long after each send, and a turn may send to every node.
        sys.setswitchinterval(0.0002)
        thread = threading.Thread(target=self._run, args=(work,), name="loop", daemon=True)
        thread.start()
        exits.callback(thread.join)
        exits.callback(self._stop)
        threading.Thread(target=self._renew_certificates, name="renewal", daemon=True).start()

    def _listen(self, exits: ExitStack) -> None:
        self._listener = exits.enter_context(
            listen(self._settings.listen or Address("127.0.0.1", DEFAULT_PORT))
        )
        self.address = Address(*self._listener.getsockname()[:2])
        log.info("starting in %s, on %s", self._settings.home.path, self.address)

    def _start_alone(self, exits: ExitStack) -> Callable[[], None]:
        home = self._settings.home
        self._listen(exits)
        prepare_local(home, self._start_up, self._notify)
        keys = Keys.load(self._settings)
        self._keys: Callable[[], Keys] = lambda: keys
        store = LocalStore(Disk(), home.metadata, salvage=self._start_up.salvage)
        with building_state():
            state = store.load()
        exits.callback(store.close)
        self._lanes = [exits.enter_context(ThreadPoolExecutor(1)) for _ in range(2)]
        return self._new_loop(store, state, Tenure()).run

    def _start_shared(self, exits: ExitStack) -> Callable[[], None]:
        from yamafs.daemon.shared.site import Site
        from yamafs.daemon.shared.standby import Standby

        site = exits.enter_context(closing(Site(self._settings, self._notify)))
        site.reach(patient=self._start_up.patient)  # Meanwhile a closed port sends callers on at once.
        self._listen(exits)
        secret = site.prepare(self._start_up)
        self._lanes = [exits.enter_context(ThreadPoolExecutor(1)) for _ in range(2)]
        standby = exits.enter_context(
            Standby(site, secret, self._listener, self._public_address(), self._lanes[1])
        )
        self._keys, self._others = lambda: standby.keys, standby.others
        with suppress(Unreachable, Stale):  # These pass, and it tries again.
            standby.load()

        def take_turn() -> None:
            if turn := standby.await_turn(self._stopping):
                standby.stop_pointing()  # Callers queue up, and do not compete with the core's making.
                self._new_loop(turn.store, turn.store.state, turn.tenure).run()
                self._loop = None
                forget_files()

        def take_turns() -> None:
            while not self._stopping.is_set():
                take_turn()

        return take_turns

    def _new_loop(self, store: Store, state: State, tenure: Tenure) -> Loop:
        lanes, waker = self._lanes, self._waker
        with building_state():
            chores = HomeChores(self._settings.home, lanes[1], waker.wake)
            core = Core(state, self._settings, chores, now(), random.Random(), self._keys())
        core.activity, core.system.tenure = self._activity, tenure
        core.ledger.started_s = now().now_s  # No node could join while a large core was being built.
        core.gate.public_address = str(self._public_address())
        log.info(
            "loaded %s; the system is %s", counted(state.root.files, "file"), core.system.membership.phase
        )
        for damage in [*state.damage, *state.damaged_files.values()][:10]:
            log.error("damaged metadata: %s", damage)
            self._notify(f"warning: damaged metadata: {damage}; run `fsck`")
        chores.persistence = Persistence(core.ledger, store, lanes[0], lanes[1], waker.wake)
        loop = self._loop = Loop(
            core, chores.persistence, self._listener, waker, self._make_relay(self.address)
        )
        if self._stopping.is_set():
            loop.stop()
        return loop

    def _stop(self) -> None:
        self._stopping.set()
        if loop := self._loop:
            loop.stop()

    def _note_addresses(self, *, running: bool = True) -> None:
        """Programs that share the home find the other daemons there too, also while this one is down."""
        listed = [*[str(self.address)] * running, *self._others()][:LIST_MAX]
        if not listed:
            os.remove(self._settings.home.address)
        elif listed != self._noted:
            Disk().replace(self._settings.home.address, f"{','.join(listed)}\n".encode())
            self._noted = listed

    def _keep_addresses(self) -> None:
        while not self._stopping.wait(ADDRESSES_EVERY_S):
            with suppress(OSError):
                self._note_addresses()

    def _public_address(self) -> Address:
        host = self._settings.advertise or (outward_host() if self.address.is_wildcard else self.address.host)
        return Address(host, self.address.port)

    def _renew_certificates(self) -> None:
        while not self.ended.wait(RENEW_EVERY_S):
            try:
                self._keys().renew(time.time())
            except Error as error:
                log.error("keeping the present certificate: %s", error)

    def _run(self, work: Callable[[], None]) -> None:
        try:
            work()
            log.info("stopped")
        except BaseException:
            # Memory may now disagree with the journal. Only a restart from the disk is safe.
            log.exception("internal error; stopping")
            self._listener.close()  # Or clients would wait for an answer that never comes.
            try:
                self._notify(
                    f"the daemon stopped on an internal error; see {self._settings.home.log('yamafs')}"
                )
            finally:
                self._on_crash()
        finally:
            self.ended.set()

    def _forget_address(self) -> None:
        with suppress(OSError):
            self._note_addresses(running=False)
