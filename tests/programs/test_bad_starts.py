"""A program that cannot start says why in one line, and a running one shrugs off garbage."""

import socket
import struct
import subprocess
from contextlib import suppress

import pytest

from protocol import frames
from protocol.address import Address
from protocol.messages.session import Done, Hello
from tests.support.cluster import DATANODE, PATIENCE_S, YAMAFS, environment
from tests.support.inputs import noise

DAEMON = [*YAMAFS, "--no-console"]
ANY_PORT = "--listen=127.0.0.1:0"


def refusal(cluster, *command, status=1):
    """The last line of a program that must end by itself. A DataNode also logs to the screen."""
    options = {"capture_output": True, "text": True, "timeout": PATIENCE_S, "stdin": subprocess.DEVNULL}
    result = subprocess.run(command, env=environment(cluster.home), cwd=cluster.folder, **options)
    said = [line for line in result.stderr.splitlines() if not line[:4].isdigit()]
    assert (result.returncode, len(said)) == (status, 1), result.stderr
    return said[0]


def assert_still_serves(cluster):
    fs = cluster.connect()
    fs.write_bytes("/probe", b"still here", copies=3)
    assert fs.read_bytes("/probe") == b"still here"


def test_a_second_owner_is_refused(common, tmp_path):
    address = common.address
    for flags in ([], ["--clean"]):
        assert "another daemon is running" in refusal(common, *DAEMON, ANY_PORT, *flags)
    (tmp_path / "link").symlink_to(common.data_file("Nodo1"))
    for name, data in [("Nodo1", common.data_file("Nodo1")), ("Other", tmp_path / "link")]:
        assert "another DataNode" in refusal(common, *DATANODE, f"--name={name}", f"--data={data}")
    twin = refusal(common, *DATANODE, "--name=Nodo1", f"--data={tmp_path}/data.bin", "--size=4M")
    assert "named Nodo1 is already connected" in twin
    assert common.address == address
    assert_still_serves(common)


def test_a_port_in_use_is_named(make_cluster):
    cluster = make_cluster()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        for program in (DAEMON, [*DATANODE, "--name=N", "--size=4M"]):
            assert f"{address} is already in use" in refusal(cluster, *program, f"--listen={address}")
    assert not cluster.metadata.exists()


@pytest.mark.parametrize(
    "command, status, said",
    [
        ([*DAEMON, ANY_PORT, "--config=broken.conf"], 1, "broken.conf, line 2: expected KEY=VALUE"),
        ([*DATANODE, "broken.conf"], 1, "broken.conf, line 2: expected KEY=VALUE"),
        ([*DAEMON, ANY_PORT, "--config=missing.conf"], 1, "cannot read the settings file missing.conf"),
        ([*DAEMON, ANY_PORT, "--home=broken.conf"], 1, "broken.conf"),
        ([*DAEMON, ANY_PORT, "--local=1"], 2, "2 copies need --local 2"),
        ([*DAEMON, ANY_PORT, "--local=many"], 2, "whole number"),
        ([*DAEMON, ANY_PORT, "--frobnicate"], 2, "--frobnicate"),
        ([*DATANODE, "--frobnicate"], 2, "--frobnicate"),
        ([*DATANODE, "--name=N"], 1, "--size"),
        ([*DATANODE, "--name=N", "--size=150"], 1, "150M"),
        ([*YAMAFS, "ls"], 1, "no daemon is running"),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_a_wrong_start_gets_one_line_and_creates_no_state(make_cluster, command, status, said):
    cluster = make_cluster()
    (cluster.folder / "broken.conf").write_text("COPIES=2\nthis is prose\n")
    assert said in refusal(cluster, *command, status=status)
    assert not cluster.metadata.exists() and not cluster.data_file("N").exists()


HELLO = frames.encode(Hello("not a credential"), 1)
GARBAGE = [
    b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n",
    noise(300_000),
    b"YAMA" + noise(100),
    HELLO[:9],
    HELLO[:-1] + b"?",
    HELLO[:12] + struct.pack("<I", 2**32 - 1) + HELLO[16:],
    HELLO[:4] + struct.pack("<H", frames.VERSION + 1) + HELLO[6:],
    frames.encode(Done(), 1),
]


def exchange(address, data):
    """Send, and return all that comes back before the other end hangs up."""
    answer = b""
    with socket.create_connection(Address.parse(address), PATIENCE_S) as peer, suppress(ConnectionError):
        peer.sendall(data)
        with suppress(OSError):
            peer.shutdown(socket.SHUT_WR)
        while more := peer.recv(4096):
            answer += more
    return answer


@pytest.mark.parametrize("target", ["daemon", "Nodo1"])
def test_garbage_on_a_socket_ends_that_connection_alone(common, target):
    address = common.address if target == "daemon" else common.node(target).address
    with common.fs.open("/meanwhile", "wb") as file:
        answers = [exchange(address, data) for data in GARBAGE]
        file.write(b"unharmed")
    assert f"protocol version {frames.VERSION + 1}".encode() in answers[6]
    assert_still_serves(common)
    assert common.fs.read_bytes("/meanwhile") == b"unharmed"
    assert not [log for log in (common.home / "logs").iterdir() if "Traceback" in log.read_text()]
