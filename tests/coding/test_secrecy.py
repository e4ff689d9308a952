"""Only the holder of the key reads an encrypted file, and only as it was written."""

import io
import os

import pytest

import yamafs
from protocol.messages.transfer import BlockMap, Locate
from tests.support.cluster import wait_until
from tests.support.inputs import MIB, noise, readings, same

TEXT = readings(5 * MIB // 2)


def test_no_disk_holds_a_line_or_the_key_and_healing_needs_neither(make_cluster, key):
    cluster = make_cluster(REPAIR_DELAY=0).boot(size="8M")
    fs, lines = cluster.connect(key_file=key), TEXT.splitlines()[::150]
    fs.write_bytes("/secret", TEXT[: 2 * MIB], encrypt=True)
    fs.write_bytes("/secret", TEXT[2 * MIB :], append=True)
    fs.write_bytes("/both", TEXT, compress=True, encrypt=True)
    fs.write_bytes("/control", b"a plain line\n")

    cluster.corrupt_copy("/secret", block=1)
    cluster.fs.scrub()
    wait_until(lambda: cluster.fs.status().repaired and not cluster.fs.fsck(deep=True).problems, "the repair")
    cluster.kill("daemon")
    cluster.start_daemon()  # From the journal,
    assert cluster.stop("daemon") == 0
    cluster.start_daemon()  # and from the tables.
    wait_until(lambda: same(list(fs.read_many(["/secret", "/both"])), [TEXT, TEXT]), "the nodes to be back")

    cluster.kill(*cluster.processes)
    disks = b"".join(path.read_bytes().strip(b"\0") for path in cluster.home.rglob("*") if path.is_file())
    secret = key.read_text().strip().rpartition(":")[2]
    assert b"a plain line\n" in disks
    assert [one for one in (*lines, secret.encode(), bytes.fromhex(secret)) if one in disks] == []


def test_a_missing_or_wrong_key_is_named(common, fs, tmp_path):
    fs.write_bytes("/a", b"plain")
    fs.write_bytes("/secret", b"", encrypt=True)
    other_id = fs.create_key(tmp_path / "other")
    (tmp_path / "junk").write_bytes(noise(9000))
    (tmp_path / "typo").write_text((tmp_path / "other").read_text().replace(other_id, "0" * 16))
    for name, words in [
        (None, "/secret is encrypted: name your key in the setting KEY_FILE"),
        ("other", f"holds another, {other_id}"),
        ("gone", "cannot read the KEY_FILE"),
        ("junk", "holds no yamafs key"),
        ("typo", "is damaged"),
    ]:
        client = common.connect(key_file=name and tmp_path / name)
        for mode in ("rb", "ab"):
            with pytest.raises(yamafs.NoKey, match=words):
                client.open("/secret", mode)
        contents = client.read_many(["/a", "/secret"])
        assert next(contents) == b"plain"
        with pytest.raises(PermissionError):
            next(contents)
    with pytest.raises(yamafs.NoKey, match="/new is to be encrypted"):
        common.fs.write_bytes("/new", b"x", encrypt=True)
    common.fs.rename("/secret", "/moved")
    assert (common.fs.listdir(), fs.read_bytes("/moved")) == (["a", "moved"], b"")


def test_a_forgotten_option_does_not_replace_a_secret_in_the_clear(common, fs, tmp_path):
    (tree := tmp_path / "tree").mkdir()
    (tree / "a").write_bytes(b"one")
    fs.sync(tree, "/t", encrypt=True)
    (tree / "a").write_bytes(b"three")
    fs.sync(tree, "/t")
    with pytest.raises(yamafs.NoKey):
        common.fs.write_bytes("/t/a", b"keyless", overwrite=True)
    (tree / "a").write_bytes(b"eleven")
    (tree / "new").write_bytes(b"")
    for write in (
        lambda: fs.sync(tree, "/t"),
        lambda: fs.write_bytes("/t/a", b"x", overwrite=True, dedup=True),
    ):
        with pytest.raises(yamafs.InTheClear, match="/t/a is encrypted"):
            write()
    assert (fs.listdir("/t"), fs.read_bytes("/t/a"), fs.stat("/t/a").encrypted) == (["a"], b"three", True)
    fs.write_bytes("/t/a", b"public", overwrite=True, encrypt=False)
    assert common.fs.read_bytes("/t/a") == b"public"


def test_key_create_needs_no_daemon_and_replaces_nothing(make_cluster, common):
    idle = make_cluster()
    idle.run("key", "create", "k")
    made = idle.folder / "k"
    text = made.read_text()
    assert made.stat().st_mode & 0o777 == 0o600
    assert (
        b"never replaced" in idle.run("key", "create", "k", check=False).stderr and made.read_text() == text
    )
    common.connect(key_file=made).write_bytes("/a", b"x", encrypt=True)
    for encoding in ("utf-8-sig", "utf-16"):
        made.write_text(f"# laptop\n {text}", encoding, newline="\r\n")
        assert common.connect(key_file=made).read_bytes("/a") == b"x"


def test_the_daemon_uses_no_key_even_if_its_settings_name_one(make_cluster, key):
    cluster = make_cluster(KEY_FILE=key).boot(nodes=2)
    fs = cluster.connect(key_file=key)
    fs.write_bytes("/secret", b"hush", encrypt=True)
    fs.write_bytes("/packed", TEXT, compress=True)
    assert same(b"".join(fs.read_via_daemon("/packed")), TEXT)
    with pytest.raises(yamafs.NoKey, match="the daemon never holds a key"):
        list(fs.read_via_daemon("/secret"))
    cluster.stop("daemon")
    line = f"cpfrom --encrypt {key} /new\n".encode()
    result = cluster.run("--listen=127.0.0.1:0", input=line, check=False, KEY_FILE=key)
    assert b"this console is part of the daemon" in result.stderr


def map_of(fs, path):
    return fs._transport.call(Locate([path]))


def test_equal_blocks_never_share_a_nonce_or_their_bytes(fs):
    seen = set()
    for _ in range(2):
        fs.write_bytes("/a", bytes(2 * MIB), overwrite=True, encrypt=True)
        for _ in range(2):
            fs.put(io.BytesIO(bytes(1)), "/a", append=True)
            page = map_of(fs, "/a")
            seen |= {
                (code.proof[:12], block.checksum) for code, block in zip(page.codes, page.blocks, strict=True)
            }
    assert len({nonce for nonce, _ in seen}) == len({checksum for _, checksum in seen}) == 8


def rearranged(page, picks):
    """The map of a table that has these blocks, each a map and a number in it, and adds up."""
    blocks, codes = [one.blocks[n] for one, n in picks], [one.codes[n] for one, n in picks]
    slots = [
        copy._replace(node=[node.name for node in page.nodes].index(one.nodes[copy.node].name))
        for one, n in picks
        for copy in one.slots[2 * n : 2 * n + 2]
    ]
    entry = page.files[0]._replace(size=sum(code.size for code in codes), blocks=len(picks))
    span = page.spans[0]._replace(blocks=len(picks))
    return BlockMap([entry], [span], blocks, slots, page.nodes, (), codes, page.keys)


def test_blocks_that_are_swapped_dropped_or_cut_off_are_detected(fs, monkeypatch):
    data = noise(4 * MIB)
    for path in ("/a", "/b"):
        fs.write_bytes(path, data, encrypt=True)
    a, b = map_of(fs, "/a"), map_of(fs, "/b")

    def read(page):
        monkeypatch.setattr(fs._transport, "call", lambda request: page)
        return fs.read_bytes("/a")

    assert same(read(rearranged(a, [(a, n) for n in range(4)])), data)
    orders = ["1023", "0213", "0132", "0113", "123", "023", "012", "", "01233"]
    pages = [rearranged(a, [(a, int(n)) for n in order]) for order in orders]
    pages += [rearranged(a, [(b if n == foreign else a, n) for n in range(4)]) for foreign in (0, 2, 3)]
    pages += [rearranged(a, [(a, n) for n in range(4)]) for _ in range(3)]
    pages[-1].keys = b.keys
    pages[-2].keys = [a.keys[0]._replace(key=a.keys[0].key[:-16] + os.urandom(16))]
    pages[-3].spans = [a.spans[0]._replace(blocks=0)]
    for page in pages:
        with pytest.raises(yamafs.Corrupt, match="/a"):
            read(page)


def test_the_relay_takes_no_plaintext_for_an_encrypted_directory(common, fs):
    fs.mkdir("/vault")
    fs.set_policy("/vault", encrypt=True)
    source = io.BytesIO(b"hush")
    with pytest.raises(yamafs.NoKey, match="the daemon never holds a key"):
        fs.store_via_daemon(source, "/vault/a")
    assert (source.tell(), fs.listdir("/vault")) == (0, [])


def test_copies_and_snapshots_stay_readable_and_grow_apart(common, fs, monkeypatch):
    fs.mkdir("/d")
    fs.write_bytes("/d/a", TEXT, compress=True, encrypt=True)
    common.fs.create_snapshot("/d", "before")
    common.fs.copy("/d/a", "/b")
    for path in ("/d/a", "/b"):
        fs.write_bytes(path, TEXT, append=True)
    assert same(list(fs.read_many(["/d/a", "/b", "/d/.snapshot/before/a"])), [2 * TEXT, 2 * TEXT, TEXT])
    a, b = map_of(fs, "/d/a"), map_of(fs, "/b")
    count = len(a.codes)
    shared = [one.proof[:12] == other.proof[:12] for one, other in zip(a.codes, b.codes, strict=True)]
    assert shared == [True] * 2 + [False] * (count - 2)
    common.fs.restore_snapshot("/d", "before")
    fs.write_bytes("/d/a", b"end", append=True)
    assert same(fs.read_bytes("/d/a"), TEXT + b"end")

    for foreign in ({2}, {count - 1}, set(range(2, count))):
        page = rearranged(b, [(a if n in foreign else b, n) for n in range(count)])
        monkeypatch.setattr(fs._transport, "call", lambda request, page=page: page)
        with pytest.raises(yamafs.Corrupt, match="/b"):
            fs.read_bytes("/b")
