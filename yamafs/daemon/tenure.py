"""A daemon's spell as the active one, as the core and the loop see it."""

from protocol.errors import Invalid
from protocol.messages.admin import DaemonStatus


class Tenure:
    """That of a daemon with a local journal: it is alone, and active for as long as it runs."""

    heir = ""  # Once it is set, the daemon finishes what it has begun, and hands over to that address.

    def holds(self) -> bool:
        """Whether no other daemon can be active at this instant. Once false, it stays so."""
        return True

    def end(self) -> None:
        """The daemon has answered its last request."""

    def daemons(self, sequence: int) -> list[DaemonStatus]:
        """Every daemon that shares the state, with this one, which has made so many changes, first."""
        return []

    def warnings(self) -> list[str]:
        return []

    def hand_over(self, away_from: str, to: str, sequence: int) -> None:
        raise Invalid("this daemon has no standby, since its state is local; see ETCD and `yamafs migrate`")
