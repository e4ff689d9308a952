"""Starting and ending a mount, and living through the system's failures."""

import errno
import os
import signal
import subprocess

import pytest

from protocol.limits import MIB
from tests.mount.test_calls import fails_with
from tests.support.cluster import PATIENCE_S
from tests.support.mounts import mounted
from tests.support.needs import need_fuse


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT, "fusermount3"])
def test_every_ending_unmounts_and_stores_no_half_file(site, place, ending):
    with mounted(site, "--root", place.remote(""), name="second") as folder:
        process = site.processes["second"]
        (folder / "whole").write_bytes(b"closed")
        if ending == "fusermount3":
            subprocess.run([ending, "-u", folder], check=True)
        else:
            descriptor = os.open(folder / "half", os.O_WRONLY | os.O_CREAT)
            os.write(descriptor, b"never closed")
            process.send_signal(ending)
        assert process.wait(PATIENCE_S) == 0
        if ending != "fusermount3":
            with fails_with(errno.ENOTCONN):
                os.close(descriptor)
        assert os.listdir(folder) == []
    assert place.fs.listdir(place.remote("")) == ["whole"]


def test_a_mount_that_was_killed_can_be_started_again(site, place):
    with mounted(site, "--root", place.remote(""), name="second") as folder:
        (folder / "f").write_bytes(b"closed")
        site.kill("second")
        with fails_with(errno.ENOTCONN):
            (folder / "g").write_bytes(b"must not land on the local disk")
    with mounted(site, "--root", place.remote(""), "--read-only", name="second"):
        assert (folder / "f").read_bytes() == b"closed"
        with fails_with(errno.EROFS):
            (folder / "g").touch()


def test_a_reader_gets_a_read_only_mount_of_what_the_token_allows(site, place):
    place.store("f", b"shared")
    place.fs.mkdir("/secret")
    token = place.fs.create_token("ana", "reader", trees=[place.remote("")])
    with mounted(site, name="second", TOKEN=token) as folder:
        assert os.listdir(folder) == [place.folder.name]
        assert (folder / place.folder.name / "f").read_bytes() == b"shared"
        with fails_with(errno.EACCES):
            os.listdir(folder / "secret")
        with fails_with(errno.EROFS):
            (folder / place.folder.name / "f").unlink()


def test_a_bad_start_is_one_line(site, place):
    (place.local / "mine").touch()
    for words, cause in [
        ([place.local], "is not empty"),
        ([place.local / "mine"], "Not a directory"),
        ([site.folder / "mount"], "already mounted"),
        (["--root=/missing", place.local / "new"], "/missing: no such"),
    ]:
        result = site.run("mount", *words, check=False)
        assert (result.returncode, result.stderr.count(b"\n")) == (1, 1)
        assert cause in result.stderr.decode()


def test_failures_of_the_system_reach_the_program_and_the_mount_outlives_them(make_cluster):
    need_fuse()
    cluster = make_cluster().boot(nodes=2, size="8M")
    data = os.urandom(3 * MIB)
    with mounted(cluster) as folder:
        (folder / "f").write_bytes(data)

        file = open(folder / "f", "wb", buffering=0)  # noqa: SIM115
        file.write(bytes(9 * MIB))
        with fails_with(errno.ENOSPC):
            file.close()
        assert (folder / "f").read_bytes() == data
        assert "no space left" in cluster.output("mount")

        file = open(folder / "g", "wb", buffering=0)  # noqa: SIM115
        file.write(b"one copy is not enough")
        cluster.kill("Nodo1")
        cluster.wait_for_node("Nodo1", "down")
        with fails_with(errno.EIO):
            file.close()
        assert (os.listdir(folder), (folder / "f").read_bytes()) == (["f"], data)

        cluster.kill("daemon")
        cluster.start_daemon()
        cluster.wait_for_state("stable")
        assert (folder / "f").read_bytes() == data

        cluster.corrupt_copy("/f", block=1, copy=0)
        cluster.corrupt_copy("/f", block=1, copy=1)
        with fails_with(errno.EIO):
            (folder / "f").read_bytes()
