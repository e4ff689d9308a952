"""Who the daemons are: what each says of itself in etcd, for as long as its lease lasts."""

from contextlib import suppress
from typing import NamedTuple

from metadata.etcd.election import DAEMONS, Election, View
from metadata.etcd.secret import Secret
from protocol.codec import U64, Record
from protocol.errors import Error, NotActive


class Presence(Record):
    """`trouble` says why a daemon cannot follow, or cannot write its tables."""

    address: str
    version: str
    is_loaded: bool = False
    sequence: U64 = 0
    trouble: str = ""


class Listed(NamedTuple):
    presence: Presence
    is_leader: bool


class Roster:
    def __init__(self, election: Election, secret: Secret, own: Presence) -> None:
        self._election = election
        self._secret = secret
        self._read: tuple[View, list[Listed]] = (View(), [])
        self.own = own
        election.presence = secret.seal(DAEMONS, own.pack())

    def show(self, own: Presence) -> None:
        if own != self.own:
            self.own, self._election.presence = own, self._secret.seal(DAEMONS, own.pack())

    def others(self) -> list[Listed]:
        """By address. A daemon that was killed and started again is listed once."""
        view = self._election.view
        if view is not self._read[0]:
            found = {}
            for item in view.daemons:
                with suppress(Error):
                    presence = self._secret.open_record(Presence, DAEMONS, item.value)
                    found[presence.address] = Listed(presence, item.lease == view.leader_lease)
            self._read = view, [found[address] for address in sorted(found.keys() - {self.own.address})]
        return self._read[1]

    def point(self) -> NotActive:
        active = next((other.presence.address for other in self.others() if other.is_leader), "")
        if trouble := self._election.trouble:  # The last active daemon that we know of is still worth a try.
            return NotActive(f"this daemon cannot be active while {trouble}", active)
        if active:
            return NotActive.pointing_to(active)
        why = self.own.trouble or ("one is being elected" if self.own.is_loaded else "it is still loading")
        return NotActive(f"this daemon is not active, and knows of none that is: {why}")
