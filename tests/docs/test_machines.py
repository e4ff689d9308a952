"""Four machines with separate homes, set up from the manual's lines alone, and a tap on their cables."""

import hashlib
import json
import socket
import threading
from contextlib import ExitStack

import pytest

from tests.docs.pages import SALES, page, shell_lines
from tests.docs.shell import Shell, install_programs
from tests.support import namespaces
from tests.support.cluster import Cluster, environment, wait_until
from tests.support.needs import need_programs, need_root

ALL_PACKETS = socket.htons(3)
SO_RCVBUFFORCE = 33


class Tap:
    """Everything that crosses one host's cable."""

    def __init__(self, host):
        with host.entered():
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, ALL_PACKETS)
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        self._socket.bind(("eth0", 3))
        self._socket.settimeout(0.05)
        self._packets, self._stopping = [], False
        self._thread = threading.Thread(target=self._listen)
        self._thread.start()

    def _listen(self):
        while True:
            try:
                self._packets.append(self._socket.recv(1 << 17))
            except TimeoutError:
                if self._stopping:
                    return

    def stop(self):
        self._stopping = True
        self._thread.join()
        self._socket.close()
        return b"".join(self._packets)


@pytest.mark.parametrize("daemon_settings", [{}, {"TLS": "off"}], ids=["by default", "with TLS off"])
def test_a_file_crosses_the_network_unreadable_unless_tls_is_turned_off(tmp_path, daemon_settings):
    need_root()
    need_programs(*namespaces.PROGRAMS)
    with ExitStack() as stack:
        network = stack.enter_context(namespaces.Network())
        cluster = stack.enter_context(Cluster(tmp_path / "work"))
        (cluster.folder / "sales.csv").write_bytes(SALES)
        programs, shells, taps = install_programs(tmp_path / "bin"), {}, {}
        for name in ("alpha", "beta", "gamma", "laptop"):
            env = environment(tmp_path / name, **(daemon_settings if name == "alpha" else {}))
            shells[name] = Shell(cluster, programs, env, network.host(name).prefix)
            taps[name] = Tap(network.host(name))
            stack.callback(taps[name].stop)

        def connected_nodes():
            result = shells["alpha"].type("yamafs status --json")
            return len(json.loads(result.stdout)["nodes"]) if result.returncode == 0 else None

        printed = {}
        for machine, line in shell_lines(page("machines.md")):
            if line.startswith("yamafs-datanode"):
                pasted = printed[f"yamafs node invite {machine} --size 500G"].strip()
                assert pasted.split()[1::2] == line.removesuffix("&").split()[1::2]
                line = f"{pasted} &"
            elif line == "yamafs format":
                wait_until(lambda: connected_nodes() == 2, "both nodes")
            elif line.startswith("export"):
                token = list(printed.values())[-1].strip()
                line = line.replace("alpha", network.host("alpha").address).replace("…", token)
            if line.endswith("&"):
                shells[machine].type(line, machine)
                wait_until(lambda: connected_nodes() is not None, "the daemon")
            else:
                printed[line] = shells[machine].succeed(line)

        assert printed["yamafs md5 /sales.csv"].split()[0] == hashlib.md5(SALES).hexdigest()
        captured = {name: tap.stop() for name, tap in taps.items()}

    assert len(captured["laptop"]) > 2 * len(SALES)
    everything = b"".join(captured.values())
    private = [b"northern-territory-", b"sales.csv", token.rpartition(".")[2].encode()]
    assert [text for text in private if text in everything] == (private if daemon_settings else [])
