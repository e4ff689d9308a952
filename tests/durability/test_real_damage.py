"""Damaged metadata under real processes: what the admin is told, and what is kept until they decide."""

import os
import random

import pytest

from metadata import journal, tables
from metadata.loader import read_manifest
from protocol.disk import Disk
from protocol.errors import Corrupt
from tests.support.cluster import wait_until

CONTENT = {name: random.Random(name).randbytes(3000) for name in ("/d/garbled", "/d/vanished", "/d/kept")}


@pytest.fixture
def filled(make_cluster):
    cluster = make_cluster(TRASH_DAYS=0).boot(nodes=2)
    cluster.fs.mkdir("/d")
    for path, data in CONTENT.items():
        cluster.fs.write_bytes(path, data)
    return cluster


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def restart(cluster, *flags, state="stable"):
    cluster.start_daemon(*flags)
    for name in ("Nodo1", "Nodo2"):
        cluster.wait_for_node(name, "live")
    cluster.wait_for_state(state)


def refusal(cluster):
    """The one line with which the daemon declines to start."""
    result = cluster.run("--no-console", "--listen=127.0.0.1:0", check=False)
    assert result.returncode == 1
    (line,) = result.stderr.decode().splitlines()
    return line


def journal_of(cluster):
    (segment,) = (cluster.metadata / tables.JOURNAL).iterdir()
    salt = read_manifest(Disk(), str(cluster.metadata)).summary.journal_salt
    return segment, list(journal.find_records(salt, segment.read_bytes(), ""))


def is_on_the_nodes(cluster, copies, data):
    return all(cluster.read_slot(copy.node, copy.slot, len(data)) == data for copy in copies)


def test_the_slots_of_damaged_tables_are_held_until_rm_and_release(filled):
    cluster, fs = filled, filled.fs
    copies = {path: fs.blocks(path)[0].copies for path in CONTENT}
    assert cluster.stop("daemon") == 0
    flip(cluster.metadata / "archivos/1/garbled", 9)
    (cluster.metadata / "archivos/1/vanished").unlink()
    (cluster.metadata / "bitmaps/Nodo1.dat").write_bytes(bytes(8))
    restart(cluster)

    result = cluster.run("fsck", check=False)
    assert result.returncode == 1
    assert b"/d/garbled" in result.stdout and b"1 file table vanished" in result.stdout
    with pytest.raises(Corrupt, match="archivos/1/garbled is damaged"):
        fs.read_bytes("/d/garbled")
    fs.write_bytes("/new", b"new")
    assert (fs.status().held_blocks, cluster.used_slots()) == (4, 8)
    assert b"/d/garbled" in cluster.run("fsck", "--release", check=False).stderr
    fs.remove("/d/garbled")
    fs.write_bytes("/newer", b"newer")
    assert all(is_on_the_nodes(cluster, copies[path], CONTENT[path]) for path in CONTENT)

    cluster.run("fsck", "--release")
    wait_until(lambda: is_on_the_nodes(cluster, copies["/d/vanished"], bytes(3000)), "the slots to be freed")
    assert cluster.used_slots() == 6 and fs.fsck(deep=True).problems == []
    assert fs.read_bytes("/d/kept") == CONTENT["/d/kept"]


def test_a_table_that_is_put_back_gets_its_file_back_and_rm_alone_frees_a_damaged_one(filled):
    cluster, fs, table = filled, filled.fs, filled.metadata / "archivos/1/garbled"
    cluster.stop("daemon")
    for path in (table, table.with_name("vanished")):
        flip(path, 9)
    restart(cluster)
    fs.write_bytes("/new", b"new")
    cluster.stop("daemon")
    flip(table, 9)
    restart(cluster)
    assert fs.read_bytes("/d/garbled") == CONTENT["/d/garbled"]
    fs.remove("/d/vanished")
    wait_until(lambda: cluster.used_slots() == 6, "the held slots to be free")
    assert fs.fsck(deep=True).problems == []


