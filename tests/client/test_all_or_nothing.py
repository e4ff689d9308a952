"""A file appears whole or not at all, and what fails leaves no slot taken."""

import errno
import gc
import io
import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

import yamafs
from protocol.messages.transfer import Allocate, BeginUpload
from tests.support.cluster import YAMAFS, environment, wait_until
from tests.support.inputs import MIB, noise, same
from tests.support.interfaces import INTERFACES, every_interface
from yamafs.client.upload import WAVE_BYTES

SOME_WAVES = noise(WAVE_BYTES + 2 * MIB)


def assert_nothing_is_left(cluster):
    wait_until(lambda: cluster.used_slots() == 0, "the slots to be free again")
    assert cluster.fs.listdir("/") == []


@contextmanager
def upload_from_a_pipe(cluster, path):
    """A `cpfrom -` that has stored some blocks, and waits for more input."""
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*YAMAFS, "cpfrom", "-", path], env=environment(cluster.home), **pipes) as process:
        try:
            process.stdin.write(SOME_WAVES)
            process.stdin.flush()
            wait_until(cluster.used_slots, "slots to be reserved")
            yield process
        finally:
            process.kill()


def test_with_one_live_node_or_none_an_upload_fails_and_leaves_no_name(make_cluster):
    cluster = make_cluster().boot(nodes=2)
    for victim in ("Nodo1", "Nodo2"):
        cluster.kill(victim)
        cluster.wait_for_node(victim, "down")
        for interface in INTERFACES:
            with pytest.raises(OSError, match="needs 2 live DataNodes"):
                interface(cluster).store({"f": b"data"})
        with pytest.raises(yamafs.NotEnoughNodes):
            cluster.fs.write_bytes("/empty", b"")
        with pytest.raises(yamafs.NotEnoughNodes):
            cluster.fs.put(os.path.dirname(__file__), "/tree", recursive=True)
        assert_nothing_is_left(cluster)


def test_a_full_system_refuses_by_every_way_and_works_again_with_room(make_cluster):
    cluster = make_cluster().boot(nodes=2, size="4M")
    for interface in INTERFACES:
        with pytest.raises(OSError, match="no space left"):
            interface(cluster).store({"f": SOME_WAVES})
        assert_nothing_is_left(cluster)
    cluster.fs.write_bytes("/f", SOME_WAVES[: 4 * MIB])
    with pytest.raises(OSError) as refusal:
        cluster.fs.write_bytes("/f", b"other", overwrite=True)
    assert refusal.value.errno == errno.ENOSPC
    assert same(cluster.fs.read_bytes("/f"), SOME_WAVES[: 4 * MIB])


@every_interface
def test_an_existing_file_is_refused(common, interface):
    common.fs.write_bytes("/f", b"first")
    with pytest.raises(OSError, match="already exists"):
        interface(common).store({"f": b"second"})
    assert (common.fs.read_bytes("/f"), common.used_slots()) == (b"first", 2)


@pytest.mark.parametrize("mode, data", [("wb", SOME_WAVES), ("w", "a line\n" * 2_000_000)], ids=["wb", "w"])
class TestAnUnfinishedFileObject:
    @pytest.mark.parametrize("mishap", [RuntimeError, KeyboardInterrupt])
    def test_publishes_nothing_after_an_exception(self, common, mode, data, mishap):
        with pytest.raises(mishap), common.fs.open("/f", mode) as file:
            file.write(data)
            file.flush()
            assert common.used_slots() and not common.fs.exists("/f")
            raise mishap
        assert_nothing_is_left(common)

    def test_publishes_nothing_when_dropped(self, common, mode, data):
        file = common.fs.open("/f", mode)
        file.write(data)
        del file
        gc.collect()
        assert_nothing_is_left(common)


@pytest.mark.parametrize("call", ["put", "store_via_daemon"])
def test_a_source_that_fails_halfway_publishes_nothing(common, call):
    class Failing(io.BytesIO):
        def read(self, size):
            if data := super().read(size):
                return data
            raise OSError(errno.EIO, "the tape snapped")

    with pytest.raises(OSError, match="the tape snapped"):
        getattr(common.fs, call)(Failing(SOME_WAVES), "/f")
    assert_nothing_is_left(common)


@pytest.mark.parametrize(
    "number, status, said",
    [(signal.SIGINT, 130, b"yamafs: cancelled\n"), (signal.SIGTERM, 143, b""), (signal.SIGKILL, -9, b"")],
)
def test_a_stopped_client_publishes_nothing(common, number, status, said):
    with upload_from_a_pipe(common, "/f") as process:
        process.send_signal(number)
        assert (process.wait(), process.stderr.read()) == (status, said)
    assert_nothing_is_left(common)


