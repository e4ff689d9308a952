import os
import subprocess

import pytest

from tests.support.cluster import PATIENCE_S, Cluster
from tests.support.mounts import mounted
from tests.support.needs import need_fuse


class Place:
    """One test's directory: `folder` in the mount, `remote(name)` in yamafs, and `local` on the disk."""

    def __init__(self, fs, mount, local):
        self.fs, self.local, self.folder = fs, local, mount / local.name
        self.folder.mkdir()

    def __truediv__(self, name):
        return self.folder / name

    def remote(self, name):
        return f"/{self.folder.name}/{name}"

    def stored(self, name):
        """What the system has committed, asked of it directly."""
        return self.fs.read_bytes(self.remote(name))

    def store(self, name, data, **options):
        """As from another machine."""
        self.fs.write_bytes(self.remote(name), data, **options or {"overwrite": True})

    def shell(self, script):
        """Runs in `local`, with the test's folder in the mount as $M."""
        result = subprocess.run(
            ["bash", "-ec", script],
            cwd=self.local,
            env={**os.environ, "M": str(self.folder)},
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
        )
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout


@pytest.fixture(scope="package")
def site(tmp_path_factory):
    """A cluster that is mounted on its folder's `mount`."""
    need_fuse()
    with Cluster(tmp_path_factory.mktemp("site")) as cluster, mounted(cluster.boot(size="4G")):
        yield cluster
    assert "Traceback" not in cluster.output("mount")


@pytest.fixture
def place(site, tmp_path):
    return Place(site.fs, site.folder / "mount", tmp_path)
