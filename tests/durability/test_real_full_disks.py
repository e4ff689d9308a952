"""Real processes on small file systems of their own: a clear error, nothing lost, and no restart needed."""

import errno
import os
import random
import subprocess

import pytest

from protocol.errors import NoSpace
from tests.support.cluster import wait_until
from tests.support.needs import need_programs, need_root, unavailable

DATA = random.Random(0).randbytes(3 << 20)


@pytest.fixture
def mount():
    need_root()
    need_programs("mount", "umount")
    folders = []

    def mount(folder, size):
        folder.mkdir(parents=True)
        if subprocess.run(
            ["mount", "-t", "tmpfs", "-o", f"size={size},mode=700", "tmpfs", folder]
        ).returncode:
            unavailable("this test needs to mount a tmpfs")
        folders.append(folder)
        return folder

    yield mount
    for folder in folders:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder, leave_bytes=0):
    usage, ballast = os.statvfs(folder), folder / "ballast"
    with open(ballast, "wb") as file:
        os.posix_fallocate(file.fileno(), 0, usage.f_bavail * usage.f_frsize - leave_bytes)
    return ballast


def failure_of(cluster, *words):
    result = cluster.run(*words, check=False)
    assert result.returncode == 1
    (line,) = result.stderr.decode().splitlines()
    return line


def test_a_daemon_with_a_full_disk_still_reads_and_removes_and_recovers_by_itself(mount, make_cluster):
    cluster = make_cluster(TRASH_DAYS=0)
    mount(cluster.metadata, "2M")
    fs = cluster.boot(nodes=2).fs
    for name in ("/kept", "/removed"):
        fs.write_bytes(name, DATA)
    assert fs.fsck().problems == []  # It waits for the tables.
    ballast = fill(cluster.metadata)
    fs.mkdir("/journaled")
    wait_until(lambda: fs.status().warnings, "the daemon to notice")
    assert "cannot write its tables: No space left on device" in failure_of(cluster, "mkdir", "/refused")
    with pytest.raises(NoSpace):
        fs.write_bytes("/refused", b"x")
    cluster.run("rm", "/removed")
    assert fs.read_bytes("/kept") == DATA and cluster.used_slots() == 6

    cluster.kill("daemon")
    cluster.start_daemon()
    cluster.wait_for_state("stable")
    assert fs.listdir("/") == ["journaled", "kept"]

    ballast.unlink()
    wait_until(lambda: (cluster.metadata / "archivos/1").exists() and not fs.status().warnings, "recovery")
    cluster.wait_for_node("Nodo1", "live")
    cluster.wait_for_node("Nodo2", "live")
    fs.write_bytes("/new", DATA)
    assert fs.fsck(deep=True).problems == []


def test_a_node_with_a_full_disk_refuses_clearly_and_has_room_again_after_rm(mount, make_cluster):
    cluster = make_cluster(TRASH_DAYS=0)
    folder = mount(cluster.data_file("Nodo1").parent, "16M")
    fs = cluster.boot(nodes=2).fs
    fs.write_bytes("/kept", DATA[:5000])
    fs.write_bytes("/removed", DATA + DATA)
    fill(folder, leave_bytes=1 << 20)
    (cluster.folder / "new").write_bytes(DATA)
    line = failure_of(cluster, "cpfrom", "new", "/")
    assert "Nodo1" in line and (os.strerror(errno.ENOSPC) in line or "full" in line)
    assert fs.listdir("/") == ["kept", "removed"]
    wait_until(lambda: cluster.used_slots() == 14, "the reserved slots to return")

    cluster.run("rm", "/removed")
    wait_until(lambda: fs.write_bytes("/new", DATA) or True, "room on Nodo1")
    assert (fs.read_bytes("/new"), fs.read_bytes("/kept")) == (DATA, DATA[:5000])
    assert fs.fsck(deep=True).problems == []


def test_cpto_onto_a_full_disk_keeps_the_old_file_and_leaves_nothing_else(mount, common, tmp_path):
    folder = mount(tmp_path / "small", "4M")
    common.fs.write_bytes("/file", DATA)
    (folder / "file").write_bytes(b"old")
    ballast = fill(folder, leave_bytes=1 << 20)
    line = failure_of(common, "cpto", "-f", "/file", folder)
    assert str(folder / "file") in line and os.strerror(errno.ENOSPC) in line
    assert sorted(os.listdir(folder)) == ["ballast", "file"] and (folder / "file").read_bytes() == b"old"
    ballast.unlink()
    common.run("cpto", "-f", "/file", folder)
    assert (folder / "file").read_bytes() == DATA
