"""Replacing and moving the state in a real etcd, with no daemon around it."""

from contextlib import closing

import pytest

from metadata.etcd.election import Election, View
from metadata.etcd.snapshots import HEAD
from protocol.errors import InUse
from protocol.settings import load_settings
from tests.support.cluster import wait_until
from yamafs.daemon.shared import site as sites
from yamafs.daemon.startup import StartUp


@pytest.fixture
def site(etcd, tmp_path):
    shared = {"etcd": etcd.endpoints, "etcd_prefix": etcd.new_prefix(), "etcd_lease": "60"}
    with closing(sites.Site(load_settings({"home": str(tmp_path), **shared}), print)) as site:
        site.prepare(StartUp())
        yield site


@pytest.mark.parametrize("harm", [lambda site: site.prepare(StartUp(clean=True)), sites.Site.move_out])
def test_the_state_is_not_taken_from_under_a_daemon_that_is_still_loading(site, harm, monkeypatch):
    monkeypatch.setattr(sites, "LEASE_SLACK_S", -site.settings.etcd_lease)
    head = site.etcd.get(HEAD)
    with Election(site.etcd, site.settings.etcd_lease) as loading:
        loading.presence = b"running, with no daemon active"
        wait_until(lambda: View.read(site.etcd).daemons)
        with pytest.raises(InUse, match="1 daemon running"):
            harm(site)
    assert site.etcd.get(HEAD) == head
