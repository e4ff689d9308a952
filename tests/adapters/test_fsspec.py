"""The backend's own promises, and the tools that people use it with."""

import multiprocessing
import pickle
import subprocess
import sys
from array import array
from concurrent.futures import ThreadPoolExecutor

import duckdb
import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
import pytest
from pandas.testing import assert_frame_equal

import yamafs
from protocol.messages.transfer import BeginUpload, Locate
from tests.support.inputs import MIB, noise, readings, same
from yamafs.client import lease, transport
from yamafs.client.upload import Upload

SALES = pd.DataFrame({"region": ["north", "süd", "north", "a b"], "amount": [1, 2, 3, 4]})


@pytest.mark.parametrize("name", ["a.csv", "new/a.csv.gz", "a.csv.zip", "año 1?#%20.csv"])
def test_pandas_writes_and_reads_csv_by_both_urls(fs, common, name):
    SALES.to_csv(f"yamafs:///{name}", index=False)
    assert common.fs.exists(f"/{name}")
    assert_frame_equal(pd.read_csv(f"yamafs://{common.address}/{name}"), SALES)


def test_partitioned_parquet_is_written_and_read(fs):
    SALES.to_parquet("yamafs:///by-pandas", partition_cols=["region"])
    options = {"filesystem": fs, "format": "parquet"}
    pa.dataset.write_dataset(
        pa.table(SALES), "/by-arrow", partitioning=["region"], partitioning_flavor="hive", **options
    )
    for name in ("by-pandas", "by-arrow"):
        assert len(fs.ls(f"/{name}")) == 3
        table = pa.dataset.dataset(f"/{name}", partitioning="hive", **options).to_table()
        assert table.sort_by("amount").to_pydict() == SALES.to_dict("list")
        north = pd.read_parquet(f"yamafs:///{name}", filters=[("region", "==", "north")])
        assert sorted(north.amount) == [1, 3]


