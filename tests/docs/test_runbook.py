"""Each accident of the runbook happens, and the page's own lines put it right."""

import os
import shutil

import pytest

from tests.docs.pages import page, section, shell_lines
from tests.docs.shell import Shell, install_programs
from tests.support.cluster import environment, wait_until

DATA = os.urandom(3_500_000)


@pytest.fixture
def admin(cluster, tmp_path):
    cluster.fs.write_bytes("/kept", DATA)
    env = environment(cluster.home)
    yield Shell(cluster, install_programs(tmp_path / "bin"), env)
    assert cluster.fs.read_bytes("/kept") == DATA
    wait_until(lambda: not cluster.fs.fsck(deep=True).problems, "a clean fsck")


def steps(heading):
    """A free port stands in for the default one, which may be taken."""
    lines = [line for _, line in shell_lines(section(page("runbook.md"), heading))]
    return [line.replace("--no-console", "--no-console --listen 127.0.0.1:0") for line in lines]


def wait_for_all_nodes(cluster):
    for name in ("Nodo1", "Nodo2", "Nodo3"):
        cluster.wait_for_node(name, "live")


def test_a_dead_node(cluster, admin):
    cluster.kill("Nodo3")
    cluster.wait_for_node("Nodo3", "down")
    for line in steps("A dead node"):
        admin.succeed(line)
    assert [node.name for node in cluster.fs.status().nodes] == ["Nodo1", "Nodo2"]


def test_a_replaced_disk(cluster, admin):
    start, check = steps("A replaced disk")
    cluster.kill("Nodo2")
    cluster.wait_for_node("Nodo2", "down")
    shutil.rmtree(cluster.data_file("Nodo2").parent)
    admin.type(start, "Nodo2")
    wait_until(lambda: cluster.fs.status().under_replicated == 0, "repair")
    assert "no damage" in admin.succeed(check)


def test_lost_metadata(cluster, admin):
    back_up, restore, check, release = steps("Lost metadata")
    token = cluster.fs.create_token("earlier", "reader")
    admin.succeed(back_up)
    cluster.fs.write_bytes("/later", b"stored since the backup")
    cluster.kill("daemon")
    for lost in ("metadata", "secrets"):
        shutil.rmtree(cluster.home / lost)

    admin.type(restore, "daemon")
    wait_for_all_nodes(cluster)
    assert cluster.connect(token=token).listdir() == ["kept"]
    assert "2 slots" in admin.type(check).stdout
    admin.succeed(release)
    assert cluster.used_slots() == 8


def test_a_mistaken_clean(cluster, admin):
    cluster.stop("daemon")
    cluster.start_daemon("--clean")
    wait_for_all_nodes(cluster)
    cluster.stop("daemon")
    admin.type(*steps("A mistaken `--clean`"), "daemon")
    cluster.wait_for_state("stable")
