"""Users, roles and confinement, as a user meets them."""

import json
import os
import stat

import pytest

import yamafs
from tests.support.cluster import wait_until

MIB = yamafs.BLOCK_BYTES


def user(cluster, name, role, **options):
    return cluster.connect(token=cluster.fs.create_token(name, role, **options))


def test_a_token_and_the_address_are_all_that_another_home_needs(common, tmp_path):
    elsewhere = {"HOME": tmp_path, "FILESYSTEM": common.address}
    refused = common.run("ls", check=False, **elsewhere)
    assert refused.returncode == 1
    assert b"YAMAFS_TOKEN" in refused.stderr

    printed = common.run(
        "token", "create", "uploader", "--role", "writer", "--expires", "30d"
    ).stdout.decode()
    assert len(printed.split()) == 1
    common.run("cpfrom", "-", "/note", input=b"hello", TOKEN=printed, **elsewhere)
    assert common.fs.stat("/note").owner == "uploader"
    (listed,) = [row for row in common.json("token", "ls") if row["name"] == "uploader"]
    assert listed["role"] == "writer"
    assert listed["expires_s"] - listed["created_s"] in (30 * 86_400, 30 * 86_400 + 1)


def test_a_reader_reads_and_changes_nothing(common):
    common.fs.write_bytes("/a", b"data")
    reader = user(common, "looker", "reader")
    assert reader.read_bytes("/a") == b"".join(reader.read_via_daemon("/a")) == b"data"
    for change in (
        lambda: reader.write_bytes("/b", b""),
        lambda: reader.remove("/a"),
        lambda: reader.mkdir("/d"),
    ):
        with pytest.raises(PermissionError, match="needs the role writer"):
            change()
    assert common.fs.listdir() == ["a"]


def test_a_path_confines_listings_moves_trash_and_block_maps(common):
    fs = common.fs
    for path in ("/teams/red/own", "/teams/red2/other", "/teams/blue/other", "/top/other"):
        fs.mkdir(path.rpartition("/")[0], parents=True)
        fs.write_bytes(path, b"data")
    fs.remove("/teams/blue/other")
    red = user(common, "red", "writer", trees="/teams/red")

    assert [path for path, _ in red.walk("/")] == ["/teams", "/teams/red", "/teams/red/own"]
    for attempt in (
        lambda: red.stat("/teams/red2"),
        lambda: red.stat("/teams/absent"),
        lambda: red.read_bytes("/teams/red/../red2/other"),
        lambda: red.blocks("/top/other"),
        lambda: red.usage("/teams"),
        lambda: red.rename("/teams/red/own", "/top/mine"),
        lambda: red.rename("/top/other", "/teams/red/mine"),
        lambda: red.remove("/teams", recursive=True),
        lambda: red.restore("/teams/blue/other", "/teams/red/mine"),
    ):
        with pytest.raises(PermissionError, match="confined to /teams/red"):
            attempt()

    red.remove("/teams/red/own")
    assert [entry.path for entry in red.list_trash()] == ["/teams/red/own"]
    assert red.empty_trash() == 1
    assert [entry.path for entry in fs.list_trash()] == ["/teams/blue/other"]


def test_a_confined_user_creates_nothing_above_its_tree(common):
    deep = user(common, "deep", "writer", trees="/not/there/yet")
    with pytest.raises(PermissionError):
        deep.mkdir("/not/there/yet", parents=True)
    assert common.fs.listdir() == []


def test_revoking_stops_open_connections_open_files_and_uploads(common):
    data = os.urandom(4 * MIB)
    common.fs.write_bytes("/big", data)
    leaver, stayer = user(common, "leaver", "writer"), user(common, "stayer", "reader")
    reading, honest, writing = leaver.open("/big"), stayer.open("/big"), leaver.open("/late", "wb")
    assert reading.read(10) == honest.read(10) == data[:10]
    writing.write(b"too late")

    common.run("token", "revoke", "leaver")
    for attempt in (leaver.listdir, reading.read, writing.close):
        with pytest.raises(PermissionError, match="revoked"):
            attempt()
    assert honest.read() == data[10:]
    assert common.fs.listdir() == ["big"]