def test_a_garbled_manifest_stops_the_daemon_and_a_garbled_directory_loses_no_file(filled):
    cluster = filled
    cluster.stop("daemon")
    flip(cluster.metadata / tables.MANIFEST, 30)
    assert "cluster.json cannot be loaded" in refusal(cluster)
    flip(cluster.metadata / tables.MANIFEST, 30)
    flip(cluster.metadata / tables.DIRECTORIES, tables.DIRECTORY_RECORD.size + 1)
    restart(cluster)
    assert "its files are in /lost+found.1" in cluster.fs.fsck().problems[0].detail
    cluster.fs.rename("/lost+found.1", "/d")
    assert {path: cluster.fs.read_bytes(path) for path in CONTENT} == CONTENT
    cluster.fs.release_held()
    assert cluster.fs.fsck(deep=True).problems == []


def test_a_torn_tail_needs_no_attention(filled):
    cluster = filled
    cluster.stop("daemon")
    segment, records = journal_of(cluster)
    with open(segment, "r+b") as file:
        torn = file.read()[records[-1].offset : records[-1].end - 9]
        file.seek(records[-1].end)
        file.write(torn)
    restart(cluster)
    assert {path: cluster.fs.read_bytes(path) for path in CONTENT} == CONTENT
    assert cluster.fs.fsck().problems == []


def test_damage_in_the_journals_middle_is_named_and_salvage_holds_the_lost_files_slots(filled):
    cluster, fs = filled, filled.fs
    assert fs.fsck().problems == []  # It waits for the tables.
    # The next checkpoint waits for ever to open this, so only the journal has what follows.
    obstacle = cluster.metadata / f"{tables.REDO}.new"
    os.mkfifo(obstacle)
    fs.write_bytes("/lost", b"only in the journal")
    copies = fs.blocks("/lost")[0].copies
    freed = fs.blocks("/d/kept")[0].copies
    fs.remove("/d/kept")
    wait_until(lambda: is_on_the_nodes(cluster, freed, bytes(3000)), "the slots to be freed")
    cluster.kill("daemon")
    obstacle.unlink()

    segment, records = journal_of(cluster)
    victim = next(record for record in records if b"lost" in record.body)
    flip(segment, victim.end - 1)
    assert f"damaged in {segment} at byte {victim.offset}" in refusal(cluster)

    restart(cluster, "--salvage", state="unstable")
    # The removal was lost with the rest, so the name is back, without its blocks.
    assert {problem.path for problem in fs.fsck().problems} == {"", "/d/kept"}
    fs.remove("/d/kept")
    cluster.wait_for_state("stable")
    assert not fs.exists("/lost") and fs.read_bytes("/d/garbled") == CONTENT["/d/garbled"]
    assert "the journal is damaged" in fs.fsck().problems[0].detail
    assert fs.status().held_blocks == 2 and is_on_the_nodes(cluster, copies, b"only in the journal")


@pytest.mark.parametrize("loser, crash", [(False, False), (False, True), (True, False)])
def test_removing_either_of_two_tables_that_claim_one_slot_loses_nothing(filled, loser, crash):
    cluster, fs, table = filled, filled.fs, filled.metadata / "archivos/1/kept"
    clash = "archivos/1/kept and archivos/1/kept~ claim the same slot"
    fs.fsck()  # It waits for the tables.
    table.with_name("kept~").write_bytes(table.read_bytes())
    assert clash in fs.fsck().problems[0].detail
    cluster.stop("daemon")
    restart(cluster)
    (problem,) = [problem for problem in fs.fsck().problems if clash in problem.detail]
    (winner,) = {"/d/kept", "/d/kept~"} - {problem.path}
    removed, left = (problem.path, winner) if loser else (winner, problem.path)
    if crash:
        os.mkfifo(obstacle := cluster.metadata / f"{tables.REDO}.new")  # No further checkpoint ends.
    fs.remove(removed, purge=True)
    fs.write_bytes("/new", b"would take a freed slot")
    if crash:
        cluster.kill("daemon")
        obstacle.unlink()
        restart(cluster)
        fs.write_bytes("/newer", b"would take a freed slot")
    cluster.stop("daemon")
    restart(cluster)
    fs.release_held()
    assert fs.read_bytes(left) == CONTENT["/d/kept"] and fs.fsck(deep=True).problems == []
