"""A real `yamafs mount` of a cluster."""

import os
from contextlib import contextmanager

from tests.support.cluster import YAMAFS, wait_until


@contextmanager
def mounted(cluster, *flags, name="mount", **settings):
    """Gives the folder. The process is the cluster's, under `name`."""
    folder = cluster.folder / name
    process = cluster.spawn(name, [*YAMAFS, "mount", *flags, str(folder)], **settings)
    try:
        wait_until(lambda: process.poll() is not None or os.path.ismount(folder), "the mount")
        assert process.poll() is None, cluster.output(name)
        yield folder
    finally:
        if name in cluster.processes:
            cluster.stop(name)
