"""The spell of a daemon that etcd has elected."""

import logging
from collections.abc import Callable

from metadata.etcd.election import Election, Term
from metadata.etcd.store import EtcdStore
from protocol.errors import NotFound, NotReady
from protocol.messages.admin import ACTIVE, FAILING, LOADING, STANDBY, DaemonStatus
from protocol.text import some
from yamafs.daemon.shared.roster import Roster
from yamafs.daemon.tenure import Tenure

log = logging.getLogger(__name__)

BEHIND_ALIKE = 10_000  # Changes that a standby makes up in a moment.


class Elected(Tenure):
    """`keys_are_current` turns false when the home folders' tokens are replaced. `on_end` runs once."""

    def __init__(
        self,
        term: Term,
        election: Election,
        roster: Roster,
        store: EtcdStore,
        keys_are_current: Callable[[], bool],
        on_end: Callable[[], None],
    ) -> None:
        self._term = term
        self._election = election
        self._roster = roster
        self._store = store
        self._keys_are_current = keys_are_current
        self._on_end = on_end

    def holds(self) -> bool:
        if not self._keys_are_current():
            self._term.end("the system's keys have changed")
        return self._term.holds()

    def end(self) -> None:
        if self._term.holds():
            self._election.resign(self.heir)
        why = f"it handed over to {self.heir}" if self.heir else self._term.ending
        log.warning("no longer active: %s", why)
        self._on_end()

    def daemons(self, sequence: int) -> list[DaemonStatus]:
        own = self._roster.own
        rows = [DaemonStatus(own.address, ACTIVE, own.version, 0, "")]
        for other, _ in self._roster.others():
            role = FAILING if other.trouble else STANDBY if other.is_loaded else LOADING
            behind = max(sequence - other.sequence, 0) if other.is_loaded else 0
            rows.append(DaemonStatus(other.address, role, other.version, behind, other.trouble))
        return rows

    def warnings(self) -> list[str]:
        is_alone = not any(daemon.role == STANDBY for daemon in self.daemons(0))
        alone = "no standby is ready to take over; start another daemon with the same ETCD and SECRET_FILE"
        return [str(text) for text in (self._election.trouble, self._store.warning, alone * is_alone) if text]

    def hand_over(self, away_from: str, to: str, sequence: int) -> None:
        own, *others = self.daemons(sequence)
        if own.address != away_from or own.address == to:
            return
        if to and not (others := [other for other in others if other.address == to]):
            known = some([daemon.address for daemon in self.daemons(sequence)])
            raise NotFound(f"no daemon has the address {to[:300]}; there are {known}")
        if not (ready := [other for other in others if other.role == STANDBY]):
            states = "".join(f"; {other.address} is {other.role}" for other in others)
            raise NotReady(f"no standby is ready to take over{states or '; start another daemon'}")
        self.heir = min(ready, key=lambda other: other.behind // BEHIND_ALIKE).address
