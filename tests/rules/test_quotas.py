"""Nothing takes a directory or a user past its quota, and the counts stay right."""

import errno
import io
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

import yamafs
from protocol.limits import MIB
from protocol.messages.transfer import BeginUpload, Commit, NewFile, StoredBlock
from tests.support.cluster import wait_until
from tests.support.inputs import noise
from yamafs import Quota, QuotaExceeded, TooManyFiles


@pytest.fixture
def fs(common):
    common.fs.mkdir(["/q", "/q/in", "/free"])
    return common.fs


@pytest.fixture
def ana(common, fs):
    yield common.connect(token=fs.create_token("ana", "writer"))
    fs.revoke_token("ana")
    with suppress(yamafs.NotFound):
        fs.remove_quota(user="ana")


def use(fs, holder):
    return next((one.files, one.size) for one in fs.list_quotas() if holder in (one.path, one.user))


def test_a_quota_can_be_filled_to_the_byte_and_no_further(common, fs):
    assert fs.set_quota("/q", size=100) == Quota("/q", None, 100, None, 0, 0)
    fs.write_bytes("/q/a", b"x" * 60, copies=3)
    with pytest.raises(OSError, match="/q may hold 100 B and holds 60 B, so another 41 B") as refusal:
        fs.write_bytes("/q/in/b", b"x" * 41)
    assert (refusal.value.errno, common.used_slots()) == (errno.EDQUOT, 3)
    fs.write_bytes("/q/in/b", b"x" * 40)
    assert fs.set_quota("/q", files=3) == Quota("/q", None, 100, 3, 100, 2)
    fs.write_bytes("/q/empty", b"")
    with pytest.raises(TooManyFiles):
        fs.open("/q/fourth", "wb")
    fs.remove_quota("/q")
    fs.write_bytes("/q/fourth", b"x")
    assert fs.list_quotas() == []


def test_appends_and_overwrites_count_what_they_add(fs):
    fs.set_quota("/q", size=10, files=1)
    fs.write_bytes("/q/a", b"1234\n")
    fs.write_bytes("/q/a", b"678\n", append=True)
    with pytest.raises(QuotaExceeded):
        fs.write_bytes("/q/a", b"01", append=True)
    fs.write_bytes("/q/a", b"0", append=True)
    fs.write_bytes("/q/a", b"0123456789", overwrite=True)
    with pytest.raises(QuotaExceeded):
        fs.write_bytes("/q/a", b"0123456789a", overwrite=True)
    fs.set_quota("/q", size=2, files=0)
    fs.write_bytes("/q/a", b"smaller", overwrite=True)
    fs.rename("/q/a", "/q/in/a")
    assert fs.read_bytes("/q/in/a") == b"smaller"


def test_every_quota_on_the_way_binds(fs):
    fs.set_quota("/q", size=10)
    fs.set_quota("/q/in", size=6)
    fs.write_bytes("/q/a", b"x" * 7)
    with pytest.raises(QuotaExceeded, match="/q may hold"):
        fs.write_bytes("/q/in/b", b"x" * 4)
    with pytest.raises(QuotaExceeded, match="/q/in may hold"):
        fs.rename("/q/a", "/q/in/a")
    assert [quota.path for quota in fs.list_quotas("/q/in")] == ["/q", "/q/in"]
    assert fs.list_quotas("/free") == []


def test_a_refused_move_or_restore_changes_nothing(fs):
    fs.set_quota("/q", size=10)
    fs.write_bytes("/q/a", b"x" * 8)
    fs.write_bytes("/free/big", b"x" * 11)
    for path, new_path in ("/free", "/q/free"), ("/free/big", "/q/a"):
        with pytest.raises(QuotaExceeded):
            fs.rename(path, new_path, overwrite=True)
    fs.remove("/q/a")
    fs.write_bytes("/q/b", b"x" * 8)
    with pytest.raises(QuotaExceeded):
        fs.restore("/q/a", "/q/new/a")
    assert fs.listdir("/q") == ["b", "in"]
    fs.restore("/q/a", "/free/a")
    fs.rename("/free/a", "/q/b", overwrite=True)
    assert use(fs, "/q") == (1, 8)


def test_open_uploads_hold_their_room_until_they_end(common, fs):
    fs.set_quota("/q", size=100)
    with closing(common.transport().take()) as link:
        link.call(BeginUpload(["/q/a"], blocks=1, sizes=[70]))
        with pytest.raises(QuotaExceeded, match="70 B more being uploaded"):
            fs.write_bytes("/q/b", b"x" * 31)
        fs.write_bytes("/free/b", b"x" * 31)
        with pytest.raises(QuotaExceeded):
            fs.rename("/free/b", "/q/b")
    wait_until(lambda: fs.rename("/free/b", "/q/b") is None, "the room to be given back")


