"""Where a setting comes from, and the many ways in which people save a settings file."""

import codecs
import os

import pytest

from protocol.address import Address
from protocol.errors import Invalid
from protocol.limits import MIB
from protocol.settings import load_settings


@pytest.fixture
def load(tmp_path):
    def load(content, warn=pytest.fail, **flags):
        (tmp_path / "a.conf").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_settings(flags, str(tmp_path / "a.conf"), warn)

    return load


def test_the_defaults_are_the_documented_ones():
    found = load_settings()
    assert found.home.path == os.path.join(os.environ["XDG_DATA_HOME"], "yamafs")
    assert (found.copies, found.max_directories) == (2, 1_000_000)
    assert (found.node_timeout, found.repair_delay, found.trash_days) == (30, 60, 7)


def test_a_flag_beats_the_environment_which_beats_the_file(load, monkeypatch):
    assert load("NOMBRE_NODO=file").name == "file"
    monkeypatch.setenv("YAMAFS_NAME", "")
    assert load("NOMBRE_NODO=file").name == "file"
    monkeypatch.setenv("YAMAFS_NAME", "environment")
    assert load("NOMBRE_NODO=file", name=None).name == "environment"
    assert load("NOMBRE_NODO=file", name="flag").name == "flag"


def test_the_home_folders_file_stands_in_only_when_none_is_named(tmp_path):
    (tmp_path / "yamafs.conf").write_text("COPIES=3")
    (tmp_path / "named.conf").write_text("TRASH_DAYS=1")
    assert load_settings({"home": str(tmp_path)}, home_file=True).copies == 3
    assert load_settings({"home": str(tmp_path)}, str(tmp_path / "named.conf"), home_file=True).copies == 2


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "mark, encoding",
    [
        *[(b"", name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")],
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(load, tmp_path, mark, encoding, newline):
    lines = [
        "copies = 3 # años",
        "",
        "  # a comment",
        'Data="año #1/data.bin"',
        "export YAMAFS_SIZE='1.5 GiB'",
    ]
    found = load(mark + newline.join(lines).encode(encoding))
    assert (found.copies, found.data, found.size) == (3, f"{tmp_path}/año #1/data.bin", 1536 * MIB)


def test_the_original_yama_keys_are_understood(load):
    found = load(
        "IP_FILESYSTEM=127.0.0.2\nPUERTO_FILESYSTEM=5003\nNOMBRE_NODO=NODO1\nPUERTO_WORKER=5050\n"
        "RUTA_DATABIN=/srv/data.bin\nIP_NODO=127.0.0.3\nPUERTO_DATANODE=5051\n"
    )
    assert (found.filesystem, found.listen) == ((Address("127.0.0.2", 5003),), Address("127.0.0.3", 5051))
    assert (found.name, found.data, found.worker_port) == ("NODO1", "/srv/data.bin", 5050)


def test_an_unknown_or_repeated_key_is_a_warning(load):
    warnings = []
    assert load(b"# a\xf1o\nCOPYS=3\nCOPIES=4\nCOPIES=5", warnings.append).copies == 5
    assert "line 2: unknown key COPYS is ignored; did you mean COPIES?" in warnings[0]
    assert "line 4: COPIES is set again" in warnings[1]


@pytest.mark.parametrize(
    "content, said",
    [
        ("\nCOPIES", "line 2: expected KEY=VALUE"),
        ("COPIES=two", "line 1, COPIES: 'two' is not a whole number"),
        ("COPIES=0", "from 1 to"),
        ("NODE_TIMEOUT=nan", "not a number of seconds"),
        ("TRASH_DAYS=-1", "not a number of days"),
        ("NAME='open", "quotes"),
        ("NAME=../up", "no valid node name"),
        ("SIZE=150", "mind the unit"),
        ("LISTEN=127.0.0.1:99999", "LISTEN"),
        (b"DATA=a\xf1o", "not UTF-8"),
        (codecs.BOM_UTF16_LE + b"A", "not valid UTF-16"),
        pytest.param("#" * 100_000, "no settings file", id="huge"),
    ],
)
def test_a_broken_file_is_refused_with_the_place_and_the_cause(load, content, said):
    with pytest.raises(Invalid, match=f"a.conf.*{said}"):
        load(content)
