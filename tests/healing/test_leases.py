"""An upload whose lease could not be renewed."""

import pytest

import yamafs
from protocol.messages.transfer import Abort, BeginUpload
from tests.support.cluster import wait_until
from yamafs.client import lease


def test_a_failed_renewal_is_reported_before_anything_more_is_sent(make_cluster, monkeypatch):
    upload, sent = (
        lease.Lease(make_cluster(UPLOAD_LEASE=4).boot(nodes=2).transport(), BeginUpload(["/f"])),
        [],
    )

    def time_out(connection, request):
        sent.append(type(request).__name__)
        raise yamafs.Unreachable("the daemon does not answer")

    monkeypatch.setattr(lease, "call", time_out)
    wait_until(lambda: sent, "a renewal")
    with pytest.raises(yamafs.Unreachable, match="does not answer"):
        upload.call(Abort())
    upload.end(abort=True)
    assert sent == ["Ping"]
