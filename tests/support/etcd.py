"""A real etcd cluster on loopback, and daemons that share their state through it."""

import json
import os
import shutil
import signal
import socket
import subprocess
import threading
import urllib.request
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

from tests.support.cluster import PATIENCE_S, Cluster, suspend, wait_until


def free_ports(number):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(number)]
        return [sock.getsockname()[1] for sock in sockets]


class Etcd:
    """Members are numbered from 0. `flags` go to each of them."""

    def __init__(self, folder, members=3, flags=(), scheme="http"):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        ports = free_ports(2 * members)
        self.ports, self._peer_ports = ports[:members], ports[members:]
        self.flags = list(flags)
        self.processes = {}
        self._scheme = scheme
        self._prefixes = count(1)

    def __enter__(self):
        self.start(*range(len(self.ports)))
        return self

    def __exit__(self, *_):
        self.kill(*self.processes)
        for member in range(len(self.ports)):
            shutil.rmtree(self.folder / f"m{member}", ignore_errors=True)  # Each takes over 100 MiB.

    @property
    def endpoints(self):
        return ",".join(f"127.0.0.1:{port}" for port in self.ports)

    def new_prefix(self):
        return f"/system{next(self._prefixes)}"

    def start(self, *members):
        peers = [f"http://127.0.0.1:{port}" for port in self._peer_ports]
        for member in members:
            client = f"{self._scheme}://127.0.0.1:{self.ports[member]}"
            command = [
                *("etcd", f"--name=m{member}", f"--data-dir={self.folder}/m{member}", "--logger=zap"),
                *(f"--listen-client-urls={client}", f"--advertise-client-urls={client}"),
                *(f"--listen-peer-urls={peers[member]}", f"--initial-advertise-peer-urls={peers[member]}"),
                "--initial-cluster=" + ",".join(f"m{number}={peer}" for number, peer in enumerate(peers)),
                *self.flags,
            ]
            with open(self.folder / f"m{member}.out", "ab") as out:
                self.processes[member] = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=out, stderr=out
                )

    def kill(self, *members):
        for member in members:
            self.processes[member].kill()
        for member in members:
            self.processes.pop(member).wait()

    def freeze(self, member):
        suspend(self.processes[member])

    def thaw(self, member):
        self.processes[member].send_signal(signal.SIGCONT)

    def call(self, path, member=None, **request):
        """One request to the JSON gateway of a member without TLS."""
        port = self.ports[min(self.processes) if member is None else member]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/v3/{path}", json.dumps(request).encode(), 10) as answer:
            return json.load(answer)

    def wait_for_quorum(self):
        wait_until(lambda: self.call("kv/range", key="AA=="), "etcd to have a quorum")
        return self

    def leader(self):
        def find():
            answers = {member: self.call("maintenance/status", member) for member in self.processes}
            return [member for member, it in answers.items() if it["header"]["member_id"] == it.get("leader")]

        return wait_until(find, "etcd to have a leader")[0]


class Cable:
    """Forwards ports on loopback. While it is cut, bytes are held up and no connection is closed."""

    def __init__(self, ports):
        self.whole = threading.Event()
        self.whole.set()
        self._sockets = [socket.create_server(("127.0.0.1", 0)) for _ in ports]
        self.endpoints = ",".join(f"127.0.0.1:{sock.getsockname()[1]}" for sock in self._sockets)
        for listener, port in zip(list(self._sockets), ports, strict=True):
            threading.Thread(target=self._accept, args=(listener, port), daemon=True).start()

    def _accept(self, listener, port):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._join, args=(listener.accept()[0], port), daemon=True).start()

    def _join(self, near, port):
        with suppress(OSError), near, socket.create_connection(("127.0.0.1", port)) as far:
            back = threading.Thread(target=self._carry, args=(far, near), daemon=True)
            back.start()
            self._carry(near, far)
            back.join()

    def _carry(self, source, target):
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(1 << 16)) and self.whole.wait():
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.whole.set()
        for sock in self._sockets:
            sock.shutdown(socket.SHUT_RDWR)
            sock.close()


class EtcdCluster(Cluster):
    """Daemons `daemon1`..., each with its own home and a port that it keeps. Nodes and clients share another.

    With `cables`, each daemon reaches etcd through one, which `cut_off` cuts.
    """

    def __init__(self, folder, etcd, daemons=2, cables=False, **settings):
        self.etcd = etcd
        self.addresses = {
            f"daemon{number}": f"127.0.0.1:{port}" for number, port in enumerate(free_ports(daemons), 1)
        }
        self.filesystem = ",".join(self.addresses.values())
        self.secret_file = Path(folder) / "shared.secret"
        self._cables = {name: Cable(etcd.ports) for name in self.addresses if cables}
        self.prefix = etcd.new_prefix()
        shared = {"ETCD": etcd.endpoints, "ETCD_PREFIX": self.prefix, "SECRET_FILE": self.secret_file}
        super().__init__(folder, **{**shared, **settings})
        (self.home / "secrets").mkdir(parents=True, exist_ok=True)
        (self.home / "daemon.address").write_text(self.filesystem)

    def __exit__(self, *_):
        super().__exit__()
        for cable in self._cables.values():
            cable.close()

    def boot(self, nodes=3, size="64M", format=True):
        super().boot(nodes, size, format)
        self.wait_for_standbys()
        return self

    def home_of(self, name):
        return self.folder / name

    def daemon_settings(self, name):
        through = {"ETCD": self._cables[name].endpoints} if self._cables else {}
        return {**self.settings, "HOME": self.home_of(name), "LISTEN": self.addresses[name], **through}

    def start_daemon(self, *flags, name=None, wait=True, **settings):
        """Start one daemon, or all that are not running, and wait until the active one lists them."""
        names = [name] if name else [name for name in self.addresses if name not in self.processes]
        for one in names:
            (self.home_of(one) / "daemon.address").unlink(missing_ok=True)
            self.spawn(one, [*self.DAEMON, *flags], **{**self.daemon_settings(one), **settings})
        if wait:
            self.wait_for_daemons(*names)

    def wait_for_daemons(self, *names):
        """Until they are listed. The others' home gets their tokens."""
        for one in names:
            process, home = self.processes[one], self.home_of(one)
            wait_until(lambda: process.poll() is not None or (home / "daemon.address").exists(), one)  # noqa: B023
            assert process.poll() is None, self.output(one)
            for token in ("admin.token", "node.token"):
                shutil.copy(home / "secrets" / token, self.home / "secrets" / "new")
                os.replace(self.home / "secrets" / "new", self.home / "secrets" / token)
        wait_until(lambda: set(names) <= self.roles().keys(), f"{names} to be listed")

    def roles(self):
        names = {address: name for name, address in self.addresses.items()}
        return {names[daemon.address]: daemon.role for daemon in self.fs.status().daemons}

    def active(self):
        """The name of the active daemon, once there is one."""
        return next(
            name for name, role in wait_until(self.roles, "an active daemon").items() if role == "active"
        )

    def standby(self):
        found = wait_until(
            lambda: [name for name, role in self.roles().items() if role == "standby"], "a standby"
        )
        return found[0]

    def wait_for_standbys(self):
        """Until every daemon that runs is ready."""
        running = self.addresses.keys() & self.processes.keys()

        def ready():
            return {name for name, role in self.roles().items() if role in ("active", "standby")} == running

        wait_until(ready, "the standbys", PATIENCE_S)

    def cut_off(self, name):
        """Part a daemon from etcd, and from nothing else."""
        self._cables[name].whole.clear()

    def reconnect(self, name):
        self._cables[name].whole.set()
