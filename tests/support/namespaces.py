"""Machines on a private network: each is a network namespace, and so is the switch between them.

Nothing is added to the real network and nothing leads to it. A namespace has no name, and lasts
only while a process is in it, so even `kill -9` of its maker leaves no device or mount behind.
"""

import ctypes
import os
import subprocess
from contextlib import contextmanager

PROGRAMS = ("ip", "nsenter", "unshare")
CLONE_NEWNET = 0x40000000
NOBODYS_MAC = "02:00:00:00:ff:ff"


def _join(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Namespace:
    """`[*prefix, *command]` runs a command inside, as the very process that was started."""

    def __init__(self):
        self._holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", "echo made && exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        # Until the holder has spoken, its namespace is still the real one.
        if not self._holder.stdout.readline():
            self.close()
            raise PermissionError("cannot make a network namespace; that needs root")
        self.pid = self._holder.pid
        self._path = f"/proc/{self.pid}/ns/net"
        self.prefix = ["nsenter", f"--net={self._path}"]

    def ip(self, *commands):
        subprocess.run([*self.prefix, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)

    @contextmanager
    def entered(self):
        """Move the calling thread inside. The sockets and threads that it makes there stay there."""
        with open("/proc/thread-self/ns/net") as outside, open(self._path) as inside:
            _join(inside)
            try:
                yield
            finally:
                _join(outside)

    def close(self):
        self._holder.communicate()


class Host(Namespace):
    def __init__(self, switch, number):
        super().__init__()
        self.address = f"10.77.0.{number}"
        self._switch = switch
        self._port = f"port{number}"
        switch.ip(
            f"link add name {self._port} type veth peer name eth0 netns {self.pid}",
            f"link set {self._port} master switch up",
        )
        self.ip("link set lo up", f"address add {self.address}/24 dev eth0", "link set eth0 up")

    def link_down(self):
        """Pull the cable at the switch. No connection is closed."""
        self._switch.ip(f"link set {self._port} down")

    def link_up(self):
        self._switch.ip(f"link set {self._port} up")

    def lose_packets_to(self, other):
        """Silently, in this direction only, and to that host only."""
        self.ip(f"neighbor replace {other.address} lladdr {NOBODYS_MAC} dev eth0 nud permanent")

    def deliver_packets_to(self, other):
        self.ip(f"neighbor flush to {other.address} dev eth0 nud all")


class Network:
    """`with Network() as network: network.host("daemon").address`. It needs root and `PROGRAMS`."""

    def __init__(self):
        self._hosts = {}
        self._switch = Namespace()
        self._switch.ip("link add name switch type bridge", "link set switch up")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for namespace in (*self._hosts.values(), self._switch):
            namespace.close()

    def host(self, name):
        """The host of this name, made at its first mention."""
        if name not in self._hosts:
            self._hosts[name] = Host(self._switch, len(self._hosts) + 1)
        return self._hosts[name]
