"""Each fault of the active daemon or of etcd, while clients write, append and read."""

import random
import subprocess

import pytest

from benchmarks.chaos.failover import FAULTS, Failovers, Pair
from benchmarks.chaos.watch import Spell, Watch
from protocol.errors import Stale
from protocol.limits import MIB
from tests.support.cluster import PATIENCE_S, YAMAFS, environment
from tests.support.gateway import Gateway
from tests.support.mounts import mounted
from tests.support.needs import need_fuse


@pytest.fixture(scope="module")
def run(_shared_etcd, tmp_path_factory):
    etcd = _shared_etcd
    etcd.start(*(member for member in range(3) if member not in etcd.processes))
    with (
        pytest.MonkeyPatch.context() as patch,
        Pair(tmp_path_factory.mktemp("load"), etcd.wait_for_quorum(), ETCD_LEASE=2) as site,
    ):
        patch.setenv("YAMAFS_DAEMON_WAIT", str(PATIENCE_S))
        run = Failovers(site.boot(size="1G"), seed=1, rest_s=0.15)
        with run.at_work():
            yield run
        run.check_at_rest()
        assert run.record.violations == []


@pytest.mark.parametrize("fault", [fault for fault in FAULTS if fault != "SIGSTOP of etcd's leader"])
def test_users_only_wait_nothing_is_lost_or_doubled_and_one_daemon_is_active(run, fault):
    run.inject(fault)
    run.check()
    assert run.record.violations == []
    # A file that is replaced in the middle of a read is the one thing that they may be told.
    errors, run.record.errors = run.record.errors, []
    assert [error for error in errors if not isinstance(error, Stale)] == []
    assert run.site.active() in {spell.daemon for spell in run.watch.spells}
    assert not run.site.fs.exists("/without-quorum")


def test_uploads_through_a_command_the_gateway_and_a_mount_outlive_a_frozen_daemon(run):
    need_fuse()
    site, half = run.site, random.Random(0).randbytes(13 * MIB)  # Over a wave, so some is on the nodes.
    listed = {"FILESYSTEM": site.filesystem}
    gateway = Gateway(site, TLS="", **listed)
    with (
        mounted(site, **listed) as folder,
        open(folder / "mounted", "wb", buffering=0) as file,
        subprocess.Popen(
            [*YAMAFS, "cpfrom", "-", "/piped"], stdin=subprocess.PIPE, env=environment(site.home, **listed)
        ) as command,
    ):

        def body():
            for last in (False, True):
                yield half
                file.write(half)
                command.stdin.write(half)
                if not last:
                    run.inject("SIGSTOP of the active daemon, then SIGCONT")

        assert gateway.request("PUT", "/files/served", data=body()).ok
    assert command.returncode == 0
    assert [site.fs.read_bytes(path) == 2 * half for path in ("/mounted", "/piped", "/served")] == [True] * 3
    site.stop("gateway")


def test_the_watch_tells_two_active_daemons_from_a_handover(tmp_path):
    watch = Watch(tmp_path, {})
    watch.spells = [Spell("a", 0, 5), Spell("b", 6, 9)]
    assert watch.overlaps() == []
    watch.spells.append(Spell("a", 8, 12))
    assert watch.overlaps() == ["b and a both served for 1.000 s"]
