"""Coded files through fsspec, Dask, the gateway and the mount."""

import subprocess

import fsspec
import pytest

import yamafs
from tests.support.gateway import Gateway
from tests.support.inputs import MIB, readings, same
from tests.support.mounts import mounted
from tests.support.needs import need_fuse

CSV = b"number,text\n" + readings(5 * MIB // 2).rpartition(b"\n")[0] + b"\n"


def test_fsspec_and_dask(common, key):
    options = {"home": str(common.home), "key_file": str(key)}
    remote = fsspec.filesystem("yamafs", **options)
    with remote.open("/a.csv", "wb", compress=True, encrypt=True) as file:
        file.write(CSV)
    remote.pipe_file("/b", b"hush", encrypt=True)
    remote.copy("/a.csv", "/c.csv")
    assert [entry.encrypted for entry in common.fs.scandir()] == [True] * 3
    assert remote.size("/c.csv") == len(CSV) and remote.cat_file("/c.csv", -MIB, -MIB + 9) == CSV[-MIB:][:9]
    remote.pipe_file("/clear", b"hush")
    common.fs.set_policy("/", encrypt=True)
    remote.copy("/clear", "/d")
    assert (common.fs.stat("/d").encrypted, remote.cat_file("/d")) == (True, b"hush")
    frame = yamafs.dask.read_csv("yamafs:///a.csv", storage_options=options)
    assert list(frame.number.compute(scheduler="sync")) == list(range(CSV.count(b"\n") - 1))


def test_a_gateway_uses_only_the_key_that_is_meant_for_it(common, fs, key):
    fs.write_bytes("/secret", CSV, compress=True, encrypt=True)
    fs.write_bytes("/packed", CSV, compress=True)
    try:
        keyless = Gateway(common, name="keyless", KEY_FILE=key)
        trusted = Gateway(common, name="trusted", GATEWAY_KEY_FILE=key)
        assert same(keyless.request("GET", "/files/packed").content, CSV)
        for url in ("/files/secret", "/webhdfs/v1/secret?op=OPEN"):
            refusal = keyless.request("GET", url)
            assert refusal.status_code == 403 and "GATEWAY_KEY_FILE" in refusal.text
            assert same(trusted.request("GET", url).content, CSV)
        part = trusted.request("GET", "/files/secret", headers={"Range": f"bytes={MIB - 500}-{MIB + 9}"})
        assert part.content == CSV[MIB - 500 : MIB + 10]
    finally:
        common.kill(*{"keyless", "trusted"} & common.processes.keys())


def test_a_mount_reads_appends_and_overwrites_with_its_owner_s_key(common, fs, key):
    need_fuse()
    fs.write_bytes("/secret", CSV, compress=True, encrypt=True)
    with mounted(common, name="keyless") as folder:
        assert (folder / "secret").stat().st_size == len(CSV)
        with pytest.raises(PermissionError):
            (folder / "secret").read_bytes()
        with pytest.raises(PermissionError):
            (folder / "secret").write_bytes(b"in the clear")
    with mounted(common, name="trusted", KEY_FILE=key) as folder:
        with open(folder / "secret", "ab") as file:
            file.write(b"more\n")
        assert same((folder / "secret").read_bytes(), CSV + b"more\n")
        (folder / "secret").write_bytes(b"anew")
        fs.mkdir("/vault")
        fs.set_policy("/vault", encrypt=True)
        (folder / "clear").write_bytes(b"hush")
        subprocess.run(["mv", "clear", "vault"], cwd=folder, check=True)
    assert (fs.read_bytes("/vault/clear"), fs.stat("/vault/clear").encrypted) == (b"hush", True)
    assert (fs.read_bytes("/secret"), fs.stat("/secret").encrypted) == (b"anew", True)
