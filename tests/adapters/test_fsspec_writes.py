"""However a file is opened through fsspec, only a clean close stores it."""

import gc
import gzip
import io
from contextlib import ExitStack, contextmanager, suppress

import fsspec
import pandas as pd
import pytest

from tests.support.cluster import wait_until
from yamafs.adapters import unwinding


@contextmanager
def own_opener(fs, way):
    file = fs.open("/a", way)
    try:
        yield file
    finally:
        file.close()


OPENERS = {
    "binary": lambda fs, way: fs.open("/a", f"{way}b"),
    "text": lambda fs, way: fs.open("/a", way),
    "gzip": lambda fs, way: fs.open("/a", f"{way}b", compression="gzip"),
    "gzip text": lambda fs, way: fs.open("/a", way, compression="gzip"),
    "buffered": lambda fs, way: io.BufferedWriter(fs.open("/a", f"{way}b")),
    "url": lambda fs, way: fsspec.open("yamafs:///a", f"{way}b"),
    "url text": lambda fs, way: fsspec.open("yamafs:///a", way),
    "url gzip text": lambda fs, way: fsspec.open("yamafs:///a", way, compression="gzip"),
}


def write(file):
    file.write("new" if isinstance(file, io.TextIOBase) else b"new")


@pytest.mark.parametrize("way", ["w", "a"])
@pytest.mark.parametrize("kind", OPENERS)
def test_only_a_clean_close_stores(fs, kind, way):
    pack, unpack = (gzip.compress, gzip.decompress) if "gzip" in kind else (bytes, bytes)
    fs.pipe("/a", pack(b"old"))
    with pytest.raises(KeyError), OPENERS[kind](fs, way) as file:
        write(file)
        raise KeyError
    with pytest.raises(KeyError), ExitStack() as stack:
        write(stack.enter_context(OPENERS[kind](fs, way)))
        raise KeyError
    write(OPENERS[kind](fs, way).__enter__())
    gc.collect(0)
    assert unpack(fs.cat("/a")) == b"old"

    def write_cleanly():
        with OPENERS[kind](fs, way) as file:
            write(file)
        return True

    wait_until(write_cleanly, "the dropped file to be let go")
    assert unpack(fs.cat("/a")) == (b"new" if way == "w" else b"oldnew")


def test_a_close_that_is_meant_stores_while_an_exception_is_handled(fs):
    class Reporter:
        def __enter__(self):
            pass

        def __exit__(self, *_):
            fs.write_text("/report", "failed")

    file = fs.open("/log", "w")
    try:
        with Reporter():
            raise KeyError
    except KeyError:
        file.write("handled")
        file.close()
    assert fs.cat(["/log", "/report"]) == {"/log": b"handled", "/report": b"failed"}


def test_a_failing_block_is_seen_through_a_generator_and_logged(fs, caplog):
    with suppress(KeyError), own_opener(fs, "w") as file:
        file.write("half")
        raise KeyError
    assert not fs.exists("/a")
    assert "/a is not stored" in caplog.text


def test_a_file_that_its_wrapper_leaves_open_is_not_dropped_in_silence(fs, caplog):
    with gzip.open(fs.open("/a.gz", "wb"), "wb") as file:
        file.write(b"all of it")
    assert not fs.exists("/a.gz")
    assert "/a.gz is not stored, since it was never closed" in caplog.text


def test_an_interpreter_that_hides_failing_blocks_neither_stores_half_nor_drops_quietly(fs, monkeypatch):
    assert unwinding.EXITS_CAN_BE_TOLD
    monkeypatch.setattr(unwinding, "opname", ["OTHER"] * 256)
    monkeypatch.setattr(unwinding, "EXITS_CAN_BE_TOLD", unwinding._exits_can_be_told())
    fs.write_text("/a", "old")
    with pytest.raises(OSError, match="/a is not stored"), fs.open("/a", "w") as file:
        file.write("half")
        raise KeyError
    with pytest.raises(KeyError), fs.open("/a", "wb") as file:
        file.write(b"half")
        raise KeyError
    assert fs.cat("/a") == b"old"


def test_pandas_failing_halfway_leaves_the_old_file(fs):
    class Unprintable:
        def __str__(self):
            raise KeyError

    for path in ("/a.csv", "/a.csv.gz"):
        fs.pipe(path, b"old")
        with pytest.raises(KeyError):
            pd.DataFrame({"a": [1, 2, Unprintable()]}).to_csv(f"yamafs://{path}", chunksize=1)
        assert fs.cat(path) == b"old"


@pytest.mark.parametrize("fails", [False, True])
def test_a_transaction_stores_at_its_end_or_not_at_all(fs, tmp_path, fails):
    (tmp_path / "b").write_bytes(b"b")
    with suppress(KeyError), fs.transaction:
        fs.pipe("/a", b"a")
        fs.put(tmp_path / "b", "/b")
        assert fs.find("/") == []
        if fails:
            raise KeyError
    assert fs.find("/") == ([] if fails else ["/a", "/b"])


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_text_gets_one_byte_order_mark(fs, encoding):
    with fsspec.open("yamafs:///a", "w", encoding=encoding) as file:
        file.write("año")
    with fsspec.open("yamafs:///a", "a", encoding=encoding) as file:
        file.write("s")
    assert fs.cat("/a") == "años".encode(encoding)