def test_of_racing_uploads_exactly_those_that_fit_succeed(fs):
    def store(number):
        with suppress(QuotaExceeded):
            fs.write_bytes(f"/q/{number}", b"x" * 1000)

    fs.set_quota("/q", size=5500)
    with ThreadPoolExecutor(12) as pool:
        list(pool.map(store, range(24)))
    assert use(fs, "/q") == (5, 5000)


def test_a_stream_is_stopped_before_it_takes_slots_beyond_the_quota(common, fs):
    fs.set_quota("/q", size=5 * MIB)
    with pytest.raises(QuotaExceeded), fs.open("/q/a", "wb") as file:
        for _ in range(20):
            file.write(noise(MIB))
            assert common.used_slots() == 0
    with pytest.raises(QuotaExceeded):
        fs.store_via_daemon(io.BytesIO(noise(6 * MIB)), "/q/a")
    assert use(fs, "/q") == (0, 0)


def test_the_commit_goes_by_real_sizes_and_paths(common, fs):
    fs.set_quota("/q", size=10)
    with closing(common.transport().take()) as link:
        (stamp,) = link.call(BeginUpload(["/free/a"], blocks=1, sizes=[1])).stamps
        with pytest.raises(QuotaExceeded):
            link.call(Commit([NewFile("/q/a", "binary", 1)], [StoredBlock(stamp, 11, 0)]))
    assert common.used_slots() == 0


def test_a_users_quota_counts_their_files_wherever_they_are(fs, ana):
    ana.write_bytes("/q/in/a", b"x" * 6)
    fs.write_bytes("/q/in/admins", b"x" * 50)
    assert fs.set_quota(user="ana", size=10, files=2) == Quota(None, "ana", 10, 2, 6, 1)
    with pytest.raises(QuotaExceeded, match="the user ana"):
        ana.write_bytes("/free/b", b"x" * 5)
    with pytest.raises(QuotaExceeded, match="the user ana"):
        fs.write_bytes("/q/in/a", b"x" * 5, append=True)
    with pytest.raises(QuotaExceeded, match="the user ana"):
        ana.write_bytes("/q/in/admins", b"x" * 5, overwrite=True)
    ana.write_bytes("/q/in/a", b"xx", append=True)
    ana.rename("/q/in", "/free/in")
    assert use(ana, "ana") == (1, 8)
    ana.remove("/free/in", recursive=True)
    ana.write_bytes("/b", b"x" * 5)
    with pytest.raises(QuotaExceeded, match="the user ana"):
        fs.restore("/free/in")
    fs.write_bytes("/b", b"now the admin's", overwrite=True)
    fs.restore("/free/in")
    assert use(fs, "ana") == (1, 8)


def test_a_quota_follows_its_directory_and_goes_with_it(fs):
    fs.set_quota("/q/in", files=0)
    fs.rename("/q", "/r")
    assert [quota.path for quota in fs.list_quotas()] == ["/r/in"]
    fs.remove("/r", recursive=True)
    assert fs.list_quotas() == []
    fs.restore("/r")
    with pytest.raises(TooManyFiles):
        fs.write_bytes("/r/in/a", b"")
    fs.rmdir("/r/in")
    fs.mkdir("/r/in")
    fs.write_bytes("/r/in/a", b"")
    fs.set_quota("/", files=0)
    fs.format(force=True)
    assert fs.list_quotas() == []


def test_users_see_only_the_quotas_that_concern_them(common, fs, ana):
    for holder in {"path": "/q"}, {"path": "/free"}, {"user": "ana"}:
        fs.set_quota(**holder, files=5)
    confined = common.connect(token=fs.create_token("inner", "admin", trees="/q/in"))
    assert [quota.path for quota in confined.list_quotas()] == ["/q"]
    for client, holder in (confined, {"user": "ana"}), (confined, {"path": "/q"}), (ana, {"user": "ana"}):
        with pytest.raises(PermissionError):
            client.remove_quota(**holder)
    fs.revoke_token("inner")


def test_a_confined_writer_cannot_shed_its_quota(common, fs):
    fs.set_quota("/q", files=0)
    confined = common.connect(token=fs.create_token("shedder", "writer", trees=["/q", "/free"]))
    for shed in lambda: confined.remove("/q", recursive=True), lambda: confined.rename("/q", "/free/q"):
        with pytest.raises(PermissionError, match="only an admin"):
            shed()
    confined.rmdir("/q/in")
    fs.revoke_token("shedder")


