"""Partitions give what pandas gives for the whole file, or a clear error."""

import csv
import gzip
import io
import zipfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import yamafs
from tests.support.inputs import MIB, readings, same
from yamafs.dask import frames

PADDING = "x" * 5000


def table(note="plain", rows=500, **dialect):
    """Three blocks. Notes end in a long line, so a cut at a line end tends to fall inside one."""
    out = io.StringIO()
    writer = csv.writer(out, **{"lineterminator": "\n", **dialect})
    writer.writerows([("n", "note"), *((n, note + PADDING) for n in range(rows))])
    return out.getvalue().encode()


def check(fs, data, partitions, name="/a.csv", **options):
    fs.pipe(name, data)
    frame = yamafs.dask.read_csv(name, blocksize="1MiB", **options)
    expected = pd.read_csv(io.BytesIO(data), **options)
    assert_frame_equal(frame.compute().reset_index(drop=True), expected, check_dtype=False)
    assert frame.npartitions == partitions


@pytest.mark.parametrize(
    ("data", "options"),
    [
        pytest.param(table(), {}, id="plain"),
        pytest.param(table('1,"two"\n' * 9), {}, id="newlines in quotes"),
        pytest.param(table("a;b\r\n", delimiter=";", lineterminator="\r\n"), {"sep": ";"}, id="semicolons"),
        pytest.param(table("a\nb"), {"engine": "python"}, id="python engine"),
        pytest.param(table(), {"engine": "pyarrow"}, id="pyarrow engine"),
        pytest.param(table().replace(b"plain", b'5" disk'), {}, id="stray quotes"),
        pytest.param(b'\xef\xbb\xbf"n\nn"' + table()[1:], {}, id="BOM, and a header of two lines"),
        pytest.param(b"junk\n\n# why\n" + table(), {"skiprows": 1, "comment": "#"}, id="preamble"),
        pytest.param(table()[7:], {"names": ["a", "b"], "usecols": ["a"]}, id="no header"),
        pytest.param(table().replace(b"plain", b"\xf1"), {"encoding": "latin-1"}, id="latin-1"),
        pytest.param(
            table()[:9999] + table()[9999:].replace(b"x\n", b"x,odd\n"),
            {"on_bad_lines": "skip"},
            id="bad lines",
        ),
    ],
)
def test_blocks_parse_as_the_whole_file_does(fs, data, options):
    check(fs, data, 3, **options)


@pytest.mark.parametrize(
    ("name", "data", "options"),
    [
        pytest.param("/a.txt", table("a\nb"), {}, id="not cut as CSV"),
        pytest.param("/a.csv", table("a\nb", quotechar="'"), {"quotechar": "'"}, id="another quote"),
        pytest.param("/a.csv", table("a\nb", delimiter=":"), {"sep": ":"}, id="another separator"),
        pytest.param(
            "/a.csv", table(rows=200).decode().encode("utf-16"), {"encoding": "utf-16"}, id="UTF-16"
        ),
        pytest.param("/a.csv", table(), {"skipfooter": 2, "engine": "python"}, id="footer"),
        pytest.param("/a.csv", table(), {"skiprows": [3, 400]}, id="numbered rows"),
        pytest.param("/a.csv", gzip.compress(table(), 0), {"compression": "gzip"}, id="gzip"),
    ],
)
def test_what_cannot_be_split_is_one_partition(fs, name, data, options, monkeypatch):
    monkeypatch.setattr(frames, "SAMPLE_BLOCKS", 1)
    with pytest.warns(UserWarning, match="one partition, since"):
        check(fs, data, 1, name, **options)


@pytest.mark.filterwarnings("ignore:Parsing dates")
@pytest.mark.parametrize("backend", [{}, {"dtype_backend": "pyarrow"}, {"keep_default_na": False}])
def test_a_files_first_date_sets_the_format_in_every_partition(fs, backend):
    def days(gaps):
        values = [""] * gaps + ["13/01/2024"] + ["02/03/2024"] * (499 - gaps)
        return ("day,note\n" + "".join(f"{day},{PADDING}\n" for day in values)).encode()

    check(fs, days(5), 3, parse_dates=["day"], **backend)
    check(fs, days(205), 3, parse_dates=["day"], date_format="%d/%m/%Y", **backend)
    with pytest.warns(UserWarning, match="no date_format"):
        check(fs, days(205), 1, parse_dates=["day"], **backend)


def test_late_quotes_in_a_file_cut_at_lines_are_refused(fs):
    fs.pipe("/a.txt", table() + table("1,inside\n2,")[7:])
    with pytest.raises(yamafs.Invalid, match="blocksize=None"):
        yamafs.dask.read_csv("/a.txt", blocksize="1MiB").compute()
    with pytest.raises(yamafs.Invalid, match="blocksize=None"):
        yamafs.dask.read_csv("/a.txt", blocksize="1MiB").partitions[3].compute()
    assert len(yamafs.dask.read_csv("/a.txt", blocksize=None)) == 1000


