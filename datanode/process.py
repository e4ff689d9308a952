"""A running DataNode: its threads, and finding the daemon again whenever the link breaks."""

import logging
import os
import random
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from datanode.access import NoCredential, NodeAccess
from datanode.link import Link
from datanode.node import Node
from datanode.scrubber import Scrubber
from datanode.service import BlockService
from datanode.store import SlotStore
from protocol.address import Address, listen
from protocol.disk import Disk
from protocol.errors import BadVersion, Denied, Error, InUse, Invalid, reason
from protocol.limits import BLOCK_BYTES, GREETING_TIMEOUT_S
from protocol.pool import NodePool
from protocol.settings import Settings

log = logging.getLogger(__name__)

RETRY_FIRST_S = 0.05
RETRY_MAX_S = 2.0
SEARCH_S = 30.0  # For an active daemon among several, before the log hears of it.
WATCH_S = 0.25
RENEWAL_CHECK_S = 600.0


class DataNode:
    def __init__(self, settings: Settings) -> None:
        self._access = NodeAccess(settings)
        self._settings = settings = self._access.settings
        self._path = os.path.realpath(settings.data or settings.home.data(settings.name))
        self._peers = NodePool(self._access.dialer)
        self._link: Link | None = None
        self._stopping = threading.Event()
        self._failure: BaseException | None = None
        wanted = settings.listen
        # Without a host to listen on, that waits until we see how the daemon is reached.
        self._listener = listen(wanted) if wanted and wanted.host else None
        self._serving = False
        self._node = Node(SlotStore(Disk(), self._path, settings.name, settings.size))
        self._scrubber = Scrubber(self._node, settings.scrub_rate, settings.scrub_days * 86_400)

    def run(self) -> None:
        """Serve until `stop`, or until something happens that trying again cannot cure."""
        slots = self._node.store.label.total_slots
        log.info("%s has %d slots in %s", self._node.name, slots, self._path)
        if self._settings.size // BLOCK_BYTES not in (0, slots):
            log.info("SIZE is ignored, since the file exists; `truncate -s` makes it grow")
        for work in (self._keep_linked, self._watch_disk, self._scrub, self._renew_certificate):
            self._start(work)
        self._stopping.wait()
        with suppress(OSError):
            self._node.store.save_progress()
        if self._failure:
            raise self._failure
        log.info("stopped")

    def stop(self) -> None:
        self._stopping.set()

    def _start(self, work: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                work()
            except BaseException as error:
                self._failure = self._failure or error
                self.stop()

        threading.Thread(target=guarded, daemon=True).start()

    def _keep_linked(self) -> None:
        delay_s, complaint = RETRY_FIRST_S, ""
        while not self._stopping.is_set():
            try:
                self._link_once()
            except NoCredential as error:
                raise Denied(str(error)) from None
            except (InUse, BadVersion, Invalid):
                raise
            except OSError as error:
                if self._link and self._link.admitted:
                    delay_s, complaint = RETRY_FIRST_S, ""
                if reason(error) != complaint:
                    log.warning("%s (trying again until it works)", complaint := reason(error))
            self._link = None
            self._stopping.wait(delay_s * random.uniform(0.5, 1))
            delay_s = min(2 * delay_s, RETRY_MAX_S)

    def _link_once(self) -> None:
        settings, finder = self._settings, self._access.finder
        connection = self._access.connect(time.monotonic() + SEARCH_S * finder.has_choice)
        try:
            daemon = connection.address
            assert daemon
            if finder.has_choice:
                connection.probe = lambda: finder.is_active(connection)
            connection.silence_max_s = max(settings.node_timeout, GREETING_TIMEOUT_S)
            address = self._serve(daemon.host if daemon.is_wildcard else connection.socket.getsockname()[0])
            log.info("connected to the daemon at %s; serving blocks on %s", daemon, address)
            address = Address(settings.advertise or address.host, address.port)
            self._link = Link(connection, self._node, self._scrubber, self._peers)
            self._link.run(self._node.registration(address, settings.rack, settings.worker_port))
        finally:
            connection.close()

    def _serve(self, default_host: str) -> Address:
        listener: socket.socket = self._listener or listen(
            Address(default_host, self._settings.listen.port if self._settings.listen else 0)
        )
        if not self._serving:
            self._listener, self._serving = listener, True
            self._start(BlockService(self._node, listener, self._peers, self._access.policy).run)
        return Address(*listener.getsockname()[:2])

    def _watch_disk(self) -> None:
        was_hollow = False
        while not self._stopping.wait(WATCH_S):
            store = self._node.store
            try:
                if not store.is_intact():
                    self._reopen(store)
                    continue
                if (hollow := store.looks_wiped()) and not was_hollow:
                    store.spot_check()
                was_hollow = hollow
                store.save_progress()
            except OSError as error:
                if store is self._node.store and store.closed:
                    raise
                log.debug("cannot check the disk: %s", reason(error))

    def _reopen(self, store: SlotStore) -> None:
        log.error("%s or its index was removed, replaced or truncated; opening it anew", self._path)
        self._node.dismiss()
        store.close()
        if not os.path.isdir(os.path.dirname(self._path)):
            raise Error(f"the folder of {self._path} is gone; put the disk back and start the node again")
        self._node.store = SlotStore(Disk(), self._path, store.name, store.label.total_slots * BLOCK_BYTES)
        if link := self._link:
            link.interrupt()  # Registering again brings a full report.

    def _renew_certificate(self) -> None:
        while not self._stopping.wait(RENEWAL_CHECK_S):
            try:
                if self._access.is_due:
                    self._access.renew()
            except (OSError, NoCredential) as error:
                log.warning("the certificate is not renewed yet: %s", error)

    def _scrub(self) -> None:
        while not self._stopping.is_set():
            self._scrubber.rest(self._scrubber.step(time.time()))