def test_a_silent_upload_loses_its_lease_and_a_slow_one_keeps_it(make_cluster):
    cluster = make_cluster(UPLOAD_LEASE=2).boot(nodes=2)
    with cluster.fs.open("/slow", "wb") as slow:
        slow.write(SOME_WAVES)
        taken = cluster.used_slots()
        with cluster.transport().daemon() as silent:
            silent.call(BeginUpload(["/silent"], blocks=5))
            wait_until(lambda: cluster.used_slots() == taken, "the silent upload's slots to be freed")
            with pytest.raises(yamafs.Stale, match="lease"):
                silent.call(Allocate(1))
    assert cluster.fs.listdir("/") == ["slow"]


def test_of_two_writers_of_one_name_the_first_to_close_wins(common):
    early, late = common.fs.open("/f", "xb"), common.fs.open("/f", "xb")
    early.write(SOME_WAVES)
    late.write(b"the winner")
    late.close()
    with pytest.raises(FileExistsError):
        early.close()
    assert (common.fs.read_bytes("/f"), common.used_slots()) == (b"the winner", 2)


def test_of_racing_writers_by_every_way_exactly_one_wins(common):
    start = threading.Barrier(len(INTERFACES))

    def attempt(number):
        start.wait()
        try:
            INTERFACES[number](common).store({"f": noise(2 * MIB, number)})
        except OSError as error:
            assert "already exists" in str(error)
            return []
        return [number]

    with ThreadPoolExecutor(len(INTERFACES)) as pool:
        (winner,) = [number for won in pool.map(attempt, range(len(INTERFACES))) for number in won]
    assert same(common.fs.read_bytes("/f"), noise(2 * MIB, winner))
    wait_until(lambda: common.used_slots() == 4, "the losers' slots to be freed")


@pytest.mark.parametrize("change", [["mv", "/d", "/e"], ["rm", "-d", "/d"], ["rm", "-r", "/d"]], ids=" ".join)
def test_an_upload_whose_parent_goes_away_fails_and_leaks_nothing(common, change):
    common.fs.mkdir("/d")
    with upload_from_a_pipe(common, "/d/f") as process:
        common.run(*change)
        assert process.communicate()[1] == b"yamafs: /d: no such directory\n"
        assert process.returncode == 1
    assert (common.fs.status().files, common.used_slots()) == (0, 0)


def test_an_upload_does_not_outlive_a_format(common):
    with pytest.raises(yamafs.Error), common.fs.open("/f", "wb") as file:
        file.write(SOME_WAVES)
        common.fs.format(force=True)
    assert_nothing_is_left(common)


@pytest.mark.parametrize("how", ["stream", "read_via_daemon", "open"])
def test_a_reader_of_a_replaced_file_gets_one_version_or_an_error(common, how):
    old = noise(20 * MIB, 1)
    common.fs.write_bytes("/f", old)
    source = getattr(common.fs, how)("/f")
    pieces = iter(lambda: source.read(MIB), b"") if how == "open" else source
    got = bytes(next(pieces))
    common.fs.remove("/f", purge=True)
    common.fs.write_bytes("/f", noise(20 * MIB, 2))  # First fit gives it the very same slots.
    try:
        for piece in pieces:
            got += piece
    except yamafs.Stale:
        assert same(got, old[: len(got)])
    else:
        assert same(got, old)
    assert common.fs.fsck(deep=True).problems == []


def test_a_replaced_file_is_never_missing_or_mixed(common):
    versions = [noise(MIB + 9, number) for number in range(8)]
    common.fs.write_bytes("/f", versions[0])
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [common.fs.write_bytes("/f", new, overwrite=True) for new in versions])
        while not writing.done():
            with suppress(yamafs.Stale):  # The one error allowed: its version was freed in mid-read.
                assert same(common.fs.read_bytes("/f") in versions, True)
        writing.result()
    assert same(common.fs.read_bytes("/f"), versions[-1])


def test_a_download_shows_no_partial_file_and_leaves_none_when_cancelled(common, tmp_path):
    def cancel(done, total):
        assert not (tmp_path / "f").exists()
        if done > MIB:
            raise KeyboardInterrupt

    common.fs.write_bytes("/f", SOME_WAVES)
    with pytest.raises(KeyboardInterrupt):
        common.fs.get("/f", tmp_path / "f", progress=cancel)
    assert os.listdir(tmp_path) == []


def test_a_download_spares_a_local_file_that_appears_meanwhile(common, tmp_path):
    common.fs.write_bytes("/f", b"remote")
    with pytest.raises(FileExistsError):
        common.fs.get("/f", tmp_path / "f", progress=lambda *_: (tmp_path / "f").write_text("local"))
    assert (os.listdir(tmp_path), (tmp_path / "f").read_text()) == (["f"], "local")