def test_folders_globs_and_lists(fs, common):
    files = {"1.csv": b"a,b\n1,007\n", "2.csv.gz": gzip.compress(b"b,a\nx,2.5\n"), "s/3.csv": b"a,b\n,\n"}
    others = {"empty.csv": b"", "header.csv": b"a,b\n", "_SUCCESS": b"ok", ".tmp/4.csv": b"a,b\n9,9\n"}
    fs.pipe({f"/d/{name}": data for name, data in {**files, **others}.items()})
    found = yamafs.dask.read_csv(f"yamafs://{common.address}/d").compute()
    assert found.fillna({"a": 0, "b": ""}).to_dict("list") == {"a": [1, 2.5, 0], "b": ["007", "x", ""]}
    assert yamafs.dask.read_csv("yamafs:///d/[12]*").a.sum().compute() == 3.5
    assert list(yamafs.dask.read_csv(["/d/2.csv.gz", "/d/1.csv"]).a.compute()) == [2.5, 1]
    for nothing in ("/d/*.tsv", "/missing"):
        with pytest.raises(FileNotFoundError):
            yamafs.dask.read_csv(nothing)
    fs.pipe("/d/other.csv", b"a,c\n1,2\n")
    with pytest.raises(yamafs.Invalid, match=r"other.csv.*\['b', 'c'\]"):
        yamafs.dask.read_csv("/d").compute()


def test_types_hold_in_every_partition(fs, monkeypatch):
    monkeypatch.setattr(frames, "SAMPLE_BLOCKS", 2)
    rows = ["1,1,a,2020-01-01,u", "2.5,oops,007,,v", "3,3,4,2020-01-03,w"]
    fs.pipe({f"/d/{n}.csv": f"i,j,code,day,kind\n{row}\n".encode() for n, row in enumerate(rows)})
    options = {"parse_dates": ["day"], "dtype": {"kind": "category"}}
    frame = yamafs.dask.read_csv("/d", **options)
    assert list(frame.code.compute()) == ["a", "007", "4"]
    assert frame.day.dt.day.sum().compute() == 4
    assert frame.groupby("kind", observed=True).code.count().compute().to_dict() == {"u": 1, "v": 1, "w": 1}
    with pytest.raises(yamafs.Invalid, match=r"1.csv.*dtype=\{'i': 'float64', 'j': 'str'\}"):
        frame.compute()
    assert yamafs.dask.read_csv("/d", dtype={"i": "float64", "j": "str"}).compute().i.sum() == 6.5


def test_booleans_with_gaps_stay_booleans(fs):
    fs.pipe({"/d/1.csv": b"a,b\nTrue,1\n", "/d/2.csv": b"a,b\n,True\n", "/d/3.csv": b"a,b\nFalse,\n,\n"})
    found = yamafs.dask.read_csv("/d").compute()
    assert (list(found.a.dropna()), list(found.b.dropna())) == ([True, False], ["1", "True"])


def test_a_malformed_row_shows_even_if_one_column_is_needed(fs, monkeypatch):
    monkeypatch.setattr(frames, "SAMPLE_BLOCKS", 1)
    fs.pipe({"/good.csv": table(), "/bad.csv": table() + b"1,2,3\n"})
    good = yamafs.dask.read_csv("/good.csv", blocksize="1MiB")
    assert (good.n.sum().compute(), len(good)) == (sum(range(500)), 500)
    with pytest.raises(pd.errors.ParserError, match="Expected 2 fields"):
        yamafs.dask.read_csv("/bad.csv", blocksize="1MiB").n.sum().compute()


@pytest.mark.parametrize("name", ["/a.zip", "/a.tar.gz"])
def test_an_archive_is_not_read_in_part(fs, name):
    with fs.open(name, "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("1.csv", "a\n1\n")
        archive.writestr("2.csv", "a\n2\n")
    with pytest.raises(yamafs.Invalid, match="archive"):
        yamafs.dask.read_csv(name)


def test_a_frame_stays_with_the_file_that_it_was_made_from(fs):
    fs.pipe("/a.csv", b"a\n1\n")
    frame = yamafs.dask.read_csv("/a.csv")
    with fs.open("/a.csv", "ab") as file:
        file.write(b"2\n")
    assert (frame.a.sum().compute(), yamafs.dask.read_csv("/a.csv").a.sum().compute()) == (1, 3)
    fs.pipe("/a.csv", b"a\n7\n")
    with pytest.raises(yamafs.Stale):
        frame.compute()


@pytest.mark.parametrize("bad", [{"nrows": 0}, {"index_col": 0}, {"chunksize": 9}, {"blocksize": 0}])
def test_options_that_cannot_work_are_refused(bad):
    with pytest.raises(yamafs.Invalid, match=next(iter(bad))):
        yamafs.dask.read_csv("/a.csv", **bad)


def test_text_is_a_bag_of_lines(fs):
    text = readings(3 * MIB - 999).decode().replace("\n", "ñ\r\n\ufeff")
    fs.pipe({"/d/a": text.encode("utf-8-sig"), "/d/b.gz": gzip.compress(b"one\ntwo"), "/d/c": b""})
    bag = yamafs.dask.read_text("/d", blocksize="2MiB", encoding="utf-8-sig")
    assert bag.npartitions == 4
    assert same(bag.compute(scheduler="sync"), [*io.StringIO(text, newline=None), "one\n", "two"])
