"""A first day with four separately started nodes, through the programs alone."""

import hashlib
import json

import pytest

from tests.support import tables
from tests.support.cluster import DATANODE, wait_until
from tests.support.inputs import MIB, readings, same, text_cuts
from tests.support.needs import sample_data

SLOTS = {"Nodo1": 60, "Nodo2": 90, "Nodo3": 150, "Nodo4": 150}
WBAN_MD5 = "3930877e662926394236e3208ba65f40"
WBAN_CUTS = [
    *(1048491, 1048568, 1048489, 1048572, 1048563, 1048476),
    *(1048467, 1048496, 1048461, 1048479, 1048537, 598394),
]
PATH = "/user/weather/WBAN.csv"


def start(cluster, name):
    """Nodo4 is set up as in YAMA: from a file with the original keys, on a data.bin made beforehand."""
    if name != "Nodo4":
        cluster.start_node(name, f"--size={SLOTS[name]}M", wait=False)
        return
    data_file = cluster.data_file(name)
    if not data_file.exists():
        data_file.parent.mkdir(parents=True)
        with open(data_file, "wb") as file:
            file.truncate(SLOTS[name] * MIB)
    host, port = cluster.address.split(":")
    (cluster.folder / "nodo4.cfg").write_text(
        f"IP_FILESYSTEM={host}\nPUERTO_FILESYSTEM={port}\nNOMBRE_NODO=Nodo4\nRUTA_DATABIN={data_file}\n"
        "IP_NODO=127.0.0.1\nPUERTO_DATANODE=0\nPUERTO_WORKER=5050\n"
    )
    cluster.spawn(name, [*DATANODE, "nodo4.cfg"])


def store(make_cluster, data):
    cluster = make_cluster()
    cluster.start_daemon()
    for name in SLOTS:
        start(cluster, name)
    wait_until(lambda: len(cluster.fs.status().nodes) == 4, "the nodes to register")
    (cluster.folder / "WBAN.csv").write_bytes(data)
    cluster.run("console", input=b"format\nmkdir -p /user/weather\ncpfrom WBAN.csv yamafs:/user/weather\n")
    return cluster


def md5(cluster):
    return cluster.run("md5", PATH).stdout.decode().removesuffix(f"  {PATH}\n")


@pytest.fixture(params=["generated", "real"])
def sample(request):
    if request.param == "real":
        return sample_data("WBAN.csv"), WBAN_CUTS, WBAN_MD5
    data = readings(12_131_993)
    return data, text_cuts(data), hashlib.md5(data).hexdigest()


def test_a_text_file_is_stored_as_the_formats_say(make_cluster, sample):
    data, cuts, digest = sample
    cluster = store(make_cluster, data)
    assert md5(cluster) == digest
    (cluster.folder / "out").mkdir()
    cluster.run("cpto", PATH, "out")
    assert same(tables.snapshot(cluster.folder / "out"), {"WBAN.csv": data})
    info = cluster.json("info", PATH)
    assert (info["path"], info["size"], info["type"], info["available"]) == (PATH, len(data), "text", True)
    blocks = [(b["bytes"], [(copy["node"], copy["slot"]) for copy in b["copies"]]) for b in info["blocks"]]
    assert [size for size, _ in blocks] == cuts and len(cuts) == 12
    workers = {copy.node: copy.worker_port for block in cluster.fs.blocks(PATH) for copy in block.copies}
    assert workers == {"Nodo1": 0, "Nodo2": 0, "Nodo3": 0, "Nodo4": 5050}

    metadata = cluster.metadata
    wait_until(lambda: tables.keys(metadata / "nodos.bin")["LIBRE"] == "426", "the tables of an idle daemon")
    assert cluster.stop("daemon") == 0
    assert cluster.output("daemon") == ""
    assert "WBAN.csv" in (cluster.home / "logs" / "yamafs.log").read_text()
    assert "Nodo4" in cluster.output("Nodo4") and "warning:" not in cluster.output("Nodo4")
    assert "Nodo4" in (cluster.home / "logs" / "datanode-Nodo4.log").read_text()

    made = [(0, "root", -1), (1, "user", 0), (2, "weather", 1)]
    assert tables.directories(metadata) == made + [tables.FREE_RECORD] * 97
    table = tables.keys(metadata / "archivos" / "2" / "WBAN.csv")
    assert (table["TAMANIO"], table["TIPO"], tables.file_blocks(table)) == (str(len(data)), "TEXTO", blocks)
    nodes = tables.keys(metadata / "nodos.bin")
    assert (nodes["TAMANIO"], nodes["NODOS"]) == ("450", "[Nodo1, Nodo2, Nodo3, Nodo4]")
    for name, total in SLOTS.items():
        held = sorted(slot for _, copies in blocks for node, slot in copies if node == name)
        assert held == list(range(len(held))) and abs(len(held) - 24 * total / 450) <= 1
        assert (nodes[f"{name}Total"], nodes[f"{name}Libre"]) == (str(total), str(total - len(held)))
        assert tables.bitmap(metadata, name) == (-(-total // 8) * 8, set(held))
        assert cluster.data_file(name).stat().st_size == total * MIB
        assert cluster.data_file(name).stat().st_blocks * 512 < total * MIB / 2
    offset = 0
    for size, copies in blocks:
        assert len(dict(copies)) == len(copies) == 2
        for node, slot in copies:
            assert same(cluster.read_slot(node, slot, MIB), data[offset : offset + size].ljust(MIB, b"\0"))
        offset += size


def test_the_file_outlives_any_one_node_and_a_kill_of_everything(make_cluster, sample):
    data, _, digest = sample
    cluster = store(make_cluster, data)
    for name in SLOTS:
        cluster.kill(name)
        assert md5(cluster) == digest
        start(cluster, name)
        cluster.wait_for_node(name, "live")

    holders = [{copy.node for copy in block.copies} for block in cluster.fs.blocks(PATH)]
    cluster.kill(*cluster.processes)
    cluster.start_daemon()
    back = set()
    for name in SLOTS:
        if all(back & nodes for nodes in holders):
            break
        assert json.loads(cluster.run("status", "--json").stdout)["state"] == "unstable"
        with pytest.raises(OSError, match=f"unstable: it waits for {name}"):
            cluster.fs.read_bytes(PATH)
        start(cluster, name)
        cluster.wait_for_node(name, "live")
        back.add(name)
    cluster.wait_for_state("stable")
    assert len(back) < 4 and md5(cluster) == digest
