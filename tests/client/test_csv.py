"""Every block of a CSV file is a CSV file."""

import codecs
import csv
import io
import random
from itertools import accumulate, pairwise
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import yamafs
from tests.support.inputs import MIB, readings, same, text_cuts
from yamafs.client import cutting, records
from yamafs.client.records import guess_delimiter

DELIMITERS = st.sampled_from(",;\t|")
BOMS = st.sampled_from([b"", codecs.BOM_UTF8])
STEADY = settings(max_examples=400, deadline=None, derandomize=True, database=None)


def parse(blocks, delimiter):
    texts = [block.decode("utf-8" if number else "utf-8-sig") for number, block in enumerate(blocks)]
    return [row for text in texts for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)]


def record_ends(data, delimiter):
    """The line ends after which Python's reader is between records. Also counts the end of the data."""
    lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    ends = list(accumulate(map(len, lines), initial=len(data) - sum(map(len, lines))))
    reader = csv.reader(map(bytes.decode, lines), delimiter=delimiter)
    found = [ends[reader.line_num] for _ in reader]
    return [end for end in found if data[end - 1 : end] == b"\n"] + [len(data)]


def record_cuts(data, delimiter, block_bytes=MIB):
    """The sizes of blocks that are as full as whole records make them; None if some record does not fit."""
    ends, cuts = record_ends(data, delimiter), [0]
    while cuts[-1] < len(data):
        cuts.append(max((end for end in ends if end <= cuts[-1] + block_bytes), default=0))
        if cuts[-1] == cuts[-2]:
            return None
    return [end - start for start, end in pairwise(cuts)]


def cut_small(data, block_bytes, option, look=4):
    with patch.object(cutting, "BLOCK_BYTES", block_bytes), patch.object(records, "FIRST_LOOK_BYTES", look):
        cutter, source, blocks = cutting.Cutter("text", "f", "/f", option), io.BytesIO(data), []
        while True:
            cutter.add(more := source.read(cutter.room))
            while block := cutter.take(final=not more):
                blocks.append(bytes(block))
            if not more:
                return blocks, cutter


@STEADY
@given(st.randoms(use_true_random=True), DELIMITERS, BOMS, st.integers(30, 150), st.integers(1, 20))
def test_any_text_parses_block_by_block_as_it_does_whole(chance, delimiter, bom, block_bytes, look):
    bits = ['"', '"', '""', delimiter, f'{delimiter}"', *",;\t\r a\ufeff", "\n", "\r\n"]
    lines = ["".join(chance.choices(bits, k=chance.randrange(8))) for _ in range(chance.randrange(60))]
    data = bom + "\n".join(lines).encode()
    blocks, cutter = cut_small(data, block_bytes, delimiter, look)
    assert b"".join(blocks) == data
    assert all(block.endswith(b"\n") for block in blocks[:-1])
    cuts = record_cuts(data, delimiter, block_bytes)
    assert cutter.csv == ("lines" if cuts is None else "records")
    if cuts:
        assert list(map(len, blocks)) == cuts
        assert parse(blocks, delimiter) == parse([data], delimiter)


@STEADY
@given(
    st.randoms(use_true_random=True),
    DELIMITERS,
    BOMS,
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(1, 5),
)
def test_so_does_a_table_whose_delimiter_is_detected(chance, delimiter, bom, quoting, newline, width):
    def field():
        return "".join(chance.choices([*'",;\t|\n ñ', "\r\n", "word", "12"], k=chance.randrange(6)))

    rows = [[f"c{n}" for n in range(width)]] + [[field() for _ in range(width)] for _ in range(200)]
    delimiter, out = delimiter if width > 1 else ",", io.StringIO()
    csv.writer(out, delimiter=delimiter, quoting=quoting, lineterminator=newline).writerows(rows)
    blocks, cutter = cut_small(bom + out.getvalue().encode(), 400, True)
    assert cutter.csv == "records"
    assert parse(blocks, delimiter) == rows


@pytest.mark.parametrize(
    ("text", "delimiter"),
    [
        ("a;b\n1,5;2,5\n3,5;4,5\n", ";"),
        ("1,5;2,5\n3,5;4,5\n", ";"),
        ('Sales, by year\n\nyear;note\n1;"a\nb"\n2;"c"\n3;d\n', ";"),
        ('id,tags\n1,"a;b"\n2,"c;d"\n', ","),
        ('1,"a;b"\n2,"c;d"\n', ","),
        ("id,tags\n1,a|b\n2,c|d\n3,e|f,\n", ","),
        ('id\tname\n1\tSmith, J\n2\t5" disk\n', "\t"),
        ('id;size\n1;5"\n2;3"\n', ";"),
        ("name\nana\nx;y\neva\n", ","),
        ('"a;b"\n"c;d"\n', ","),
    ],
)
def test_the_delimiter_is_detected(text, delimiter):
    assert guess_delimiter(text.encode(), 0, ",") == delimiter


