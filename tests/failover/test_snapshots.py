"""A standby follows copies and snapshots, and knows each slot's users when it takes over."""

from tests.support.cluster import wait_until
from tests.support.healing import read_all, store_many


def test_a_snapshot_outlives_its_daemon_and_its_files(make_pair):
    pair = make_pair().boot(nodes=2, size="1G")
    files = store_many(pair, "/d", 600)
    pair.fs.create_snapshot("/d", "s")
    pair.fs.copy("/d", "/e", recursive=True)
    pair.kill(pair.active())
    wait_until(lambda: pair.fs.status().state == "stable" and not pair.fs.status().under_replicated)
    pair.fs.rename("/d/0", "/0")
    pair.fs.remove("/e", recursive=True, purge=True)
    pair.fs.remove("/0", purge=True)
    pair.fs.restore_snapshot("/d", "s")
    assert (read_all(pair), pair.used_slots()) == (files, 1200)
    assert pair.fs.fsck(deep=True).problems == []
    pair.fs.remove_snapshot("/d", "s")
    pair.fs.remove("/d", recursive=True)
    pair.fs.empty_trash()
    assert pair.used_slots() == 0
