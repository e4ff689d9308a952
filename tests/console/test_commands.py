"""What each command does and prints, from a pipe and from the shell."""

import hashlib
import json
import os
import re
import subprocess

import pytest

from tests.support import tables
from tests.support.cluster import YAMAFS, environment, wait_until
from tests.support.inputs import MIB, noise
from yamafs.console.commands.session import COMMANDS


def say(cluster, *lines):
    return cluster.run("console", input="\n".join(lines).encode()).stdout.decode().splitlines()


def everything(cluster):
    return [path for path, _ in cluster.fs.walk("/")]


def copies(cluster, block):
    return [copy.node for copy in cluster.fs.blocks("/d/b.bin")[block].copies]


@pytest.fixture
def filled(common):
    common.fs.mkdir("/d/e", parents=True)
    common.fs.write_bytes("/d/a.txt", b"high,low\n")
    common.fs.write_bytes("/d/b.bin", noise(MIB + 1))
    return common


def test_reports_have_their_promised_json_keys(filled):
    asked = ["status", "ls d", "info d/b.bin", "nodes", "df", "du d", "tree d"]
    status, listed, info, nodes, df, du, tree = map(json.loads, say(filled, *(f"{a} --json" for a in asked)))
    expected = {"state": "stable", "files": 2, "total_blocks": 12288, "free_blocks": 12282}
    assert status.items() >= {**expected, "under_replicated": 0}.items()
    for shown in (status["nodes"], nodes, df["nodes"]):
        rows = [(n["name"], n["state"], n["total_blocks"], n["free_blocks"]) for n in shown]
        assert rows == [(f"Nodo{number}", "live", 4096, 4094) for number in (1, 2, 3)]
    for shown in (listed, tree["children"]):
        rows = [(entry["name"], entry["type"], entry["size"]) for entry in shown]
        assert rows == [("a.txt", "text", 9), ("b.bin", "binary", MIB + 1), ("e", "directory", 0)]
    assert info.items() >= {"path": "/d/b.bin", "size": MIB + 1, "type": "binary", "available": True}.items()
    assert [block["bytes"] for block in info["blocks"]] == [MIB, 1]
    assert [[(c["node"], c["slot"]) for c in block["copies"]] for block in info["blocks"]] == [
        [(copy.node, copy.slot) for copy in block.copies] for block in filled.fs.blocks("/d/b.bin")
    ]
    assert (du["size"], du["files"], du["slots"]) == (MIB + 10, 2, 6)


def test_reports_read_well(filled):
    assert say(filled, "cd d", "pwd", "ls", "cd e/../..", "pwd", "tree") == [
        *("/d", "a.txt", "b.bin", "e/", "/", "/"),
        *("└── d/", "    ├── a.txt  9 B", "    ├── b.bin  1.0 MiB", "    └── e/"),
    ]
    shown = "\n".join(say(filled, "ls -l d", "info d/b.bin", "status", "df", "du"))
    for pattern in [
        r"binary .* 1\.0 MiB .* b\.bin",
        r"parent +/d",
        r"size +1\.0 MiB \(1048577 bytes\) in 2 blocks",
        r" +0 +1048576 .* Nodo\d\[\d\] +Nodo\d\[\d\]",
        r"state +stable",
        r"Nodo3 +live .* 4,096 +4,094 .*",
        r"total +12\.0 GiB +6\.0 MiB .*",
        r"1\.0 MiB +2 +6 +0 +/d",
    ]:
        assert re.search(f"^{pattern}$", shown, re.MULTILINE), f"{pattern} is not in\n{shown}"


def test_cpfrom_and_cpto_name_their_targets_as_cp_does(common, tmp_path):
    (tmp_path / "in/sub").mkdir(parents=True)
    (tmp_path / "out").mkdir()
    for name in ("a", "b", "sub/c"):
        (tmp_path / "in" / name).write_text(name)
    source, out = tmp_path / "in", tmp_path / "out"
    say(
        common,
        "mkdir d e",
        f"cpfrom {source}/a {source}/b d",
        f"cpfrom {source}/a yamafs:/d/named",
        f"cpfrom -f {source}/b d/a",
        f"cpfrom -r {source} d/",
        f"cpfrom -r {source}/sub renamed",
        f"cpfrom -r {source}/sub/. e",
        f"cpto d/a d/named {out}",
        f"cpto d/b {out}/other",
        f"cpto -f e/c {out}/named",
        f"cpto -r d/in renamed {out}/",
    )
    assert tables.snapshot(out) == {
        "a": b"b",
        "named": b"sub/c",
        "other": b"b",
        "renamed/c": b"sub/c",
        "in/a": b"a",
        "in/b": b"b",
        "in/sub/c": b"sub/c",
    }