def reviews(size, delimiter=",", newline="\n"):
    """Most line ends are inside fields, and some unquoted fields have a quote."""
    chance, rows, total = random.Random(1), [f'"the{newline}id"{delimiter}item{delimiter}text{newline}'], 0
    while total < size:
        text = f'a ""fine"" one{delimiter}{newline}' * chance.randrange(40)
        rows.append(delimiter.join([str(total), chance.choice(['5" disk', "tape"]), f'"{text}"{newline}']))
        total += len(rows[-1])
    return "".join(rows).encode()


def sizes(fs, path):
    return [block.size for block in fs.blocks(path)]


def way(fs, path):
    entry = fs.stat(path)
    return entry.type, entry.csv, entry.delimiter


@pytest.mark.parametrize(
    ("path", "option", "delimiter", "newline", "bom"),
    [
        ("/a.csv", None, ",", "\n", b""),
        ("/A.CSV", None, ";", "\r\n", codecs.BOM_UTF8),
        ("/a.tsv", None, "\t", "\n", b""),
        ("/a.dat", True, "|", "\n", b""),
    ],
)
def test_stored_and_appended_files_are_cut_at_records(common, path, option, delimiter, newline, bom):
    fs, data = common.fs, bom + reviews(3 * MIB, delimiter, newline)
    cuts = record_cuts(data, delimiter)
    assert cuts != text_cuts(data)
    fs.write_bytes(path, data, csv=option)
    assert (sizes(fs, path), way(fs, path)) == (cuts, ("text", "records", delimiter))
    assert same(parse(map(bytes, fs.stream(path)), delimiter), parse([data], delimiter))

    fs.write_bytes(path, b"", overwrite=True, csv=option)
    fs.rename(path, "/renamed")
    for start, end in pairwise([0, 2, 900, MIB - 1, MIB + 7, 2 * MIB, len(data)]):
        fs.write_bytes("/renamed", data[start:end], append=True)
    assert (sizes(fs, "/renamed"), way(fs, "/renamed")) == (cuts, ("text", "records", delimiter))
    assert same(fs.read_bytes("/renamed"), data)


def test_other_files_are_cut_at_lines_as_ever(common):
    fs, quoted, plain = common.fs, reviews(2 * MIB), readings(2 * MIB + 9)
    for path, data, option, expected in [
        ("/plain.csv", plain, None, ("text", "records", ",")),
        ("/small.csv", b'a;"b', None, ("text", "records", "")),
        ("/quoted.txt", quoted, None, ("text", "", "")),
        ("/refused.csv", quoted, False, ("text", "", "")),
    ]:
        with fs.open(path, "wb", csv=option) as file:
            file.write(data)
        assert (sizes(fs, path), way(fs, path)) == (text_cuts(data), expected)
    fs.write_bytes("/wide.csv", "a,b\n".encode("utf-16"))
    fs.write_bytes("/plain.csv", b"\0", append=True)
    assert way(fs, "/wide.csv") == way(fs, "/plain.csv") == ("binary", "", "")


def test_the_console_says_how_a_file_was_cut_even_after_a_restart(cluster):
    good, broken = reviews(MIB + 9, "\t"), b'a,b\n1,"never closed\n' + readings(2 * MIB)
    cluster.run("cpfrom", "--csv", "-", "/good", input=good)
    cluster.run("cpfrom", "--delimiter", ";", "-", "/told", input=b"a,b\n")
    assert b"never closed" in cluster.run("cpfrom", "-", "/broken.csv", input=broken).stderr
    cluster.stop("daemon")
    cluster.start_daemon()
    cluster.wait_for_state("stable")
    fs = cluster.fs
    fs.write_bytes("/broken.csv", b'",x\n', append=True)
    assert same(fs.read_bytes("/broken.csv"), broken + b'",x\n')
    assert sizes(fs, "/broken.csv") == [4, *text_cuts(broken[4:] + b'",x\n')]
    assert b"CSV cut at record ends, tab-separated" in cluster.run("info", "/good").stdout
    assert b"CSV cut at line ends" in cluster.run("info", "/broken.csv").stdout
    assert cluster.json("info", "/told").items() >= {"csv": "records", "delimiter": ";"}.items()


def test_wishes_that_cannot_be_met_are_refused(common):
    fs, data = common.fs, readings(MIB + 9)
    fs.write_bytes("/text", data)
    fs.write_bytes("/a.csv", data)
    fs.write_bytes("/binary", b"\0")
    before = list(fs.scandir("/"))
    for path, options, words in [
        ("/new", {"csv": "ab"}, "delimiter is a comma"),
        ("/new", {"csv": True, "type": "binary"}, "cannot be cut as CSV"),
        ("/text", {"csv": True}, "was not cut as CSV"),
        ("/a.csv", {"csv": ";"}, "delimiter ','"),
        ("/binary", {"csv": True}, "is binary"),
    ]:
        with pytest.raises(yamafs.Invalid, match=words):
            fs.write_bytes(path, b"x\n", append=True, **options)
    assert list(fs.scandir("/")) == before
