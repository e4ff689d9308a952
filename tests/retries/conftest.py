from contextlib import closing

import pytest

from tests.retries.wire import Wire
from tests.support.cluster import Cluster


class Restartable(Cluster):
    def crash(self):
        self.kill("daemon")
        self.start_daemon()

    def restart(self):
        """The journal is folded into the tables on the way."""
        self.stop("daemon")
        self.start_daemon()


@pytest.fixture(scope="package")
def _shared(tmp_path_factory):
    with Restartable(tmp_path_factory.mktemp("retries")) as cluster:
        yield cluster.boot(size="1G")


@pytest.fixture
def site(_shared):
    """A freshly formatted cluster, whose daemon a test may restart."""
    for name in ("Nodo1", "Nodo2", "Nodo3"):
        _shared.wait_for_node(name, "live")
    _shared.fs.format(force=True)
    return _shared


@pytest.fixture
def wire(site):
    with closing(Wire(site)) as wire:
        yield wire


@pytest.fixture
def fs(site, wire):
    """A client behind the wire."""
    with site.connect(address=wire.address) as client:
        yield client
