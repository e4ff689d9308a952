"""A real daemon and real DataNodes on loopback, each a process of its own."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import yamafs
from protocol.limits import BLOCK_BYTES
from protocol.settings import load_settings
from yamafs.client.transport import Transport

CHECKOUT = Path(__file__).resolve().parents[2]
YAMAFS = [sys.executable, "-m", "yamafs"]
DATANODE = [sys.executable, "-m", "datanode"]
PATIENCE_S = 60


def wait_until(condition, what="the condition", timeout=PATIENCE_S):
    """Poll until the condition gives something true, and return that. An `OSError` counts as not yet."""
    deadline, last = time.monotonic() + timeout, None
    while time.monotonic() < deadline:
        try:
            if last := condition():
                return last
        except OSError as error:
            last = error
        time.sleep(0.02)
    raise AssertionError(f"waited {timeout} s in vain for {what}; last saw {last!r}")


def wait_until_stopped(process):
    stopped = os.WSTOPPED | os.WNOHANG | os.WNOWAIT
    wait_until(lambda: os.waitid(os.P_PID, process.pid, stopped), "every thread to stop")


def suspend(process):
    """SIGSTOP reaches one thread first, and the others work on until that one has run."""
    process.send_signal(signal.SIGSTOP)
    wait_until_stopped(process)


def environment(home, **settings):
    """This process's environment with no settings but the given ones."""
    unusual = ("YAMAFS_", "PYTHONUNBUFFERED", "PYTHONDONTWRITEBYTECODE")
    base = {key: value for key, value in os.environ.items() if not key.startswith(unusual)}
    given = {f"YAMAFS_{key}": str(value) for key, value in {"HOME": home, **settings}.items()}
    return {**base, "PYTHONPATH": str(CHECKOUT), **given}


class Cluster:
    """`settings` are keys, such as `TRASH_DAYS=0`, for every process. The daemon is named "daemon"."""

    DAEMON = (*YAMAFS, "--no-console")

    def __init__(self, folder, **settings):
        self.folder = Path(folder)
        self.home = self.folder / "home"
        self.metadata = self.home / "metadata"
        self.settings = settings
        self.processes = {}
        self._node_flags = {}
        self._clients = []
        self._fs = None
        self.folder.mkdir(parents=True, exist_ok=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for client in self._clients:
            client.close()
        self.kill(*self.processes)

    def boot(self, nodes=3, size="64M", format=True):
        """Start a daemon and nodes `Nodo1`... `nodes` is their number, or a list of their sizes."""
        sizes = [size] * nodes if isinstance(nodes, int) else nodes
        self.start_daemon()
        for number, node_size in enumerate(sizes, 1):
            self.start_node(f"Nodo{number}", f"--size={node_size}", wait=False)
        wait_until(lambda: len(self.fs.status().nodes) == len(sizes), "the nodes to register")
        if format:
            self.fs.format()
        return self

    # Processes

    def spawn(self, name, command, **settings):
        with open(self.folder / f"{name}.out", "ab") as out:
            self.processes[name] = subprocess.Popen(
                command,
                env=environment(self.home, **{**self.settings, **settings}),
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=out,
            )
        return self.processes[name]

    def output(self, name):
        return (self.folder / f"{name}.out").read_text()

    def start_daemon(self, *flags, **settings):
        """Each start takes a new free port; the others find it through the home folder."""
        (self.home / "daemon.address").unlink(missing_ok=True)
        process = self.spawn("daemon", [*self.DAEMON, "--listen=127.0.0.1:0", *flags], **settings)
        wait_until(lambda: process.poll() is not None or self.fs.status(), "the daemon to answer")
        assert process.poll() is None, self.output("daemon")

    def start_node(self, name, *flags, wait=True, **settings):
        """Without flags, a node starts as it did last time."""
        flags = self._node_flags[name] = flags or self._node_flags.get(name, ("--size=64M",))
        self.spawn(name, [*DATANODE, f"--name={name}", *flags], **settings)
        if wait:
            self.wait_for_node(name, "live", "waiting", "draining", "drained")

    def kill(self, *names):
        """`kill -9`."""
        for name in names:
            self.processes[name].kill()
        for name in names:
            self.processes.pop(name).wait()

    def stop(self, name):
        """SIGTERM. Returns the exit status."""
        self.processes[name].terminate()
        status = self.processes[name].wait(PATIENCE_S)
        del self.processes[name]
        return status

    def freeze(self, name):
        suspend(self.processes[name])

    def thaw(self, name):
        self.processes[name].send_signal(signal.SIGCONT)

    # Using it

    @property
    def address(self):
        return (self.home / "daemon.address").read_text().strip()

    def wait_for_address(self):
        return wait_until(lambda: self.address, "the daemon to listen")

    def use(self, client):
        """Let `fs` be this client."""
        self._fs = client
        self._clients.append(client)

    @property
    def fs(self):
        """The admin's client. It follows the daemon across restarts."""
        self._fs = self._fs or self.connect()
        return self._fs

    def connect(self, **options):
        self._clients.append(yamafs.connect(home=self.home, **options))
        return self._clients[-1]

    def transport(self, token=None):
        """For sending single messages: `transport.call(...)`, `.take()`, `.nodes.borrow(contact)`."""
        self._clients.append(Transport(load_settings({"home": str(self.home), "token": token})))
        return self._clients[-1]

    def run(self, *words, input=b"", check=True, **settings):
        """`yamafs WORDS...` in the cluster's folder. Output is bytes."""
        result = subprocess.run(
            [*YAMAFS, *map(str, words)],
            env=environment(self.home, **settings),
            cwd=self.folder,
            input=input,
            capture_output=True,
            timeout=2 * PATIENCE_S,
        )
        assert b"Traceback" not in result.stderr, result.stderr.decode()
        assert not check or result.returncode == 0, result.stderr.decode()
        return result

    def json(self, *words):
        return json.loads(self.run(*words, "--json").stdout)

    # Looking inside

    def node(self, name):
        status = self.fs.status()
        return next((node for node in (*status.nodes, *status.waiting) if node.name == name), None)

    def wait_for_node(self, name, *states):
        wait_until(lambda: (node := self.node(name)) and node.state in states, f"{name} to be {states}")

    def wait_for_state(self, state):
        wait_until(lambda: self.fs.status().state == state, f"the system to be {state}")

    def used_slots(self):
        status = self.fs.status()
        return status.total_blocks - status.free_blocks

    def data_file(self, node):
        return self.home / "nodes" / node / "data.bin"

    def read_slot(self, node, slot, size):
        with open(self.data_file(node), "rb") as file:
            return os.pread(file.fileno(), size, slot * BLOCK_BYTES)

    def corrupt_copy(self, path, block=0, copy=0):
        """Flip a bit of one copy on the disk, and return the `BlockCopy`."""
        victim = self.fs.blocks(path)[block].copies[copy]
        flipped = bytes([self.read_slot(victim.node, victim.slot, 1)[0] ^ 1])
        with open(self.data_file(victim.node), "r+b") as file:
            os.pwrite(file.fileno(), flipped, victim.slot * BLOCK_BYTES)
        return victim
