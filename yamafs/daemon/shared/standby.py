"""A daemon between its spells as the active one: it follows etcd, keeps its tables, and awaits its turn."""

import dataclasses
import logging
import socket
import threading
from concurrent.futures import Executor, Future, wait
from typing import NamedTuple, Self

import yamafs
from metadata.checkpoint import Snapshot, take_snapshot
from metadata.etcd.election import POLL_S, Election, Term, View, clock
from metadata.etcd.moving import KEYS
from metadata.etcd.secret import Secret
from metadata.etcd.store import EtcdStore
from protocol.address import Address
from protocol.errors import Corrupt, Denied, NoSpace, Stale, Unreachable, reason
from yamafs.daemon.keys import Keys
from yamafs.daemon.memory import building_state, free_dropped_state
from yamafs.daemon.shared.roster import Presence, Roster
from yamafs.daemon.shared.site import Site
from yamafs.daemon.shared.tenure import Elected
from yamafs.daemon.signpost import Signpost

log = logging.getLogger(__name__)

TABLES_EVERY_S = 1.0
RELOAD_REST_FIRST_S = 0.25
RELOAD_REST_MAX_S = 10.0


class Turn(NamedTuple):
    store: EtcdStore
    tenure: Elected


class Standby:
    """Its tables are written on `lane`, which the daemon goes on using when it is active."""

    keys: Keys

    def __init__(
        self, site: Site, secret: Secret, listener: socket.socket, address: Address, lane: Executor
    ) -> None:
        self._site = site
        self._secret = secret
        self._listener = listener
        self._lane = lane
        self._election = Election(site.etcd, site.settings.etcd_lease, str(address))
        self._roster = Roster(self._election, secret, Presence(str(address), yamafs.__version__))
        self._signpost: Signpost | None = None
        self._store: EtcdStore | None = None
        self._keys_revision = self._seen_revision = 0
        self._writing: tuple[Snapshot, Future[None]] | None = None
        self._write_due_s = 0.0

    def __enter__(self) -> Self:
        self._adopt_keys(View.read(self._site.etcd))
        self._election.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop_pointing()
        self._election.__exit__()

    def others(self) -> list[str]:
        return [other.presence.address for other in self._roster.others()]

    def _show(self, **news: str | int) -> None:
        if (trouble := news.get("trouble")) and trouble != self._roster.own.trouble:
            log.error("%s", trouble)
        self._roster.show(dataclasses.replace(self._roster.own, **news))  # type: ignore[arg-type]

    # Keys, and callers

    def _adopt_keys(self, view: View) -> None:
        self.keys = self._site.adopt_keys(self._secret, view)
        self._keys_revision = view.items[KEYS].revision
        self.stop_pointing()
        self._point_callers()

    def _keys_are_current(self) -> bool:
        item = self._election.view.items.get(KEYS)
        return not item or item.revision <= self._keys_revision

    def _point_callers(self) -> None:
        self._signpost = self._signpost or Signpost(self._listener, self.keys, self._roster.point)

    def stop_pointing(self) -> None:
        """Leave the port to the loop. The end of the tenure takes it back."""
        if self._signpost:
            self._signpost.close()
            self._signpost = None

    # Following

    def load(self) -> EtcdStore:
        self._show(is_loaded=False)
        if self._writing:
            wait([self._writing[1]])
        self._writing = None
        free_dropped_state()
        store = EtcdStore(self._site.etcd, self._secret, self._site.settings.home)
        try:
            with building_state():
                store.load()
        except Corrupt as error:
            raise Corrupt(
                f"{error}; stop every daemon, and start one with --salvage or --restore BACKUP"
            ) from None
        self._store = store
        self._show(is_loaded=True, sequence=store.state.sequence, trouble="")
        log.info("standing by, at change %d", store.state.sequence)
        return store

    def await_turn(self, stopping: threading.Event) -> Turn | None:
        """None once the daemon is to stop."""
        reload_rest_s = RELOAD_REST_FIRST_S
        while not stopping.is_set():
            rest_s = POLL_S / 4
            try:
                if turn := self._round():
                    return turn
            except (Unreachable, Denied, NoSpace) as error:
                rest_s = POLL_S
                if not (self._store or self._election.trouble):
                    self._show(trouble=f"it cannot load the state: {error}")
            except OSError as error:
                # The first time, loading anew is the cure. If that fails too, it needs the admin.
                if self._store and isinstance(error, Stale):
                    log.warning("loading the state anew: %s", error)
                else:
                    self._show(is_loaded=False, trouble=f"it cannot follow the state: {reason(error)}")
                    rest_s, reload_rest_s = reload_rest_s, min(2 * reload_rest_s, RELOAD_REST_MAX_S)
                self._store = None
            stopping.wait(rest_s)
        self._write_last_tables()
        return None

    def _round(self) -> Turn | None:
        election = self._election
        before, self._seen_revision = self._seen_revision, election.view.revision
        if self._seen_revision < before:
            self._keys_revision = 0
            raise Stale("etcd has gone back in time, as when it is restored")
        if not self._keys_are_current():
            self._adopt_keys(election.view)
        store = self._store or self.load()
        if (view := election.view).revision > store.revision:
            store.follow(view)
            self._show(sequence=store.state.sequence)
        self._keep_tables(store)
        if term := election.campaign():
            return self._lead(store, term)
        return None

    def _lead(self, store: EtcdStore, term: Term) -> Turn:
        try:
            store.lead(term)
        except BaseException:
            self._election.resign()
            raise
        self._store = None  # From here on, the state has changes that etcd may never get.
        self._show(trouble="")
        log.warning("now active, at change %d", store.state.sequence)
        return Turn(
            store, Elected(term, self._election, self._roster, store, self._keys_are_current, self._retire)
        )

    def _retire(self) -> None:
        self._show(is_loaded=False)
        self._point_callers()

    def _keep_tables(self, store: EtcdStore) -> None:
        snapshot = None
        if clock() < self._write_due_s or (self._writing and not self._writing[1].done()):
            return
        if self._writing:
            try:
                self._writing[1].result()
                self._show(trouble="")
            except OSError as error:
                self._show(trouble=f"it cannot write its tables: {reason(error)}")
                snapshot = self._writing[0]
            self._writing = None
        if snapshot := snapshot or (take_snapshot(store.state) if store.state.dirty.anything else None):
            self._writing = snapshot, self._lane.submit(store.checkpoint, snapshot)
            self._write_due_s = clock() + TABLES_EVERY_S

    def _write_last_tables(self) -> None:
        if store := self._store:
            wait([self._lane.submit(store.checkpoint, take_snapshot(store.state))])
