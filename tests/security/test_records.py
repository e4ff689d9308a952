"""What the logs keep, and what they must not."""

import json

import pytest

import yamafs
from protocol.address import Address
from protocol.messages.access import RevokeToken
from protocol.messages.names import Stat
from tests.security.test_grants import granted_read, read
from tests.support.cluster import wait_until
from yamafs.console.prompt import _history
from yamafs.daemon import activity
from yamafs.daemon.sessions import Session


def logs(cluster, pattern="*"):
    return "".join(path.read_text() for path in cluster.home.glob(f"logs/{pattern}"))


def test_a_token_given_for_a_name_is_revoked_and_written_nowhere(common, tmp_path):
    token = common.fs.create_token("leaked", "reader", trees="/its/tree")
    with pytest.raises(yamafs.NotFound):
        common.transport().call(RevokeToken(token))
    common.run("token", "revoke", token)
    with pytest.raises(PermissionError, match="revoked"):
        common.connect(token=token)
    wait_until(lambda: all("[a token]" in logs(common, name) for name in ("audit.log", "yamafs.log")))
    assert token.rpartition(".")[2] not in logs(common)
    assert '"path": "/its/tree"' in logs(common, "audit.log")

    history = _history(str(tmp_path / "history"))
    for line in (f"token revoke {token}", "token ls"):
        history.append_string(line)
    assert list(history.load_history_strings()) == ["token ls"]


def test_strangers_add_few_and_short_lines_to_the_audit_log_and_all_are_counted():
    lines = []
    record = activity.Activity(audit=lines.append)
    for number in range(5000):
        session = Session(Address(f"10.0.0.{number % 100}", 1), 0)
        record.record_stranger(0, session, Stat("/its/own/words"), yamafs.Denied("no"))
    record.tick(activity.STRANGER_PERIOD_S * 10**9)
    assert len(lines) <= activity.STRANGER_HOSTS_MAX * (activity.STRANGER_LINES_MAX + 1) + 1
    assert sum(json.loads(line).get("count", 1) for line in lines) == 5000
    assert "words" not in "".join(lines)


def test_a_node_logs_a_read_that_it_refuses(common):
    common.fs.write_bytes("/a", b"data")
    transport = common.transport()
    node, granted = granted_read(transport, "/a")
    read(transport, node, granted._replace(grant=b""))
    wait_until(lambda: "refused 1 read from" in logs(common) + common.output(node.name))


def test_status_tells_a_confined_user_nothing_of_the_tree(common):
    common.fs.write_bytes("/a", b"data")
    status = common.connect(token=common.fs.create_token("narrow", "reader", trees="/w")).status()
    assert (status.files, status.directories, status.size) == (0, 0, 0)