def test_one_parquet_column_costs_only_its_blocks(fs, fetched):
    table = pa.table({"n": range(100), "blob": [noise(MIB // 10, seed) for seed in range(100)]})
    pa.parquet.write_table(table, "/wide.parquet", filesystem=fs, write_statistics=False)
    assert pd.read_parquet("yamafs:///wide.parquet", columns=["n"]).n.sum() == 4950
    assert fs.size("/wide.parquet") > 9 * MIB
    assert len(fetched) <= 3


def test_duckdb_reads_globs_and_writes(fs, common):
    SALES.to_csv("yamafs:///in/a.csv", index=False)
    SALES.to_csv("yamafs:///in/b.csv", index=False)
    with duckdb.connect() as database:
        database.register_filesystem(fs)
        totals = "select region, sum(amount)::int from read_csv('yamafs:///in/*.csv') group by 1"
        for _ in range(2):  # The second time, it writes under another name and moves that.
            database.sql(f"copy ({totals}) to 'yamafs:///totals.parquet'")
        found = database.sql(f"from read_parquet('yamafs://{common.address}/totals.parquet')").fetchall()
        assert dict(found) == {"north": 8, "süd": 4, "a b": 8}
        database.sql(f"copy ({totals}) to 'yamafs:///parts' (format parquet, partition_by (region))")
        assert database.sql("select count(*) from 'yamafs:///parts/*/*.parquet'").fetchall() == [(3,)]


def test_ranges_are_slices_and_fetch_only_their_blocks(fs, fetched):
    fs.pipe("/a", data := noise(5 * MIB))
    for start, end in [(5, 9), (-9, None), (None, 3), (-9, -2), (9, 5), (MIB, -4 * MIB + 1), (6 * MIB, None)]:
        fetched.clear()
        assert fs.cat_file("/a", start, end) == data[start:end]
        assert len(fetched) == bool(data[start:end])
    with fs.open("/a") as file:
        file.seek(MIB - 1)
        assert (file.read(2), file.read(2), len(fetched)) == (data[MIB - 1 :][:2], data[MIB + 1 :][:2], 2)


def test_a_file_reads_in_pieces_and_by_lines(fs):
    fs.pipe("/a", data := readings(4 * MIB))
    with fs.open("/a") as file:
        assert same(b"".join(iter(lambda: file.read(100_000), b"")), data)
        file.seek(0)
        assert same(list(file), data.splitlines(keepends=True))
    with fsspec.open("simplecache::yamafs:///a") as file:
        assert same(file.read(), data)


def test_bulk_calls_share_their_requests(fs, tmp_path, monkeypatch):
    sent, call = [], transport.call
    for module in (transport, lease):
        monkeypatch.setattr(
            module, "call", lambda to, request: sent.append(type(request)) or call(to, request)
        )
    contents = {f"/tree/{n % 3}/{n}": b"%d" % n for n in range(60)}
    for path, data in contents.items():
        (local := tmp_path / f"in{path}").parent.mkdir(parents=True, exist_ok=True)
        local.write_bytes(data)
    fs.put(tmp_path / "in/tree", "/", recursive=True)
    assert 1 <= sent.count(BeginUpload) <= 2
    assert fs.cat("/tree/*/*") == fs.cat("/tree", recursive=True) == contents
    fs.get("/tree", tmp_path / "out", recursive=True)
    assert sent.count(Locate) == 3
    assert {path: (tmp_path / path.replace("/tree", "out")).read_bytes() for path in contents} == contents


def test_a_dict_is_piped_in_one_upload(fs, monkeypatch):
    uploads, begin = [], Upload._begin
    monkeypatch.setattr(Upload, "_begin", lambda upload: uploads.append(upload) or begin(upload))
    contents = {f"/{n % 3}/{n}": b"%d" % n for n in range(60)} | {"/none": b"", "/long": readings(2 * MIB)}
    fs.pipe({**contents, "yamafs:///numbers": array("H", [257, 514])}, copies=3)
    assert (len(uploads), fs.info("/long")["copies"]) == (1, 3)
    assert same(fs.cat("/", recursive=True), {**contents, "/numbers": b"\1\1\2\2"})
    with pytest.raises(FileExistsError, match="/none"):
        fs.pipe({"/new": b"new", "/none": b"some"}, mode="create")
    with pytest.raises(TypeError):
        fs.pipe({"/new": b"new", "/none": "text"})
    assert (fs.exists("/new"), fs.cat("/none")) == (False, b"")


def test_put_and_cp_cut_a_file_as_asked(fs, common, tmp_path):
    (tmp_path / "a").write_bytes(b'1;"two\nlines"\n' * 100_000)
    fs.put(tmp_path / "a", "/a", csv=";", copies=3)
    fs.cp("/a", "/b")
    assert [(one.csv, one.delimiter) for one in common.fs.scandir("/")] == [("records", ";")] * 2
    assert fs.info("/a")["copies"] == 3


def test_cat_blames_the_file_that_failed(fs):
    fs.pipe({"/a": b"a", "/c": b"c", "/d/e": b"e"})
    found = fs.cat(["/a", "/b", "/c", "/d"], on_error="return")
    assert [type(one) for one in found.values()] == [bytes, yamafs.NotFound, bytes, yamafs.IsADirectory]
    assert fs.cat(["/a", "/b", "/c"], on_error="omit") == {"/a": b"a", "/c": b"c"}
    with pytest.raises(FileNotFoundError, match="/b"):
        fs.cat(["/a", "/b"])


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("/d/a", "/new/b", ["/d/s/[b]", "/e/c", "/new/b"]),
        ("/d/a", "/e/c", ["/d/s/[b]", "/e/c"]),
        ("/d/s/[b]", "/e", ["/d/a", "/e/[b]", "/e/c"]),
        ("/d", "/e", ["/e/c", "/e/d/a", "/e/d/s/[b]"]),
        ("/d/", "/e", ["/e/a", "/e/c", "/e/s/[b]"]),
        ("/d/*", "/e/", ["/e/a", "/e/c", "/e/s/[b]"]),
        (["/d/a", "/e/c"], ["/1", "/2"], ["/1", "/2", "/d/s/[b]"]),
        ("/d", "yamafs:///d/", ["/d/a", "/d/s/[b]", "/e/c"]),
    ],
)
def test_mv_renames(fs, fetched, source, target, expected):
    fs.pipe({"/d/a": b"a", "/d/s/[b]": b"b", "/e/c": b"c"})
    fs.mv(source, target, recursive=True)
    assert (fs.find("/"), fetched) == (expected, [])


def test_a_name_with_brackets_is_not_taken_for_a_pattern(fs, tmp_path):
    fs.pipe({"/a[1]": b"right", "/a1": b"wrong", "/d[1]/f": b"right", "/d1/f": b"wrong", "/e/keep": b""})
    fs.get("/a[1]", tmp_path / "one")
    fs.get("/d[1]", tmp_path, recursive=True)
    assert (tmp_path / "one").read_bytes() == (tmp_path / "d[1]/f").read_bytes() == b"right"
    fs.cp("/a[1]", "/copy")
    fs.cp("/d[1]", "/e", recursive=True)
    fs.mv(["/a[1]"], "/e/")
    assert fs.cat(("/copy", "/e/a[1]", "/e/d[1]/f")) == dict.fromkeys(
        ["/copy", "/e/a[1]", "/e/d[1]/f"], b"right"
    )
    assert fs.cat("/d[1]", recursive=True) == {"/d[1]/f": b"right"}
    assert fs.cat("/a[12]") == {"/a1": b"wrong"}


def test_removing_takes_what_was_named_and_no_more(fs, common):
    fs.pipe({"/d/s/a": b"", "/d/b": b"", "/x": b"", "/[x]": b""})
    with pytest.raises(yamafs.Invalid, match="three slashes"):
        fs.rm("yamafs://data/x")
    with pytest.raises(IsADirectoryError):
        fs.rm("/d")
    with pytest.raises(yamafs.Invalid, match="into itself"):
        fs.mv("/d/", "/d/s", recursive=True)
    fs.rm("/[x]")
    fs.rm("/d/**", recursive=True)
    assert fs.find("/") == ["/x"]
    assert [entry.path for entry in common.fs.list_trash()] == ["/[x]", "/d"]


def test_a_refusal_is_not_taken_for_absence(fs, common):
    refused = fsspec.filesystem("yamafs", address=common.address, token="wrong")
    for look in (refused.exists, refused.isdir, refused.isfile, refused.find, refused.glob):
        with pytest.raises(yamafs.Error):
            look("/a")


def _child(fs, file, expected):
    fs.pipe("/child", b"child")
    assert (fs.cat("/child"), same(file.read(), expected)) == (b"child", True)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_instances_survive_pickling_threads_and_fork(fs):
    fs.pipe("/a", data := noise(2 * MIB))
    with fs.open("/a") as file, ThreadPoolExecutor(4) as threads:
        file.read(5)
        child = multiprocessing.get_context("fork").Process(target=_child, args=(fs, file, data[5:]))
        child.start()
        copies = threads.map(lambda n: fs.pipe(f"/{n}", b"%d" % n) or fs.cat(f"/{n}"), range(20))
        assert list(copies) == [b"%d" % n for n in range(20)]
        child.join()
        assert child.exitcode == 0
        pickled = pickle.dumps((fs, file))
    code = "import pickle, sys; fs, file = pickle.load(sys.stdin.buffer); print(fs.cat('/7'), file.read(3))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], input=pickled, text=False).decode()
        == f"b'7' {data[5:8]}\n"
    )
    fs.pipe("/a", b"other")
    with pytest.raises(yamafs.Stale):
        pickle.loads(pickled)
