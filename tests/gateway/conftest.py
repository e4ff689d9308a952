import pytest

from tests.support.gateway import Gateway


@pytest.fixture(scope="session")
def _long_lived_gateway(_long_lived_cluster):
    return Gateway(_long_lived_cluster)


@pytest.fixture
def gateway(common, _long_lived_gateway):
    """The gateway of the freshly formatted `common` cluster: leave it running."""
    return _long_lived_gateway
