"""Bad input gets one line that names the cause, and changes nothing."""

import os
import subprocess

import pytest

from tests.support import tables
from tests.support.cluster import YAMAFS, environment
from tests.support.inputs import MIB

FAILURES = {
    "cpfrom missing /": "cannot read missing: No such file",
    "cpfrom local missing /d": "cannot read missing",
    "cpfrom /proc/self/mem /": "cannot read /proc/self/mem",
    "cpfrom folder /": "use -r",
    "cpfrom local /f": "already exists; use -f",
    "cpfrom local f /": "/f already exists",
    "cpfrom local local /d": "two sources",
    "cpfrom local /none/": "no such directory",
    "cpfrom local /f/": "is a file",
    "cpfrom -r folder /f": "is a file",
    "cpfrom -r --text folder /": "line 1 is longer",
    "cpfrom -r latin /": "not valid UTF-8",
    "cpfrom - /d": "has no name",
    "cpfrom --copies 4 local /": "needs 4 live DataNodes",
    "cpfrom --copies 0 local /": "from 1 to",
    f"cpfrom local {'x' * 256}": "the limit for a file is 255",
    "cpto none .": "no such file",
    "cpto d .": "use -r",
    "cpto d/g f .": "already exists; use -f",
    "cpto f none/": "no such local directory",
    "cpto f none/f": "cannot write none/f",
    "cpto f /dev/full": "No space left",
    "cpto -r d local": "is a file",
    "cat d": "is a directory",
    "md5 none": "no such file",
    "info d": "is a directory",
    "ls none": "no such file",
    "ls ''": "empty",
    "tree none": "no such file",
    "du none": "no such file",
    "cd f": "is a file",
    "mkdir d": "already exists",
    "mkdir new d": "already exists",
    "mkdir -p f": "is a file",
    "mkdir none/new": "mkdir -p",
    f"mkdir {'x' * 255}": "the limit for a directory is 254",
    "rename f d/f": "use `mv`",
    "rename f d": "already exists",
    "rename / x": "cannot be moved",
    "mv d d/e": "into itself",
    "mv f d d/e": "into itself",
    "mv f d/g": "already exists",
    "mv d/e d/g /f": "is a file",
    "mv f none d": "no such file",
    "mv f none/": "no such directory",
    "mv d/g d/e/g /": "two sources",
    "mv f d/g d/e": "/d/e/g already exists",
    "rm d": "rm -r",
    "rm f none": "no such file",
    "rm -d d": "not empty",
    "rm -d empty d": "not empty",
    "rm -d empty f": "is a file",
    "rm -r /": "format",
    "rm -r f /": "format",
    "rm -b f 1 0": "no block 1",
    "rm -b f 0 2": "no copy 2",
    "rm -b f 99999999999 0": "no block",
    "cpblock f 7 Nodo1": "no block 7",
    "cpblock f 0 Nobody": "Nobody",
    "format": "--yes",
}
WRONG_USAGE = {
    "lss": "did you mean `ls`?",
    "quit": "yamafs: unknown command 'quit'; did you mean `exit`?",
    "ls -z": "usage: ls",
    "ls a b": "one argument too many",
    "info": "FILE is missing",
    "mv": "are missing",
    "rm -rf": "put -- before",
    "rm -b f 0": "rm -b FILE BLOCK COPY",
    "rm -b f x 0": "whole number",
    "cpfrom --text --binary local /": "choose one",
    "cpfrom - local /": "only source",
    "help nonsense": "unknown command",
}


@pytest.fixture
def unchanged(common, tmp_path):
    """A system and a local folder with something in them, which the test must leave as they are."""
    for path in ("/d/e", "/empty"):
        common.fs.mkdir(path, parents=True)
    for path in ("/f", "/d/g", "/d/e/g"):
        common.fs.write_bytes(path, b"remote")
    for name in ("local", "f", "folder/long", os.fsdecode(b"latin/a\xf1o")):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(b"x" * (MIB + 1) if name.endswith("long") else b"local")

    def state():
        return list(common.fs.walk("/")), common.used_slots(), hash(str(tables.snapshot(tmp_path)))

    before = state()
    yield common
    assert state() == before


def run(cluster, folder, *words, input="", prefix=()):
    options = {"env": environment(cluster.home), "cwd": folder, "capture_output": True, "text": True}
    return subprocess.run([*prefix, *YAMAFS, *words], input=input, **options)


def test_each_mistake_gets_one_line_with_its_cause(unchanged, tmp_path):
    mistakes = FAILURES | WRONG_USAGE
    result = run(unchanged, tmp_path, "console", input="\n".join(mistakes))
    lines = result.stderr.splitlines()
    assert (result.returncode, result.stdout, len(lines)) == (1, "", len(mistakes)), result.stderr
    unclear = {
        asked: said for asked, said in zip(mistakes, lines, strict=True) if mistakes[asked] not in said
    }
    assert unclear == {}


@pytest.mark.parametrize(
    "line, status", [("cpfrom missing /", 1), ("rm -b f 1 0", 1), ("format", 1), ("lss", 2), ("rm -b f 0", 2)]
)
def test_the_exit_status_tells_failure_from_wrong_usage(unchanged, tmp_path, line, status):
    result = run(unchanged, tmp_path, *line.split())
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (status, "", 1)


@pytest.mark.parametrize("closed, words", [("<&-", ["cpfrom", "-", "/new"]), (">/dev/full", ["cat", "/f"])])
def test_an_unusable_standard_stream_gets_one_line(unchanged, tmp_path, closed, words):
    result = run(unchanged, tmp_path, *words, prefix=["sh", "-c", f'exec "$@" {closed}', "sh"])
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