def test_a_tree_is_copied_without_what_holds_no_data(common, tmp_path):
    (tmp_path / "file").write_text("data")
    (tmp_path / "link").symlink_to("file")
    (tmp_path / "loop").symlink_to(".")
    (tmp_path / "nowhere").symlink_to("missing")
    os.mkfifo(tmp_path / "pipe")
    notices = common.run("cpfrom", "-r", tmp_path, "/t").stderr.decode()
    assert re.findall(r"skipped \S+/(\w+):", notices) == ["loop", "nowhere", "pipe"]
    assert everything(common) == ["/t", "/t/file", "/t/link"]


def test_names_are_made_moved_and_removed(filled):
    say(filled, "rename d/a.txt c.txt", "mv d/c.txt d/e", "rename d/e f", "mv d/f /", "mv d/b.bin f/b")
    assert everything(filled) == ["/d", "/f", "/f/b", "/f/c.txt"]
    assert b"already exists" in filled.run("mkdir", "-p", "/f", "/g/h/i").stderr
    say(filled, "rm f/b f/c.txt", "mkdir d/x", "rm -d d f d/x", "rm -r g/h g/h/i")
    assert everything(filled) == ["/g"]
    say(filled, "rm -r g")
    assert everything(filled) == []


def test_only_the_named_file_is_touched(common):
    names = ["a[1].csv", "a1.csv", "*", "-rf", "a b", "a", "#?;&", "yamafs:x", "x"]
    for name in names:
        common.fs.write_bytes(f"/{name}", name.encode())
    say(common, "rm a[1].csv", "rm *", "rm -- -rf", r"rename a\ b '100% k=v'", "mv #?;& a+b", "rm ./yamafs:x")
    assert {name: common.fs.read_bytes(name).decode() for name in common.fs.listdir("/")} == {
        "a1.csv": "a1.csv",
        "a": "a",
        "x": "x",
        "100% k=v": "a b",
        "a+b": "#?;&",
    }


def test_control_characters_in_names_are_shown_escaped(common):
    name = "red\x1b[31m\nforged"
    common.fs.write_bytes(f"/{name}", b"")
    assert say(common, "ls") == [r"red\x1b[31m\nforged"]
    assert "\x1b" not in "".join(say(common, "ls -l", "tree")) + common.run("info", name).stdout.decode()
    assert common.json("ls")[0]["name"] == name


def test_md5_prints_as_md5sum_does(common):
    for name in ("plain", "a b", "back\\slash", "new\nline"):
        common.fs.write_bytes(f"/{name}", b"tides")
    digest = hashlib.md5(b"tides").hexdigest()
    assert common.run("md5", "/plain", "a b", "back\\slash", "new\nline").stdout.decode().splitlines() == [
        *(f"{digest}  /plain", f"{digest}  a b"),
        *(rf"\{digest}  back\\slash", rf"\{digest}  new\nline"),
    ]


def test_rm_b_and_cpblock_state_a_wish_that_repair_respects(filled):
    first, second = copies(filled, 0)
    (spare,) = {"Nodo1", "Nodo2", "Nodo3"} - set(copies(filled, 1))
    say(filled, "rm -b d/b.bin 0 0", f"cpblock d/b.bin 1 {spare}")
    assert filled.fs.repair() == 0
    assert (copies(filled, 0), len(set(copies(filled, 1)))) == ([second], 3)
    assert b"no other good copy" in filled.run("rm", "-b", "d/b.bin", 0, 0, check=False).stderr
    assert b"already" in filled.run("cpblock", "d/b.bin", 0, second, check=False).stderr
    assert first not in copies(filled, 0) and filled.fs.fsck(deep=True).problems == []
    say(filled, "setrep 2 d/b.bin")
    wait_until(lambda: len(copies(filled, 0)) == len(copies(filled, 1)) == 2, "two copies of each block")


def test_a_script_runs_every_line_and_fails_if_one_did(common):
    script = "\ufeffmkdir a\r\n\n# a comment\nmkdir a\nmkdir 'open\nformat\nmkdir b\nexit\nmkdir c\n"
    common.fs.write_bytes("/f", b"x")
    result = common.run("console", input=script.encode(), check=False)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 3)
    assert everything(common) == ["/a", "/b", "/f"]
    assert say(common, "format --yes", "ls") == ["formatted Nodo1, Nodo2, Nodo3: 12,288 slots, 12.0 GiB"]


def test_help_knows_every_command(common):
    shown = say(common, "help", *(f"help {name}" for name in COMMANDS), "rm --help")
    words = " ".join(" ".join(shown).split())
    for name, command in COMMANDS.items():
        assert f"usage: {command.usage}" in words
        assert " ".join(f"{name} {command.operands} {command.summary}".split()) in words
    assert shown.count(f"usage: {COMMANDS['rm'].usage}") == 2


def test_help_fits_a_narrow_terminal(common, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert max(map(len, say(common, "help", "help cpfrom", "help rm", "df"))) <= 80


def test_cat_ends_quietly_when_its_reader_has_had_enough(filled):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*YAMAFS, "cat", "/d/b.bin"], env=environment(filled.home), **pipes) as process:
        assert process.stdout.read(10) == noise(MIB + 1)[:10]
        process.stdout.close()
        assert process.stderr.read() == b""
