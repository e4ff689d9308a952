"""The daemon's parts, as request handlers see them."""

from collections import defaultdict
from concurrent.futures import Future
from typing import IO, Protocol, TypeVar

from metadata.changes import NewCluster
from protocol.errors import from_os
from protocol.frames import Message
from protocol.settings import Settings
from protocol.tallies import Meter
from yamafs.daemon.cluster import Cluster
from yamafs.daemon.copier import Copier
from yamafs.daemon.gate import Gate
from yamafs.daemon.ledger import Ledger
from yamafs.daemon.membership import Membership
from yamafs.daemon.quotas import Quotas
from yamafs.daemon.rebalance import Rebalance
from yamafs.daemon.receipts import Receipts
from yamafs.daemon.repair import Repair
from yamafs.daemon.sessions import Session
from yamafs.daemon.tasks import Steps
from yamafs.daemon.tenure import Tenure
from yamafs.daemon.trash import Trash
from yamafs.daemon.uploads import Uploads

_T = TypeVar("_T")


class Chores(Protocol):
    """Slow disk work. Each runs beside the loop, once the tables show every change made so far."""

    precious_states: list[str]  # The folders of set-aside states that may have files.

    def inspect_tables(self) -> Future[list[str]]: ...

    def back_up(self) -> Future[IO[bytes]]: ...

    def read_backup(self, backup: IO[bytes], offset: int, size: int) -> Future[tuple[int, bytes]]:
        """The backup's size, and a piece of it."""

    def discard_set_aside(self) -> Future[None]: ...


def outcome(future: Future[_T], doing: str) -> Steps[_T]:
    yield future.done
    try:
        return future.result()
    except OSError as error:
        raise from_os(error, doing) from None


class System:
    def __init__(self, ledger: Ledger, settings: Settings, chores: Chores, gate: Gate) -> None:
        self.gate = gate
        self.ledger = ledger
        self.state = ledger.state
        self.settings = settings
        self.chores = chores
        self.tenure = Tenure()
        self.meters: defaultdict[type[Message], Meter] = defaultdict(Meter)  # Fed by the driver's clock.
        self.receipts = Receipts(ledger, gate.keys)
        self._build({})

    def _build(self, links: dict[str, Session]) -> None:
        self.cluster = cluster = Cluster(self.ledger, self.settings)
        self.membership = Membership(cluster, links)
        self.trash = Trash(cluster)
        self.quotas = Quotas(self.state)
        self.uploads = Uploads(cluster, self.membership, self.trash, self.quotas)
        self.copier = Copier(cluster)
        self.repair = Repair(cluster, self.membership, self.copier, self.trash)
        self.rebalance = Rebalance(cluster, self.copier, self.repair)

    def format(self) -> None:
        """Start over on the connected nodes. Their reports will show everything on them as left over."""
        links = self.membership.links
        self.cluster.tasks.cancel()
        self.ledger.commit(NewCluster(self.ledger.new_id(), self.ledger.wall_ns))
        self._build(links)
        for name, session in sorted(links.items(), key=lambda link: natural_order(link[0])):
            assert session.registration
            session.orders.clear()
            self.cluster.enrol(name, vouched=session.registration.cluster_id)
            self.membership.consider(session)


def natural_order(name: str) -> tuple[str, int, str]:
    """So that Nodo2 comes before Nodo10."""
    stem = name.rstrip("0123456789")
    return stem, int(name[len(stem) :] or -1), name
