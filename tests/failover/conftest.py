from contextlib import ExitStack

import pytest

from tests.support.etcd import Etcd, EtcdCluster
from tests.support.needs import need_programs


@pytest.fixture(scope="package")
def _shared_etcd(tmp_path_factory):
    need_programs("etcd")
    with Etcd(tmp_path_factory.mktemp("etcd")) as etcd:
        yield etcd


@pytest.fixture
def etcd(_shared_etcd):
    """Three members that many tests share. Those that a test has killed are started again."""
    _shared_etcd.start(*(member for member in range(3) if member not in _shared_etcd.processes))
    return _shared_etcd.wait_for_quorum()


@pytest.fixture
def make_pair(etcd, tmp_path_factory):
    """`make_pair(daemons=3, KEY=value).boot()`: a system of its own in the shared etcd."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(
            EtcdCluster(tmp_path_factory.mktemp("pair"), etcd, **options)
        )
