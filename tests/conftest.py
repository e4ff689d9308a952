import os
import signal
from contextlib import ExitStack

import pytest

from tests.support.cluster import Cluster
from yamafs.client import download

# A shell starts background jobs with SIGINT ignored, and the programs under test would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def own_settings(tmp_path_factory):
    """Keep the tests away from the settings and the home folder of whoever runs them."""
    with pytest.MonkeyPatch.context() as patch:
        for key in [key for key in os.environ if key.startswith("YAMAFS_")]:
            patch.delenv(key)
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("xdg")))
        yield


@pytest.fixture
def make_cluster(tmp_path_factory):
    """`make_cluster(KEY=value).boot(nodes=4)`. Its processes end with the test."""
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(Cluster(tmp_path_factory.mktemp("cluster"), **settings))


@pytest.fixture
def cluster(make_cluster):
    """Three formatted nodes with default settings, for one test."""
    return make_cluster().boot()


@pytest.fixture(scope="session")
def _long_lived_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("common")) as cluster:
        yield cluster.boot(size="4G")


@pytest.fixture
def common(_long_lived_cluster):
    """A freshly formatted cluster whose processes many tests share: leave them running."""
    _long_lived_cluster.fs.format(force=True)
    return _long_lived_cluster


@pytest.fixture
def fetched(monkeypatch):
    """The size of every block that is asked of a node."""
    sizes, read_blocks = [], download.read_blocks

    def counting(nodes, blocks):
        sizes.extend(block.size for block in blocks)
        return read_blocks(nodes, blocks)

    monkeypatch.setattr(download, "read_blocks", counting)
    return sizes
