"""A directory's defaults reach every writer, and nothing gets past an encrypting one in the clear."""

import io

import fsspec
import pytest

import yamafs
from protocol.coding import COMPRESS, DEDUP, ENCRYPT
from protocol.messages.transfer import BeginUpload
from tests.support.interfaces import every_interface
from yamafs.client import lease

TEXT = b"high,low\n" * 2000


@pytest.fixture
def fs(common):
    common.fs.mkdir(["/a", "/a/b", "/a/b/c"])
    return common.fs


@pytest.fixture
def keyed(common, tmp_path):
    """A client with a key."""
    yamafs.Client.create_key(tmp_path / "key")
    return common.connect(key_file=tmp_path / "key")


def stored_as(fs, path):
    entry = fs.stat(path)
    return entry.copies, entry.coding


@every_interface
def test_every_interface_follows_the_policy(common, interface):
    way = interface(common)
    common.fs.set_policy("/", copies=3, compress=True, dedup=True)
    way.store(files := {"one": TEXT, "two": TEXT})
    assert (stored_as(common.fs, "/two"), common.used_slots()) == ((3, COMPRESS | DEDUP), 3)
    assert way.fetch(files) == files
    common.fs.set_policy("/", encrypt=True, clear=True)
    with pytest.raises(OSError, match="to be encrypted"):
        way.store({"three": TEXT, "four": TEXT})
    assert common.fs.listdir("/") == ["one", "two"]


def test_each_default_comes_from_the_nearest_directory_that_has_one(fs):
    fs.set_policy("/a", copies=1, compress=True)
    fs.set_policy("/a/b", compress=False)
    fs.set_policy("/a/b", dedup=True)
    set_by = {"copies": "/a", "compress": "/a/b", "dedup": "/a/b"}
    assert fs.policy("/a/b/c") == yamafs.Policy(1, False, True, False, set_by)
    fs.write_bytes("/a/b/c/default", TEXT)
    fs.write_bytes("/a/b/c/chosen", TEXT, copies=2, compress=True, dedup=False)
    fs.write_bytes("/a/b/c/chosen", TEXT, append=True)
    assert [stored_as(fs, f"/a/b/c/{name}") for name in ("default", "chosen")] == [(1, DEDUP), (2, COMPRESS)]
    fs.rename("/a/b", "/b")
    assert fs.policy("/b")[:4] == (2, False, True, False)
    assert fs.set_policy("/b", clear=True) == (2, False, False, False, {})


def test_a_small_write_asks_the_daemon_no_more_under_a_policy(fs, monkeypatch):
    asked, call = [], lease.call
    monkeypatch.setattr(
        lease, "call", lambda link, request: asked.append(type(request)) or call(link, request)
    )
    fs.write_bytes("/plain", TEXT)
    fs.set_policy("/a", copies=3, compress=True)
    fs.set_quota("/a", files=1)
    fs.write_bytes("/a/f", TEXT)
    assert len(asked) == 4 and asked[:2] == asked[2:]


def test_one_tree_may_span_several_policies(common, fs, keyed, tmp_path):
    tree, names = tmp_path / "tree", ["0", "b/0", "b/c/0", "b/c/new/0", "b/z", "z"]
    for name in names:
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_bytes(TEXT)
    fs.set_policy("/a/b", copies=1, compress=True)
    fs.set_policy("/a/b/c", encrypt=True)
    with pytest.raises(yamafs.NoKey):
        fs.put(tree, "/a", recursive=True)
    assert [path for path, _ in fs.walk("/a")] == ["/a/b", "/a/b/c"]
    plain, packed, secret = (2, 0), (1, COMPRESS), (1, COMPRESS | ENCRYPT)
    for copy in lambda: keyed.put(tree, "/a", recursive=True), lambda: keyed.sync(tree, "/a"):
        copy()
        assert [stored_as(fs, f"/a/{name}") for name in names] == [
            plain,
            packed,
            secret,
            secret,
            packed,
            plain,
        ]
    fsspec.filesystem("yamafs", home=common.home).pipe({"/a/x": TEXT, "/a/b/x": TEXT})
    assert [stored_as(fs, "/a/x"), stored_as(fs, "/a/b/x")] == [plain, packed]
    with pytest.raises(yamafs.Stale, match="different policies"):
        common.transport().call(BeginUpload(["/a/y", "/a/b/y"]))


