"""Jobs on a `distributed` cluster of two worker processes. Loopback addresses stand for machines."""

import io
import sys

import dask
import pandas as pd
import pytest
from distributed import Client, Event, LocalCluster, get_worker
from pandas.testing import assert_frame_equal

import yamafs
from tests.support.cluster import Cluster, wait_until
from tests.support.inputs import MIB, noise
from tests.support.needs import sample_data
from yamafs.client import download

HOSTS = {"Nodo1": "127.0.0.2", "Nodo2": "127.0.0.3", "Nodo3": "127.0.0.4"}
WORKERS = ["127.0.0.2", "127.0.0.3"]


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dask")) as cluster:
        cluster.start_daemon()
        for name, host in HOSTS.items():
            cluster.start_node(name, "--size=64M", f"--listen={host}:0", wait=False)
        wait_until(lambda: len(cluster.fs.status().nodes) == len(HOSTS), "the nodes to register")
        cluster.fs.format()
        yield cluster


@pytest.fixture(scope="module")
def client(system):
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with dask.config.set({"distributed.scheduler.work-stealing": False}):  # It would blur who reads what.
        scheduler = LocalCluster(n_workers=0, host="127.0.0.1", **quiet)
    with scheduler, Client(scheduler) as client:
        for host in WORKERS:
            worker = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
            system.spawn(host, [*worker, f"--host={host}", "--nthreads=1", "--no-nanny", "--no-dashboard"])
        client.wait_for_workers(len(WORKERS), timeout=120)
        yield client
        system.kill(*WORKERS)


def weather():
    rows = (
        f"{3000 + n // 900},{n % 97 / 8},{'M' if n % 11 else n % 30},{'x' * 300}\n" for n in range(30_000)
    )
    return ("WBAN,Time,DryBulbCelsius,Remark\n" + "".join(rows)).encode()


def summary(frame):
    frame = frame.assign(missing=(frame.DryBulbCelsius == "M").astype(int))
    return frame.groupby("WBAN").agg({"Time": ["count", "sum", "max"], "missing": ["sum"]})


def test_partitions_are_read_where_their_blocks_are(system, client):
    system.fs.write_bytes("/near.csv", weather(), copies=1)
    holders = [block.copies[0].host for block in system.fs.blocks("/near.csv")]
    assert set(holders) == set(HOSTS.values())
    options = {"blocksize": "1MiB", "storage_options": {"home": str(system.home)}}
    frame, bag = yamafs.dask.read_csv("/near.csv", **options), yamafs.dask.read_text("/near.csv", **options)
    for places in (
        frame[["Time"]].map_partitions(lambda _: pd.Series([get_worker().ip]), meta=(None, "str")),
        bag.map_partitions(lambda _: [get_worker().ip]),
    ):
        pairs = zip(holders, places.compute(), strict=True)
        assert [(holder, place) for holder, place in pairs if holder in WORKERS and place != holder] == []


def test_a_reader_takes_the_copies_on_its_own_machine(system, monkeypatch):
    assert download._is_this_machine(HOSTS["Nodo2"])
    monkeypatch.setattr(download, "_is_this_machine", lambda host: host == HOSTS["Nodo2"])
    system.fs.write_bytes("/local", noise(6 * MIB), copies=3)
    reader = system.connect()
    reader.read_bytes("/local")
    assert reader._transport.bytes_asked == {"Nodo2": 6 * MIB}


@pytest.mark.parametrize("make", [weather, lambda: sample_data("WBAN.csv")], ids=["made up", "WBAN.csv"])
def test_a_group_by_equals_that_of_pandas_also_when_a_node_dies(system, client, make):
    system.fs.write_bytes("/weather.csv", data := make(), overwrite=True)
    whole = pd.read_csv(io.BytesIO(data), low_memory=False)
    frame = yamafs.dask.read_csv("/weather.csv", blocksize="1MiB", storage_options={"home": str(system.home)})
    assert frame.npartitions > 8
    assert_frame_equal(summary(frame).compute().sort_index(), summary(whole))
    assert_frame_equal(frame.compute().reset_index(drop=True), whole, check_dtype=False)

    begun, killed = Event(), Event()

    def pause(partition):
        begun.set()
        killed.wait()
        return partition

    # Each worker has one thread, so all the partitions but two are still unread when the node dies.
    job = client.compute(summary(frame.map_partitions(pause, meta=frame)))
    assert begun.wait(60)
    system.kill("Nodo1")
    killed.set()
    assert_frame_equal(job.result().sort_index(), summary(whole))
    system.start_node("Nodo1")
    wait_until(
        lambda: all(copy.state == "good" for one in system.fs.blocks("/weather.csv") for copy in one.copies)
    )
