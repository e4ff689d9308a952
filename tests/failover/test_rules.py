"""A standby that takes over knows the quotas, their use, the policies and the stored blocks."""

import pytest

import yamafs
from tests.support.cluster import wait_until


def test_quotas_policies_and_deduplication_outlast_a_failover(make_pair):
    pair = make_pair().boot(nodes=2)
    fs = pair.fs
    fs.mkdir("/q")
    fs.set_policy("/q", dedup=True)
    fs.write_bytes("/q/a", b"12345")
    quotas = [fs.set_quota("/q", size=10), fs.set_quota(user="admin", files=2)]
    pair.wait_for_standbys()
    fs.failover()
    wait_until(lambda: (status := fs.status()).state == "stable" and not status.under_replicated)
    assert fs.list_quotas() == quotas
    fs.write_bytes("/q/b", b"12345")
    assert pair.used_slots() == 2
    with pytest.raises(yamafs.TooManyFiles):
        fs.write_bytes("/c", b"")
