"""`yamafs --local N`, and the launchers of a checkout."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.cluster import CHECKOUT, YAMAFS, wait_until

LOCAL = ["--local=3", "--listen=127.0.0.1:0"]


def processes_of(cluster):
    """Running processes that were given this cluster's home folder as a flag."""
    found = []
    for command in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found += [command.parent.name] * (f"--home={cluster.home}\0".encode() in command.read_bytes())
        except OSError:
            continue
    return found


def test_a_second_run_finds_the_files_of_the_first(make_cluster):
    cluster = make_cluster()
    (cluster.folder / "tides.csv").write_bytes(b"high,low\n")
    first = cluster.run(*LOCAL, input=b"cpfrom tides.csv /\nstatus --json\n")
    assert first.stderr == b"" and processes_of(cluster) == []
    nodes = [(node["name"], node["total_blocks"]) for node in json.loads(first.stdout)["nodes"]]
    assert nodes == [("Nodo1", 65536), ("Nodo2", 65536), ("Nodo3", 65536)]

    second = cluster.run(*LOCAL, input=b"cat missing\ncat tides.csv\n", check=False)
    assert (second.returncode, second.stdout) == (1, b"high,low\n")
    assert second.stderr == b"cat: /missing: no such file or directory\n"

    grown = cluster.run("--local=4", "--size=9M", LOCAL[1], input=b"status --json\n")
    nodes = [(node["state"], node["total_blocks"]) for node in json.loads(grown.stdout)["nodes"]]
    assert nodes == [("live", 65536)] * 3 + [("live", 9)] and grown.stderr == b""
    assert processes_of(cluster) == []


@pytest.mark.parametrize("number, status", [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_the_nodes_go_down_with_the_daemon_however_it_ends(make_cluster, number, status):
    cluster = make_cluster()
    daemon = cluster.spawn("daemon", [*YAMAFS, *LOCAL, "--no-console"])
    cluster.wait_for_state("stable")
    cluster.fs.write_bytes("/f", b"kept\n")
    assert len(processes_of(cluster)) == 3
    daemon.send_signal(number)
    assert daemon.wait() == status
    wait_until(lambda: not processes_of(cluster), "the nodes to end")
    assert cluster.run(*LOCAL, input=b"cat f\n").stdout == b"kept\n"


def test_an_unattended_clean_local_start_formats_and_says_so(make_cluster):
    cluster = make_cluster()
    cluster.run(*LOCAL, input=b"cpfrom - /f\nthe rest of the input\n")
    cleaned = cluster.run("--clean", *LOCAL, input=b"status --json\n")
    assert json.loads(cleaned.stdout).items() >= {"state": "stable", "files": 0}.items()
    assert cleaned.stderr.endswith(b"the earlier state is now deleted\n")


def test_a_plain_local_start_keeps_a_state_that_was_set_aside(make_cluster):
    cluster = make_cluster()
    cluster.run(*LOCAL, input=b"cpfrom - /f\nprecious\n")
    cluster.run("--clean", LOCAL[1])
    shutil.rmtree(cluster.home / "nodes")
    assert f"set aside in {cluster.home}/set-aside/1" in cluster.run(*LOCAL).stderr.decode()
    assert (cluster.home / "set-aside/1/archivos/0/f").exists()


def test_admitting_a_removed_node_again_is_announced(make_cluster):
    cluster = make_cluster()
    cluster.run(*LOCAL, input=b"node remove Nodo3\n")
    assert b"Nodo3 was not a member" in cluster.run(*LOCAL).stderr


def test_a_local_node_that_cannot_start_is_named(make_cluster):
    cluster = make_cluster()
    cluster.data_file("Nodo2").mkdir(parents=True)
    result = cluster.run(*LOCAL, check=False)
    assert result.returncode == 1 and processes_of(cluster) == []
    assert result.stderr.startswith(b"yamafs: Nodo2 did not start: ") and result.stderr.count(b"\n") == 1


@pytest.mark.parametrize("launcher, program", [("yamafs.py", "yamafs"), ("datanode.py", "yamafs-datanode")])
def test_the_launchers_work_from_any_folder(tmp_path, launcher, program):
    shown = subprocess.check_output([sys.executable, CHECKOUT / launcher, "--help"], cwd=tmp_path, text=True)
    assert shown.startswith(f"usage: {program} ")


def test_a_launcher_without_the_libraries_says_what_to_install(tmp_path):
    (tmp_path / "protocol").mkdir()
    for name in ("yamafs.py", "protocol/__init__.py", "protocol/launch.py"):
        (tmp_path / name).write_bytes((CHECKOUT / name).read_bytes())
    result = subprocess.run([sys.executable, "-ES", tmp_path / "yamafs.py"], capture_output=True, text=True)
    assert result.returncode == 1 and result.stderr.count("\n") == 1 and "make run" in result.stderr
