"""Real WebHDFS clients. Spark has its own file."""

import subprocess

import fsspec
import hdfs
import pandas as pd
import pytest

from protocol.limits import MIB
from tests.support.cluster import PATIENCE_S
from tests.support.inputs import noise
from tests.support.needs import need_programs

CONTENT = noise(3 * MIB + 7)


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


def test_hdfscli(gateway, tmp_path):
    client, fs = hdfs.TokenClient(gateway.url, gateway.token), gateway.cluster.fs
    (tmp_path / "tree" / "año").mkdir(parents=True)
    (tmp_path / "tree" / "año" / "a b+c%.bin").write_bytes(CONTENT)
    (tmp_path / "tree" / "empty").touch()
    assert client.upload("tree", str(tmp_path / "tree"), n_threads=2) == "/user/admin/tree"
    client.upload("/user/admin", str(tmp_path / "tree"), overwrite=True)
    client.download("tree", str(tmp_path / "back"))
    assert subprocess.run(["diff", "-r", tmp_path / "tree", tmp_path / "back"]).returncode == 0

    with client.write("/log", encoding="utf-8") as writer:
        writer.write("one\n")
    client.write("/log", b"two\n", append=True)
    with client.read("/log", offset=2, length=4) as reader:
        assert reader.read() == b"e\ntw"
    client.set_times("/log", modification_time=1000)
    client.set_replication("/log", 3)
    client.makedirs("/old")
    client.rename("/log", "/old")
    assert (fs.stat("/old/log").mtime_ns, fs.stat("/old/log").copies) == (10**9, 3)
    assert client.content("/")["fileCount"] == 3 and client.checksum("/old/log")["length"] == 28
    assert client.delete("/old", recursive=True) and client.status("/old", strict=False) is None
    with pytest.raises(hdfs.HdfsError, match="does not exist"):
        client.list("/old")
    with pytest.raises(hdfs.HdfsError, match="does not support SETOWNER"):
        client.set_owner("tree", "other")


def test_fsspec(gateway):
    options = {"host": "127.0.0.1", "port": gateway.port, "token": gateway.token}
    remote = fsspec.filesystem("webhdfs", **options)
    with remote.open("/data/f", "wb", block_size=MIB) as file:
        for start in range(0, len(CONTENT), 700_000):
            file.write(CONTENT[start : start + 700_000])
    assert gateway.cluster.fs.read_bytes("/data/f") == CONTENT
    assert remote.cat_file("/data/f", MIB - 5, MIB + 5) == CONTENT[MIB - 5 : MIB + 5]
    remote.cp_file("/data/f", "/data/g")
    assert remote.ukey("/data/f") == remote.ukey("/data/g") and remote.glob("/data/*") == [
        "/data/f",
        "/data/g",
    ]

    frame, url = pd.DataFrame({"n": range(1000)}), f"webhdfs://127.0.0.1:{gateway.port}/data/n.parquet"
    frame.to_parquet(url, storage_options={"token": gateway.token})
    assert pd.read_parquet(url, storage_options={"token": gateway.token}).equals(frame)

    with remote.open("/data/g") as file:
        remote.rm("/data", recursive=True)
        with pytest.raises(FileNotFoundError):
            file.read()
    with pytest.raises(PermissionError):
        fsspec.filesystem("webhdfs", **options | {"token": "wrong"}).ls("/")


def test_curl(gateway, tmp_path):
    def curl(*words, input=None):
        command = ["curl", "-fsSL", "-H", f"Authorization: Bearer {gateway.token}", *map(str, words)]
        return subprocess.run(
            command, input=input, stdout=subprocess.PIPE, check=True, timeout=PATIENCE_S
        ).stdout

    need_programs("curl")
    url, local = f"{gateway.url}/webhdfs/v1/f", tmp_path / "f"
    local.write_bytes(CONTENT)
    curl("-T", local, f"{url}?op=CREATE")
    curl("-X", "POST", "-T", local, f"{url}?op=APPEND")
    assert curl(f"{url}?op=OPEN") == CONTENT * 2
    curl("-T", "-", f"{gateway.url}/files/piped", input=CONTENT)
    local.write_bytes(CONTENT[:1000])
    curl("-C", "-", "-o", local, f"{gateway.url}/files/piped")
    assert local.read_bytes() == CONTENT
