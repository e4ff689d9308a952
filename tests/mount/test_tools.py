"""Everyday programs work on the mount, and what they wrote is stored by the time they exit."""

import os

import pytest

from protocol.limits import MIB
from tests.support.needs import need_programs

THEN_NS = 1_600_000_000 * 10**9
FILES = {
    "año 1.csv": b"region,amount\nnorth,7\n",
    "deep/big": os.urandom(2 * MIB + 5),
    "deep/nothing": b"",
    "deep/sparse": bytes(2 * MIB) + b"island" + bytes(MIB),
}


@pytest.fixture
def tree(place):
    top = place.local / "tree"
    (top / "deep" / "empty").mkdir(parents=True)
    for name, data in FILES.items():
        with open(top / name, "wb") as file:
            file.seek(len(data) - len(data.lstrip(b"\0")))
            file.write(data.strip(b"\0"))
            file.truncate(len(data))
    for path in [top, *top.rglob("*")]:
        os.utime(path, ns=(0, THEN_NS))
    return top


@pytest.mark.parametrize(
    ("program", "line", "keeps_times"),
    [
        ("cp", "cp -r tree $M", False),
        ("cp", "cp -a tree $M", True),
        ("rsync", "rsync -r tree $M", False),
        ("rsync", "rsync -a tree $M", True),
        ("tar", "tar c tree | tar x -C $M", True),
    ],
)
def test_a_tree_is_copied_in_and_then_over_itself(place, tree, program, line, keeps_times):
    need_programs(program)
    for _ in range(2):
        place.shell(line)
        assert {name: place.stored(f"tree/{name}") for name in FILES} == FILES
        times = {entry.mtime_ns for _, entry in place.fs.walk(place.remote("tree"))}
        assert times == {THEN_NS} if keeps_times else min(times) > THEN_NS
    assert place.shell("diff -r tree $M/tree; cd $M; grep -rl north .") == "./tree/año 1.csv\n"
    place.shell("rm -r $M/tree")
    assert place.fs.listdir(place.remote("")) == []


def test_rsync_finds_nothing_to_do_and_then_only_the_change(place, tree):
    need_programs("rsync")
    assert place.shell("rsync -a tree $M; rsync -rti tree $M") == ""
    changes = place.shell("echo more >> tree/deep/big; rsync -rt --no-whole-file --out-format=%n tree $M")
    assert changes == "tree/deep/big\n"
    assert place.stored("tree/deep/big") == FILES["deep/big"] + b"more\n"


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("echo one > f", b"one\n"),
        ("echo a long one > f; echo two > f", b"two\n"),
        ("echo one >> f; echo two >> f", b"one\ntwo\n"),
        ("echo one > f; : > f", b""),
        ("touch f", b""),
        ("echo one > f; touch f", b"one\n"),
        ("{ echo one; /bin/echo two; (echo three); echo four >&2; } > f 2>&1", b"one\ntwo\nthree\nfour\n"),
        ("{ echo text; head -c 3000000 /dev/zero; } > f", b"text\n" + bytes(3_000_000)),
        ("exec 3> g; echo one >&3; mv g f; echo two >&3; exec 3>&-", b"one\ntwo\n"),
        ("exec 3>> f 4>> f; echo one >&3; echo two >&4; echo three >&3", b"one\ntwo\nthree\n"),
        ("printf 'b\\na\\n' > f; sort -o f f; sed -i s/a/c/ f", b"c\nb\n"),
        ("echo one > f; truncate -s 6 f", b"one\n\0\0"),
        ("echo one | gzip > f.gz; gunzip f.gz", b"one\n"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_shell_writes_as_on_any_disk(place, script, expected):
    place.shell(f"cd $M; {script}")
    assert place.stored("f") == expected
    assert os.listdir(place.folder) == ["f"]


@pytest.mark.parametrize(
    "line", ["cp s.csv $M", "rsync s.csv $M", "cat s.csv > $M/s.csv.tmp; mv $M/s.csv.tmp $M/s.csv"]
)
def test_a_csv_is_cut_at_records_even_under_a_temporary_name(place, line):
    need_programs(line.split()[0])
    record = b'7,"' + b"a line\n" * 100 + b'"\n'
    (place.local / "s.csv").write_bytes(record * 2000)
    place.shell(line)
    assert [block.size % len(record) for block in place.fs.blocks(place.remote("s.csv"))] == [0, 0]


def test_df_shows_the_room_for_files_with_two_copies(site, place):
    before = os.statvfs(place.folder)
    (place / "f").write_bytes(bytes(3 * MIB))
    assert before.f_bavail - os.statvfs(place.folder).f_bavail == 3
    assert place.shell("df -m --output=fstype,size $M").split()[-2:] == ["fuse.yamafs", str(3 * 4096 // 2)]
