"""Whatever goes in, by whichever way, comes out the same and is cut as promised."""

import codecs
import os

import pytest

from protocol.limits import PAGE_ROWS
from tests.support.inputs import MIB, binary_cuts, noise, readings, same, text_cuts
from tests.support.interfaces import StandardStreams, every_interface
from yamafs.client import copy_in, copy_out
from yamafs.client.attempt import READ_BACK_BLOCKS, WAVES_IN_FLIGHT
from yamafs.client.download import WINDOW_BATCHES
from yamafs.client.relay import RELAY_WAVE_BYTES
from yamafs.client.upload import WAVE_BYTES

ODD_NAMES = [
    *("a+b", "a b", "100%", "k=v", "#?;&", "-rf", "año.csv", "a[1].csv", "a1.csv", "*", "~", "it's"),
    *(" padded ", "back\\slash", "yamafs.x", "é" * 127 + "x"),
]


def around(*sizes):
    return [size + step for size in sizes for step in (-1, 0, 1)]


def shape(fs, name):
    entry, blocks = fs.info(f"/{name}")
    return entry.type, [block.size for block in blocks]


def assert_round_trip(way, files, type=None):
    way.store(files, type)
    back = way.fetch(list(files))
    assert back.keys() == files.keys()
    assert [name for name in files if back[name] != files[name]] == []
    assert way.cluster.used_slots() == 2 * sum(entry.blocks for entry in way.fs.scandir("/"))


@every_interface
def test_no_tail_is_lost_at_a_block_border(common, interface):
    files = {f"f{size}": noise(size, size) for size in [0, 1, *around(MIB, RELAY_WAVE_BYTES)]}
    assert_round_trip(interface(common), files)
    for name, data in files.items():
        assert shape(common.fs, name)[1] == binary_cuts(data)


@every_interface
def test_no_tail_is_lost_at_a_wave_or_window_border(common, interface):
    data = noise(WAVE_BYTES + MIB + 1)
    sizes = {*around(WAVE_BYTES), WINDOW_BATCHES * MIB + MIB + 1}
    assert_round_trip(interface(common), {f"f{size}": data[:size] for size in sizes})


@pytest.mark.parametrize("size", around(WAVES_IN_FLIGHT * WAVE_BYTES))
def test_no_tail_is_lost_when_every_wave_is_in_flight(common, size):
    data = noise(size)
    common.fs.write_bytes("/f", data)
    assert same(common.fs.read_bytes("/f"), data)


@pytest.mark.parametrize("count", around(PAGE_ROWS))
def test_no_file_is_lost_at_a_batch_border(common, tmp_path, count):
    (tmp_path / "in").mkdir()
    files = {f"{number:04}": b"%d" % number * (number % 3) for number in range(count)}
    for name, data in files.items():
        (tmp_path / "in" / name).write_bytes(data)
    assert common.fs.put(tmp_path / "in", "/tree", recursive=True).files == count
    assert common.fs.listdir("/tree") == list(files)
    assert common.fs.get("/tree", tmp_path / "out", recursive=True).files == count
    assert same({path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}, files)


def test_a_tree_survives_being_split_into_many_batches(common, tmp_path, monkeypatch):
    monkeypatch.setattr(copy_in, "BATCH_BYTES", MIB)
    monkeypatch.setattr(copy_out, "FILES_PER_DOWNLOAD", 2)
    files = {f"d{n % 2}/e{n % 3}/f{n}": noise(size, n) for n, size in enumerate([0, *around(MIB), 0, 7, 0])}
    for name, data in files.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_bytes(data)
    (tmp_path / "in" / "empty").mkdir()
    common.fs.put(tmp_path / "in", "/tree", recursive=True)
    common.fs.get("/tree", tmp_path / "out", recursive=True)
    assert same({name: (tmp_path / "out" / name).read_bytes() for name in files}, files)
    assert os.listdir(tmp_path / "out" / "empty") == []


@every_interface
def test_odd_names_are_taken_literally(common, interface):
    names = ODD_NAMES[:9] if interface is StandardStreams else ODD_NAMES
    assert_round_trip(interface(common), {name: f"I am {name}".encode() for name in names})
    assert sorted(common.fs.listdir("/")) == sorted(names)


def line(size):
    return b"x" * (size - 1) + b"\n"


TEXTS = {
    "crlf-across-the-border": (b"a\r\n" + b"x" * (MIB - 4) + b"\r\nend\r\n", [3, MIB - 2, 5]),
    "no-final-newline": (line(MIB - 2) + b"last", [MIB - 2, 4]),
    "bom-and-latin-1": (codecs.BOM_UTF8 + "año\r".encode("latin-1") * 3 + b"\n", [16]),
    "lines-of-a-block-and-just-under": (line(MIB - 1) + line(MIB) + line(1), [MIB - 1, MIB, 1]),
    "a-full-last-line-with-no-newline": (line(2) + b"x" * MIB, [2, MIB]),
}
BINARIES = {
    "utf-16": codecs.BOM_UTF16_LE + "日本".encode("utf-16-le") * 9,
    "a-line-just-over-a-block": line(9) + line(MIB + 1) + line(9),
}


@every_interface
def test_text_is_cut_at_line_ends_and_never_altered(common, interface):
    assert_round_trip(interface(common), {name: data for name, (data, _) in TEXTS.items()} | BINARIES)
    for name, (data, cuts) in TEXTS.items():
        assert shape(common.fs, name) == ("text", cuts) == ("text", text_cuts(data)), name
    for name, data in BINARIES.items():
        assert shape(common.fs, name) == ("binary", binary_cuts(data)), name


@every_interface
def test_the_type_can_be_stated(common, interface):
    way, data = interface(common), readings(2 * MIB + 5)
    way.store({"binary": data}, "binary")
    way.store({"text": b"\0" + data}, "text")
    assert shape(common.fs, "binary") == ("binary", binary_cuts(data))
    assert shape(common.fs, "text") == ("text", text_cuts(b"\0" + data))
    with pytest.raises(OSError, match="line 4 is longer"):
        way.store({"long": line(MIB) + line(5) + line(5) + line(MIB + 1)}, "text")
    assert common.fs.listdir("/") == ["binary", "text"]


@every_interface
def test_a_file_found_binary_late_is_cut_again(common, interface):
    text = readings(WAVE_BYTES + (READ_BACK_BLOCKS - 1) * MIB + 11)
    files = {"before": readings(MIB + 9), "late": text + b"\0" + text[:MIB], "then": b"text\n"}
    assert_round_trip(interface(common), files)
    assert shape(common.fs, "late") == ("binary", binary_cuts(files["late"]))
    assert shape(common.fs, "before") == ("text", text_cuts(files["before"]))
    assert shape(common.fs, "then") == ("text", [5])


def test_a_long_line_from_a_pipe_is_stored_as_binary_with_one_notice(common):
    data = readings(3 * MIB) + line(MIB + 1)
    notice = common.run("cpfrom", "-", "/f", input=data).stderr.decode()
    assert notice == "cpfrom: standard input has a line longer than 1 MiB, so it is stored as binary\n"
    assert shape(common.fs, "f") == ("binary", binary_cuts(data))
    assert same(common.fs.read_bytes("/f"), data)
