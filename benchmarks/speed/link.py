"""An upload over TLS from a client whose link is shaped to 1 Gbit/s, in MiB/s. It needs root."""

import os
import shutil
import socket
import subprocess
import sys
import threading

import yamafs
from benchmarks.speed.bench import OURS, Bench, digest, digest_of, timed, verify
from protocol.limits import MIB
from tests.support import namespaces
from tests.support.cluster import DATANODE, YAMAFS, Cluster, environment, wait_until

LINK, BARE = "the link", "bare TCP"
LINK_MIB_S = 1e9 / 8 / MIB


def _bare_tcp(server: namespaces.Host, client: namespaces.Host, source) -> None:
    with server.entered():
        listener = socket.create_server((server.address, 0))

    def swallow() -> None:
        with listener, listener.accept()[0] as peer:
            buffer = bytearray(MIB)
            while peer.recv_into(buffer):
                pass

    address, reader = listener.getsockname(), threading.Thread(target=swallow)
    reader.start()
    with client.entered(), socket.create_connection(address) as out, open(source, "rb") as file:
        out.sendfile(file)
    reader.join()


def measure(bench: Bench) -> None:
    if os.geteuid() or not all(map(shutil.which, (*namespaces.PROGRAMS, "tc"))):
        print("  the shaped link is left out: it needs root and iproute2", file=sys.stderr)
        return
    mib, source = bench.big_bytes / MIB, bench.big_file("binary")
    with namespaces.Network() as network, Cluster(bench.folder / "link") as cluster:
        server, client = network.host("daemon"), network.host("client")
        shaping = "tc qdisc add dev eth0 root tbf rate 1gbit burst 512kb latency 50ms"
        subprocess.run([*client.prefix, *shaping.split()], check=True)
        cluster.spawn("daemon", [*server.prefix, *Cluster.DAEMON, f"--listen={server.address}:5040"])
        for name in ("Nodo1", "Nodo2", "Nodo3"):
            cluster.spawn(name, [*network.host(name).prefix, *DATANODE, f"--name={name}", "--size=16G"])
        with server.entered():
            fs = wait_until(lambda: yamafs.connect(home=cluster.home), "the daemon")
            wait_until(lambda: len(fs.status().nodes) == 3, "the nodes")
            fs.format()

        def ours() -> None:
            command = [*client.prefix, *YAMAFS, "cpfrom", source, "/big"]
            seconds = timed(lambda: subprocess.run(command, env=environment(cluster.home), check=True))
            bench.note("shaped link", OURS, mib / seconds)
            with server.entered():
                verify(digest_of(fs.stream("/big")), digest(source), "the file sent over TLS")
                fs.remove("/big", purge=True)
                fs.fsck()

        def bare() -> None:
            bench.note("shaped link", BARE, mib / timed(lambda: _bare_tcp(server, client, source)))

        bench.take_turns([ours, bare])
        bench.note("shaped link", LINK, LINK_MIB_S)
        fs.close()
    shutil.rmtree(cluster.folder)
