"""A running daemon: its home, its lock, its port, and the threads of the loop and the two lanes."""

import gc
import logging
import os
import random
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import IO, Self

from metadata import archive
from metadata.inspection import inspect_tables
from metadata.store import LocalStore
from protocol.address import DEFAULT_PORT, Address, listen, outward_host
from protocol.channel import raise_descriptor_limit
from protocol.disk import Disk
from protocol.errors import Error, InUse, Invalid, from_os
from protocol.home import Home
from protocol.logs import LogFile, start_logging
from protocol.settings import Settings
from protocol.text import counted
from yamafs.daemon.activity import Activity, audit_gap
from yamafs.daemon.core import Core
from yamafs.daemon.keys import Keys
from yamafs.daemon.loop import Loop, Relay, Waker, now
from yamafs.daemon.persistence import Persistence

log = logging.getLogger(__name__)

RENEW_EVERY_S = 3600.0


@dataclass(frozen=True)
class StartUp:
    """What to do with the earlier state, other than load it."""

    clean: bool = False
    restore: str | None = None
    salvage: bool = False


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


def _freeze_survivors(phase: str, info: dict[str, int]) -> None:
    """A full collection stops the loop while it visits every file, so each is visited only once.

    The price is that a tree which `format` drops keeps its memory until the next start.
    """
    if phase == "stop" and info["generation"] == 2:
        gc.freeze()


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
        settings, home, disk = self._settings, self._settings.home, Disk()
        if os.path.exists(f"{home.metadata}/__init__.py"):
            raise Invalid(f"{home.metadata} is source code, not a state folder; choose another --home")
        disk.make_folders(home.path)
        lock = disk.open(home.lock, create=True)
        exits.callback(lock.close)
        if not lock.lock():
            raise InUse(f"another daemon is running in {home.path}; use `yamafs console`, or another --home")
        listener = exits.enter_context(listen(settings.listen or Address("127.0.0.1", DEFAULT_PORT)))
        self.address = Address(*listener.getsockname()[:2])
        raise_descriptor_limit()
        activity = Activity(
            start_logging(home.log("yamafs"), screen=False).write, LogFile(home.log("audit"), audit_gap).write
        )
        log.info("starting in %s, on %s", home.path, self.address)
        self._prepare_state()
        keys = Keys.load(settings)

        store = LocalStore(disk, home.metadata, salvage=self._start_up.salvage)
        waker = Waker()
        exits.callback(waker.close)
        gc.disable()  # A million new files would set off many collections that find nothing.
        try:
            state = store.load()
            exits.callback(store.close)
            lanes = [exits.enter_context(ThreadPoolExecutor(1)) for _ in range(2)]
            chores = HomeChores(home, lanes[1], waker.wake)
            core = Core(state, settings, chores, now(), random.Random(), keys)
            core.activity, core.gate.public_address = activity, str(self._public_address())
            gc.freeze()
            gc.callbacks.append(_freeze_survivors)
        finally:
            gc.enable()
        log.info(
            "loaded %s; the system is %s", counted(state.root.files, "file"), core.system.membership.phase
        )
        for damage in [*state.damage, *state.damaged_files.values()][:10]:
            log.error("damaged metadata: %s", damage)
            self._notify(f"warning: damaged metadata: {damage}; run `fsck`")
        chores.persistence = Persistence(core.ledger, store, lanes[0], lanes[1], waker.wake)
        loop = Loop(core, chores.persistence, listener, waker, self._make_relay(self.address))

        disk.replace(home.address, f"{self.address}\n".encode())
        exits.callback(self._forget_address)
        sys.setswitchinterval(0.001)  # The loop must not wait long for a lane that is computing.
        thread = threading.Thread(target=self._run, args=(loop, listener), name="loop", daemon=True)
        thread.start()
        exits.callback(thread.join)
        exits.callback(loop.stop)
        threading.Thread(target=self._renew_certificates, args=(keys,), name="renewal", daemon=True).start()

    def _public_address(self) -> Address:
        host = self._settings.advertise or (outward_host() if self.address.is_wildcard else self.address.host)
        return Address(host, self.address.port)

    def _renew_certificates(self, keys: Keys) -> None:
        while not self.ended.wait(RENEW_EVERY_S):
            try:
                keys.renew(time.time())
            except Error as error:
                log.error("keeping the present certificate: %s", error)

    def _prepare_state(self) -> None:
        home, start_up = self._settings.home, self._start_up
        if start_up.restore:
            previous = archive.restore(home, start_up.restore)
            log.warning("restored the metadata from %s", start_up.restore)
        else:
            previous = archive.set_aside(home) if start_up.clean else None
        if previous:
            log.warning("the earlier state was set aside in %s", previous)
            self._notify(
                f"the earlier state is set aside; until a `format`, `--restore {previous}` brings it back"
            )

    def _run(self, loop: Loop, listener: socket.socket) -> None:
        try:
            loop.run()
            log.info("stopped")
        except BaseException:
            # Memory may now disagree with the journal. Only a restart from the disk is safe.
            log.exception("internal error; stopping")
            listener.close()  # Or clients would wait for an answer that never comes.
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
            os.unlink(self._settings.home.address)
