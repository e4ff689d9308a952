"""`open` gives objects that behave as Python's own files do."""

import csv
import gzip
import io
import multiprocessing
import os
import random
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

import yamafs
from tests.support.cluster import PATIENCE_S, wait_until
from tests.support.inputs import MIB, noise, readings, same
from yamafs.client.upload import WAVE_BYTES

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


def in_a_fork(action):
    child = multiprocessing.get_context("fork").Process(target=action, daemon=True)
    child.start()
    child.join(PATIENCE_S / 2)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.parametrize("make", [noise, readings])
def test_any_run_of_seeks_and_reads_matches_a_local_file(common, make):
    data, chance = make(3 * MIB + 77), random.Random(1)
    common.fs.write_bytes("/f", data)
    borders = [block.offset for block in common.fs.blocks("/f")] + [len(data)]
    with common.fs.open("/f") as ours:
        model = io.BytesIO(data)
        for _ in range(200):
            place = max(0, chance.choice(borders) + chance.randint(-2, 2))
            origin, start = chance.choice([(os.SEEK_SET, 0), (os.SEEK_CUR, model.tell()), (2, len(data))])
            assert ours.seek(place - start, origin) == model.seek(place)
            for _ in range(2):
                call, size = chance.choice(["read", "readline"]), chance.choice([0, 1, 3, 500, MIB + 1])
                assert same(getattr(ours, call)(size), getattr(model, call)(size))
                assert ours.tell() == model.tell()
        ours.seek(-5, os.SEEK_END)
        buffer = bytearray(9)
        assert (ours.peek(), ours.readinto(buffer), buffer[:5]) == (data[-5:], 5, data[-5:])
        ours.seek(0)
        assert same(list(ours), list(io.BytesIO(data)))


def test_misuse_gets_the_usual_errors(common):
    with common.fs.open("/f", "wb") as writer:
        with pytest.raises(TypeError):
            writer.write("text")
        with pytest.raises(io.UnsupportedOperation):
            writer.read()
    with common.fs.open("/f") as reader:
        assert reader.read() == reader.readline() == b""
        with pytest.raises(ValueError):
            reader.seek(-1)
        with pytest.raises(TypeError):
            reader.seek(1.5)
        with pytest.raises(io.UnsupportedOperation):
            reader.write(b"x")
    for call in (reader.read, reader.tell, lambda: writer.write(b"x")):
        with pytest.raises(ValueError, match="closed"):
            call()
    for path, mode, error in [
        ("/none", "rb", FileNotFoundError),
        ("/none/f", "wb", FileNotFoundError),
        ("/f", "xb", FileExistsError),
        ("/f/g", "rb", NotADirectoryError),
        ("/", "rb", IsADirectoryError),
        ("/f", "a+b", ValueError),
    ]:
        with pytest.raises(error):
            common.fs.open(path, mode)


def test_a_buffer_may_be_reused_as_soon_as_it_is_written(common):
    buffer = bytearray(MIB)
    with common.fs.open("/f", "wb", type="binary") as file:
        for value in range(3):
            buffer[:] = bytes([value]) * MIB
            file.write(buffer)
    assert same(common.fs.read_bytes("/f"), b"\0" * MIB + b"\1" * MIB + b"\2" * MIB)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-32", "utf-16-be"])
def test_text_modes_write_what_a_local_file_would_hold(common, tmp_path, encoding):
    rows = [["año", "two\nlines"], ["1", "2"]]
    for opener, path in [(open, tmp_path / "f"), (common.fs.open, "/f")]:
        with opener(path, "w", encoding=encoding, newline="") as file:
            csv.writer(file).writerows(rows)
    assert common.fs.read_bytes("/f") == (tmp_path / "f").read_bytes()
    with common.fs.open("/f", "r", encoding=encoding, newline="") as file:
        assert list(csv.reader(file)) == rows


def test_archive_modules_work_on_file_objects(common):
    data = noise(MIB + 5)
    with common.fs.open("/a.zip", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner", data)
    with common.fs.open("/a.gz", "wb") as file, gzip.open(file, "wb") as packed:
        packed.write(data)
    with common.fs.open("/a.zip") as zipped, common.fs.open("/a.gz") as gzipped:
        assert same(
            [zipfile.ZipFile(zipped).read("inner"), gzip.GzipFile(fileobj=gzipped).read()], [data, data]
        )


def test_threads_may_share_a_client(common):
    def round_trip(number):
        common.fs.write_bytes(f"/{number}", data := noise(number * 99_999, number))
        return common.fs.read_bytes(f"/{number}") == data

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(round_trip, range(24)))


def test_threads_that_share_a_file_object_lose_no_record(common):
    records = [b"%07d\n" % number * 12_503 for number in range(200)]
    with ThreadPoolExecutor(4) as pool:
        with common.fs.open("/f", "wb") as writer:
            list(pool.map(writer.write, records))
        with common.fs.open("/f") as reader:
            assert same(sorted(pool.map(reader.read, map(len, records))), records)


def test_a_forked_child_can_use_the_client_and_read_on(common):
    data = noise(20 * MIB)
    common.fs.write_bytes("/f", data)
    with common.fs.open("/f") as file:
        file.read(5 * MIB)  # By now threads are reading ahead, and the child has none of them.
        in_a_fork(lambda: common.fs.write_bytes("/rest", file.read()))
        assert same(file.read(), data[5 * MIB :])
    assert same(common.fs.read_bytes("/rest"), data[5 * MIB :])


def test_a_forked_child_cannot_publish_or_end_its_parents_upload(common):
    def meddle():
        with pytest.raises(yamafs.Error, match="process"):
            file.close()
        file.abort()

    with common.fs.open("/f", "wb") as file:
        file.write(b"first half, ")
        in_a_fork(meddle)
        assert not common.fs.exists("/f")
        file.write(b"second half")
    assert common.fs.read_bytes("/f") == b"first half, second half"


def test_a_dropped_upload_ends_although_a_forked_child_has_its_socket(common):
    file = common.fs.open("/f", "wb")
    file.write(noise(WAVE_BYTES))
    context = multiprocessing.get_context("fork")
    child = context.Process(target=context.Event().wait, daemon=True)
    child.start()
    try:
        del file
        wait_until(lambda: common.used_slots() == 0, "the slots to be freed", PATIENCE_S / 2)
    finally:
        child.kill()
        child.join()
