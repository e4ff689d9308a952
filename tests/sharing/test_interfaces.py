"""A snapshot is readable, hidden and read-only through the adapters and over HTTP."""

import errno
import os

import dask
import fsspec
import pytest

from tests.support.gateway import Gateway
from tests.support.mounts import mounted
from tests.support.needs import need_fuse
from yamafs.adapters.fsspec import YamaFileSystem
from yamafs.dask import read_csv

FILE, OLD = "/d/.snapshot/s/t.csv", b"n\n1\n2\n"


@pytest.fixture
def site(common, monkeypatch):
    monkeypatch.setenv("YAMAFS_HOME", str(common.home))
    common.fs.mkdir("/d")
    common.fs.write_bytes("/d/t.csv", OLD)
    common.fs.create_snapshot("/d", "s")
    common.fs.write_bytes("/d/t.csv", b"n\n9\n", overwrite=True)
    yield common
    YamaFileSystem.clear_instance_cache()


def test_fsspec_and_dask(site, fetched):
    fs = fsspec.filesystem("yamafs")
    fs.copy("/d/.snapshot/s", "/new/e", recursive=True)
    fs.copy(FILE, "/d/t.csv")
    assert (fetched, site.used_slots()) == ([], 2)
    assert fs.cat(["/new/e/t.csv", "/d/t.csv", FILE]) == dict.fromkeys(
        ["/new/e/t.csv", "/d/t.csv", FILE], OLD
    )
    assert (fs.find("/d"), fs.glob("/d/.snapshot/*/*.csv")) == (["/d/t.csv"], [FILE])
    with dask.config.set(scheduler="synchronous"):
        assert read_csv(f"yamafs://{FILE}").n.sum().compute() == 3
    with pytest.raises(OSError, match="read-only"):
        fs.pipe(FILE, b"x")


def test_the_mount(site):
    need_fuse()
    with mounted(site):
        top = site.folder / "mount"
        file = top / FILE[1:]
        assert (file.read_bytes(), os.listdir(top / "d")) == (OLD, ["t.csv"])
        assert os.listdir(top / "d/.snapshot") == ["s"]
        for write in [
            lambda: file.write_bytes(b"x"),
            lambda: file.with_name("new").touch(),
            lambda: file.with_name("new").mkdir(),
            lambda: os.write(os.open(file, os.O_WRONLY | os.O_APPEND), b"x"),
            lambda: os.truncate(file, 0),
            lambda: file.rename(top / "x"),
            lambda: os.utime(file),
            file.unlink,
        ]:
            with pytest.raises(OSError) as caught:
                write()
            assert caught.value.errno == errno.EROFS
        assert file.read_bytes() == OLD


def test_http(site):
    gateway = Gateway(site, name="snapshot-gateway")
    try:
        assert gateway.request("GET", f"/files{FILE}").content == OLD
        assert gateway.request("GET", f"/webhdfs/v1{FILE}?op=OPEN").content == OLD
        listed = gateway.request("GET", "/webhdfs/v1/d/.snapshot?op=LISTSTATUS").json()
        assert [status["pathSuffix"] for status in listed["FileStatuses"]["FileStatus"]] == ["s"]
        refused = gateway.request("PUT", f"/files{FILE}", data=b"x")
        assert (refused.status_code, refused.json()["error"]) == (403, "ReadOnly")
        refused = gateway.request("DELETE", f"/webhdfs/v1{FILE}?op=DELETE").json()
        assert refused["RemoteException"]["exception"] == "SnapshotAccessControlException"
    finally:
        site.kill("snapshot-gateway")
