import fsspec
import pytest

from yamafs.adapters.fsspec import YamaFileSystem


@pytest.fixture
def fs(common, monkeypatch):
    """What `yamafs:///` stands for, here and in child processes."""
    monkeypatch.setenv("YAMAFS_HOME", str(common.home))
    yield fsspec.filesystem("yamafs")
    YamaFileSystem.clear_instance_cache()
