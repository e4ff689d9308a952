"""A daemon that ends before its work is done says so, in its exit status too."""

import signal
import subprocess
import sys

import pytest

from tests.support.cluster import PATIENCE_S, YAMAFS, environment

WITH_A_BUG = """
import sys
from yamafs.cli import main
from yamafs.daemon.system import System
System.format = None
sys.exit(main())
"""


def start(cluster, program, *flags):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [*program, "--listen=127.0.0.1:0", *flags]
    cluster.processes["daemon"] = subprocess.Popen(command, env=environment(cluster.home, COPIES=1), **pipes)
    return cluster.processes["daemon"]


def test_a_script_that_is_stopped_does_not_pass_for_done(make_cluster):
    with start(make_cluster(), YAMAFS) as daemon:
        daemon.stdin.write(b"pwd\n")
        daemon.stdin.flush()
        assert daemon.stdout.readline() == b"/\n"
        daemon.terminate()
        assert daemon.wait(PATIENCE_S) == 128 + signal.SIGTERM


@pytest.mark.parametrize("flags", [[], ["--no-console"]], ids=["console", "no console"])
def test_an_internal_error_ends_the_program_and_names_the_log(make_cluster, flags):
    cluster = make_cluster()
    daemon = start(cluster, [sys.executable, "-c", WITH_A_BUG], *flags)
    cluster.start_node("Nodo1")
    assert cluster.run("format", check=False, DAEMON_WAIT=0).returncode == 1
    assert daemon.wait(PATIENCE_S) == 1
    log = cluster.home / "logs/yamafs.log"
    assert daemon.communicate()[1].decode() == f"yamafs: the daemon stopped on an internal error; see {log}\n"
    assert "TypeError" in log.read_text()