def test_a_new_token_of_the_same_name_does_not_revive_the_old(common):
    old = common.fs.create_token("twice", "reader")
    with pytest.raises(FileExistsError):
        common.fs.create_token("twice", "admin")
    common.fs.revoke_token("twice")
    assert user(common, "twice", "reader").listdir() == []
    with pytest.raises(PermissionError, match="revoked"):
        common.connect(token=old)


def test_a_token_expires_on_an_open_connection(common):
    brief = user(common, "brief", "reader", lifetime_s=2)

    def refusal():
        try:
            brief.listdir()
        except PermissionError as error:
            return str(error)

    assert "expired" in wait_until(refusal)


def test_tokens_and_revocations_outlast_a_crash(cluster):
    kept, revoked = (cluster.fs.create_token(name, "reader") for name in ("kept", "revoked"))
    cluster.fs.revoke_token("revoked")
    cluster.kill("daemon")
    cluster.start_daemon()
    assert cluster.connect(token=kept).listdir() == []
    with pytest.raises(PermissionError):
        cluster.connect(token=revoked)


def test_deleting_the_homes_own_token_replaces_it(cluster):
    path = cluster.home / "secrets/admin.token"
    leaked = path.read_text()
    cluster.stop("daemon")
    path.unlink()
    cluster.start_daemon()
    assert cluster.fs.listdir() == []
    with pytest.raises(PermissionError, match="replaced"):
        cluster.connect(token=leaked)


def test_secrets_are_private_and_stay_out_of_logs_tables_and_the_process_list(cluster):
    token = cluster.fs.create_token("someone", "writer")
    cluster.connect(token=token).write_bytes("/a", b"data")
    cluster.fs.revoke_token("someone")
    cluster.run("ls", check=False, TOKEN=token)
    command_lines = [open(f"/proc/{p.pid}/cmdline").read() for p in cluster.processes.values()]  # noqa: SIM115
    cluster.stop("daemon")

    files = list((cluster.home / "secrets").iterdir())
    assert {stat.S_IMODE(file.stat().st_mode) for file in files} == {0o600}
    secrets = [token, *(file.read_text().strip() for file in files if file.suffix == ".token")]
    secrets.append(json.loads((cluster.home / "secrets/cluster.json").read_text())["signing_key"])
    others = [*cluster.folder.glob("*.out"), *cluster.home.glob("logs/*"), *cluster.metadata.rglob("*")]
    texts = [*command_lines, *(path.read_text("latin-1") for path in others if path.is_file())]
    assert not [secret for secret in secrets for text in texts if secret.rpartition(".")[2] in text]


def test_the_audit_log_has_each_change_open_and_refusal(cluster, tmp_path):
    odd = '/line\nbreak "quoted" \x1b[2J'
    for name in "ab":
        (tmp_path / name).write_text(name)
    writer, reader = user(cluster, "scribe", "writer"), user(cluster, "looker", "reader")
    writer.put([tmp_path / "a", tmp_path / "b"], "/")
    writer.rename("/a", odd)
    reader.listdir()
    reader.read_bytes("/b")
    cut_short = cluster.fs.create_token("pasted", "writer")[:-5]
    for refused in (lambda: reader.remove("/b"), lambda: cluster.transport(cut_short).take()):
        with pytest.raises(PermissionError):
            refused()
    with pytest.raises(FileNotFoundError):
        writer.remove("/absent")
    cluster.stop("daemon")

    lines = (cluster.home / "logs/audit.log").read_text().split("\n")[:-1]
    entries = [
        entry
        for entry in map(json.loads, lines)
        if entry["user"] != "admin" and entry["action"] != "Register"
    ]
    assert [(entry["user"], entry["action"], entry.get("path"), entry["result"]) for entry in entries] == [
        ("scribe", "Commit", "/a", "ok"),
        ("scribe", "Commit", "/b", "ok"),
        ("scribe", "Move", "/a", "ok"),
        ("looker", "Locate", "/b", "ok"),
        ("looker", "Remove", "/b", "refused"),
        ("", "Hello", None, "refused"),
        ("scribe", "Remove", "/absent", "failed"),
    ]
    assert entries[2]["new_path"] == odd
    assert all(entry["from"].startswith("127.0.0.1:") and entry["time"].endswith("Z") for entry in entries)
    assert "\x1b" not in (cluster.home / "logs/yamafs.log").read_text()
