"""Who is served in each state, what `format` fixes, and what `--clean` leaves alone."""

import re

import pytest

import yamafs
from tests.support import tables
from tests.support.cluster import wait_until
from tests.support.inputs import noise


def test_an_unformatted_system_can_only_be_looked_at_and_formatted(make_cluster):
    cluster = make_cluster().boot(nodes=1, format=False)
    assert cluster.json("status")["state"] == "unformatted"
    assert b"Nodo1" in cluster.run("console", input=b"status\nnodes\ndf\nls\n").stdout
    for refused in (lambda: cluster.fs.mkdir("/d"), lambda: cluster.fs.write_bytes("/f", b"x")):
        with pytest.raises(yamafs.NotReady, match="run `format`"):
            refused()
    with pytest.raises(yamafs.NotEnoughNodes):
        cluster.fs.format()
    cluster.start_node("Nodo2")
    cluster.run("format")
    assert cluster.fs.status().state == "stable"

    cluster.start_node("Stranger")
    wait_until(lambda: "node add Stranger" in cluster.output("Stranger"), "the node to be told why")
    assert [node.name for node in cluster.fs.status().nodes] == ["Nodo1", "Nodo2"]
    cluster.run("node", "add", "Stranger")
    cluster.wait_for_node("Stranger", "live")


@pytest.mark.parametrize("way_out", [["rm", "/f"], ["format", "--yes"]], ids=" ".join)
def test_the_admin_can_inspect_an_unstable_system_and_give_up_what_is_missing(make_cluster, way_out):
    cluster = make_cluster().boot(nodes=4)
    cluster.fs.write_bytes("/f", b"x")
    holders = {copy.node for copy in cluster.fs.blocks("/f")[0].copies}
    writer = cluster.connect(token=cluster.fs.create_token("ana", "writer"))
    cluster.kill("daemon", *holders)
    cluster.start_daemon()
    for name in cluster.processes.keys() - {"daemon"}:
        cluster.wait_for_node(name, "live")
    shown = cluster.run("console", input=b"status\nls\ninfo f\n").stdout.decode()
    assert re.search(r"state +unstable", shown) and "f (unavailable)" in shown
    for refused in (writer.listdir, lambda: writer.remove("/f"), lambda: cluster.fs.write_bytes("/g", b"x")):
        with pytest.raises(yamafs.NotReady, match=", ".join(sorted(holders))):
            refused()
    cluster.run(*way_out)
    cluster.wait_for_state("stable")
    cluster.fs.write_bytes("/g", b"x")
    assert cluster.fs.listdir("/") == ["g"]


def test_a_mistaken_clean_can_be_undone_until_the_next_format(make_cluster):
    cluster, data = make_cluster().boot(nodes=2), noise(5000)
    cluster.fs.write_bytes("/f", data)
    notes = [cluster.home / "notes.txt", cluster.metadata / "notes.txt"]
    for note in notes:
        note.write_text("not written by yamafs")

    def restart(*flags):
        assert cluster.stop("daemon") == 0
        cluster.start_daemon(*flags)
        wait_until(lambda: [n.state for n in cluster.fs.status().nodes] == ["live"] * 2, "both nodes")

    restart("--clean")
    assert (cluster.fs.status().state, cluster.fs.listdir("/")) == ("unformatted", [])
    restart("--restore", re.search(r"--restore (\S+)`", cluster.output("daemon"))[1])
    cluster.wait_for_state("stable")
    assert cluster.fs.read_bytes("/f") == data

    restart("--clean")
    assert b"--yes" in cluster.run("format", check=False).stderr
    cluster.run("format", "--yes")
    wait_until(lambda: not list(cluster.home.rglob("archivos/0/f")), "the earlier state to be deleted")
    assert (cluster.fs.listdir("/"), cluster.used_slots()) == ([], 0)
    assert [note.read_text() for note in notes] == ["not written by yamafs"] * 2


def test_the_classic_limit_is_100_directories_with_the_root(make_cluster, tmp_path):
    cluster = make_cluster(MAX_DIRECTORIES=100, TRASH_DAYS=0).boot(nodes=2)
    for number in range(98):
        cluster.fs.mkdir(f"/{number}")
    (tmp_path / "inner").mkdir()
    for words in (["mkdir", "-p", "/a/b"], ["cpfrom", "-r", tmp_path, "/a"]):
        assert b"limit of 100 directories" in cluster.run(*words, check=False).stderr
        assert not cluster.fs.exists("/a")
    cluster.fs.mkdir("/98")
    with pytest.raises(yamafs.NoSpace):
        cluster.fs.mkdir("/99")
    cluster.fs.rmdir("/41")
    cluster.fs.mkdir("/0/again")
    assert cluster.stop("daemon") == 0
    records = tables.directories(cluster.metadata)
    assert (len(records), records[42]) == (100, (42, "again", 1))


def test_the_tables_follow_growth_moves_and_removals(make_cluster):
    cluster = make_cluster(TRASH_DAYS=0).boot(nodes=2)
    for number in range(1, 100):
        cluster.fs.mkdir(f"/{number}")
    cluster.fs.mkdir("/" + (longest := "ñ" * 127))
    for path in ("/1/moved", "/2/removed"):
        cluster.fs.write_bytes(path, noise(9))
    wait_until((cluster.metadata / "archivos/2/removed").exists, "a checkpoint")
    cluster.fs.rename("/1/moved", f"/{longest}/k=v [1]")
    cluster.fs.remove("/2", recursive=True)
    cluster.fs.rename("/3", "/4/three")
    assert cluster.stop("daemon") == 0
    records = tables.directories(cluster.metadata)
    assert len(records) == 200
    assert [records[2], records[3], records[100]] == [tables.FREE_RECORD, (3, "three", 4), (100, longest, 0)]
    assert list(tables.snapshot(cluster.metadata / "archivos")) == ["100/k=v [1]"]
    assert tables.keys(cluster.metadata / "archivos/100/k=v [1]")["TIPO"] == "BINARIO"
    assert tables.bitmap(cluster.metadata, "Nodo1") == (64, {0})