def test_copies_count_in_full_and_snapshots_when_they_are_restored(fs, ana):
    fs.write_bytes("/q/in/a", b"x" * 6)
    fs.set_quota("/q/in", size=10)
    fs.set_quota(user="ana", size=5)
    fs.set_policy("/q/in", copies=1)
    with pytest.raises(QuotaExceeded, match="/q/in"):
        fs.copy("/q/in/a", "/q/in/b")
    with pytest.raises(QuotaExceeded, match="ana"):
        ana.copy("/q", "/free/q", recursive=True)
    fs.create_snapshot("/q", "then")
    fs.remove("/q/in/a")
    fs.set_quota("/q/in", size=5)
    with pytest.raises(QuotaExceeded, match="/q/in"):
        fs.restore_snapshot("/q", "then")
    fs.set_quota("/q/in", size=6)
    fs.restore_snapshot("/q", "then")
    assert fs.list_quotas("/q/in") == [Quota("/q/in", None, 6, None, 6, 1)]
    assert fs.policy("/q/in").copies == 1


@pytest.mark.parametrize("limit", [{"size": 10}, {"files": 2}], ids=str)
@pytest.mark.parametrize("holder", [{"path": "/q"}, {"user": "ana"}], ids=str)
def test_a_writer_cannot_hoard_in_snapshots(fs, ana, holder, limit):
    fs.set_quota(**holder, **limit)
    for name, path in ("a", "/q"), ("b", "/q/in"):
        ana.write_bytes("/q/in/f", name.encode() * 5, overwrite=True)
        ana.create_snapshot(path, name)
    with pytest.raises(QuotaExceeded, match=r"may keep (10 B|2 files) in snapshots and keeps \1"):
        ana.create_snapshot("/q/in", "c")
    ana.remove_snapshot("/q", "a")
    ana.create_snapshot("/q/in", "c")
    fs.create_snapshot("/q", "nightly")
    ana.write_bytes("/q/more", b"x" * 5)
    ana.create_snapshot("/free", "empty")


def test_snapshots_that_are_moved_in_must_fit(fs, ana):
    fs.set_quota("/q", size=10)
    ana.write_bytes("/free/f", b"x" * 6)
    for name in "ab":
        ana.create_snapshot("/free", name)
    with pytest.raises(QuotaExceeded, match="another 12 B"):
        ana.rename("/free", "/q/free")
    fs.rename("/free", "/q/free")
    ana.rename("/q/free", "/q/in/free")


def test_many_quotas_are_listed_in_pages(fs):
    names = [f"/q/{number:03}" for number in range(300)]
    fs.mkdir(names)
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda path: fs.set_quota(path, files=1), names))
    assert [quota.path for quota in fs.list_quotas()] == names


def test_a_tree_that_will_not_fit_is_refused_before_anything_is_copied(fs, tmp_path):
    (tmp_path / "in").mkdir()
    for number in range(1100):
        (tmp_path / "in" / str(number)).touch()
    fs.set_quota("/q/in", files=1099)
    with pytest.raises(TooManyFiles):
        fs.put(tmp_path, "/q", recursive=True)
    with pytest.raises(TooManyFiles):
        fs.sync(tmp_path, "/q")
    assert use(fs, "/q/in") == (0, 0)


def test_quotas_and_their_counts_survive_a_restart(cluster):
    fs = cluster.fs
    fs.mkdir("/q")
    fs.write_bytes("/q/a", b"12345")
    quotas = [fs.set_quota("/q", size=7), fs.set_quota(user="admin", files=1)]
    for end in cluster.kill, cluster.stop:
        end("daemon")
        cluster.start_daemon()
        wait_until(lambda: (s := fs.status()).state == "stable" and not s.under_replicated)
        assert fs.list_quotas() == quotas
        with pytest.raises(TooManyFiles):
            fs.write_bytes("/b", b"")
    assert fs.fsck().problems == []


def test_the_console_sets_lists_and_lifts(common, fs):
    script = """quota set /q --size 10G --files 1
        quota set /q --size none
        cpfrom /dev/null /q/a
        cpfrom /dev/null /q/b
        quota ls
        quota set /q
        quota set --size 1
        quota set /q --size lots
        quota set /q --size 99999999P
        quota set /q/a --size 1
        quota set --user ../x --size 1
        quota rm /q
        quota rm /q"""
    result = common.run("console", input=script.encode(), check=False)
    assert result.stdout.decode().splitlines()[1].split() == ["/q", "0", "B", "none", "1", "1"]
    causes = "quota exceeded", "give --size", "name a directory", "no size", "a limit is from", "is a file"
    for line, cause in zip(
        result.stderr.decode().splitlines(), [*causes, "user name", "has no quota"], strict=True
    ):
        assert cause in line


def test_the_console_points_out_a_misspelt_user(common, fs, ana):
    script = b"quota set --user ana --files 1\nquota set --user anna --files 1\nquota rm --user anna"
    (note,) = common.run("console", input=script).stderr.decode().splitlines()
    assert "anna has no token" in note
