"""The manual's examples run, and its reference pages leave nothing out."""

import re
import shutil
import subprocess
import sys

import pytest

import yamafs
from protocol.settings import KEYS, Settings, load_settings
from tests.docs.pages import PAGES, SALES, examples, page, protocol_tables
from tests.support.cluster import CHECKOUT, environment
from yamafs.console import commands
from yamafs.console.registry import COMMANDS


def cases(language):
    found = [(path, example) for path in PAGES for example in examples(path.read_text(), language)]
    return [pytest.param(example, id=path.name) for path, example in found]


@pytest.fixture
def reader(common):
    """A cluster, and the local files that the examples mention."""
    for leftover in ("copy-of-readme.md", "reports"):
        subprocess.run(["rm", "-rf", common.folder / leftover], check=True)
    (common.folder / "sales.csv").write_bytes(SALES)
    shutil.copy(CHECKOUT / "README.md", common.folder)
    return common


@pytest.mark.parametrize("example", cases("console"))
def test_console_examples_run(reader, example):
    lines = re.findall(r"^yamafs:/\S*> (.*)$", example, re.MULTILINE)
    assert len(lines) == example.count("\n")
    assert reader.run("console", input="\n".join(lines).encode()).stderr == b""


@pytest.mark.parametrize("example", cases("python"))
def test_python_examples_run(reader, example):
    command = [sys.executable, "-c", example]
    result = subprocess.run(command, cwd=reader.folder, env=environment(reader.home), capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")


def test_every_command_is_documented_with_its_options():
    assert commands.__all__
    assert [one.usage for one in COMMANDS.values() if f"`{one.usage}`" not in page("console.md")] == []


def test_every_setting_is_documented():
    assert [key for key in KEYS if f"`{key}`" not in page("settings.md")] == []


def test_every_public_call_and_error_is_documented():
    calls = [name for name in dir(yamafs.Client) if not name.startswith("_")]
    errors = [kind.__name__ for kind in yamafs.Error.__subclasses__()]
    assert set(errors) <= set(yamafs.__all__)
    assert [name for name in (*calls, *errors) if f"`{name}`" not in page("python.md")] == []


def test_the_protocol_page_lists_every_message_as_it_is():
    for table in protocol_tables():
        assert "\n".join(table) in page("protocol.md")


def test_the_readme_lists_every_page():
    assert [path.name for path in PAGES[1:] if f"(docs/{path.name})" not in PAGES[0].read_text()] == []


def test_the_architecture_page_names_only_modules_that_exist():
    tops = ("datanode", "metadata", "protocol", "tests", "yamafs")
    modules = [str(path) for top in tops for path in (CHECKOUT / top).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", page("architecture.md"))
    assert named
    assert [name for name in named if not any(one.endswith(f"/{name}") for one in modules)] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", path.read_text()):
        assert (path.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)$", (path.parent / target).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("path", sorted((CHECKOUT / "conf").glob("*.conf")), ids=lambda path: path.name)
def test_example_settings_load_with_every_line_switched_on(path, tmp_path):
    (tmp_path / "all.conf").write_text(re.sub(r"^#(?=\w+=)", "", path.read_text(), flags=re.MULTILINE))
    warnings = []
    settings = load_settings(file=str(tmp_path / "all.conf"), warn=warnings.append)
    assert warnings == []
    if path.name == "daemon.conf":
        shown = ("copies", "node_timeout", "repair_delay", "repair_rate", "trash_days")
        assert [getattr(settings, key) for key in shown] == [getattr(Settings(), key) for key in shown]
