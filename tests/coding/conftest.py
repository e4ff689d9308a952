import pytest

import yamafs


@pytest.fixture
def key(tmp_path):
    yamafs.Client.create_key(tmp_path / "my.key")
    return tmp_path / "my.key"


@pytest.fixture
def fs(common, key):
    """A client with the key. `common.fs` has none."""
    with yamafs.connect(home=common.home, key_file=key) as client:
        yield client