def test_nothing_is_written_in_the_clear_under_an_encrypting_policy(common, fs, keyed):
    fs.write_bytes("/a/old", TEXT)
    fs.mkdir("/outside")
    fs.write_bytes("/outside/clear", b"")
    early = fs.open("/a/early", "wb")
    early.write(TEXT)
    fs.set_policy("/a", encrypt=True)
    for write in (
        early.close,
        lambda: fs.write_bytes("/a/f", b""),
        lambda: keyed.write_bytes("/a/f", TEXT, encrypt=False),
        lambda: keyed.write_bytes("/a/old", TEXT, append=True),
        lambda: fs.rename("/outside", "/a/f"),
        lambda: fs.copy("/outside/clear", "/a/f"),
        lambda: (fs.remove("/outside/clear"), fs.restore("/outside/clear", "/a/f")),
        lambda: keyed.store_via_daemon(io.BytesIO(TEXT), "/a/f"),
    ):
        with pytest.raises(PermissionError, match="encrypt"):
            write()
    assert (fs.listdir("/a"), common.used_slots()) == (["b", "old"], 2)
    fs.rename("/a/old", "/a/b/old")


def test_another_encrypting_directory_is_no_way_in_for_clear_files(fs):
    fs.mkdir("/other")
    for path in "/a/b/c/clear", "/other/old":
        fs.write_bytes(path, b"")
    for path, encrypt in ("/a", True), ("/a/b/c", False), ("/other", True):
        fs.set_policy(path, encrypt=encrypt)
    for bring in (
        lambda: fs.copy("/a/b", "/a/copy", recursive=True),
        lambda: fs.rename("/a/b/c/clear", "/a/clear"),
        lambda: fs.rename("/other/old", "/a/old"),
    ):
        with pytest.raises(yamafs.InTheClear):
            bring()
    fs.rename("/a/b", "/a/moved")


def test_encryption_and_deduplication_never_meet(fs, keyed):
    fs.set_policy("/a/b", dedup=True)
    for path, options in ("/", {"dedup": True}), ("/a", {}), ("/a/b", {}), ("/a/b/c", {}):
        with pytest.raises(yamafs.Invalid, match="never match"):
            fs.set_policy(path, encrypt=True, **options)
    keyed.write_bytes("/a/b/asked", TEXT, encrypt=True)
    fs.set_policy("/a/b/c", encrypt=True, dedup=False)
    with pytest.raises(yamafs.Invalid, match="never match"):
        keyed.write_bytes("/a/b/c/f", TEXT, dedup=True)
    fs.mkdir("/secret")
    fs.set_policy("/secret", encrypt=True)
    fs.rename("/a/b", "/secret/b")
    keyed.write_bytes("/secret/b/moved", TEXT)
    assert stored_as(fs, "/secret/b/asked") == stored_as(fs, "/secret/b/moved") == (2, ENCRYPT)
    assert fs.policy("/secret/b")[:4] == (2, False, False, True)


def test_the_console_shows_and_sets(common, fs):
    script = """policy /a --copies 3 --compress
        policy /a --dedup --no-dedup
        policy /a --copies 0
        policy /nowhere
        cd /a/b
        policy"""
    result = common.run("console", input=script.encode(), check=False)
    shown = [" ".join(line.split()) for line in result.stdout.decode().splitlines()]
    assert shown == ["copies 3 set by /a", "compress yes set by /a", "dedup no", "encrypt no"] * 2
    causes = "not both", "from 1 to 16", "no such directory"
    assert all(cause in line for cause, line in zip(causes, result.stderr.decode().splitlines(), strict=True))
