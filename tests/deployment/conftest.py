import pytest

from tests.deployment.site import Site
from tests.support import namespaces
from tests.support.cluster import Cluster
from tests.support.needs import need_programs, need_root


@pytest.fixture
def site(tmp_path):
    need_root()
    need_programs("mount", *namespaces.PROGRAMS)
    with namespaces.Network() as network, Cluster(tmp_path) as cluster:
        yield Site(cluster, network)
