"""The gateway as a program: starting, HTTPS, its limits, and ending."""

import asyncio
import re
import signal
import socket
import ssl
from contextlib import AsyncExitStack
from pathlib import Path

import pytest
import requests

from protocol.errors import Busy
from protocol.limits import MIB
from protocol.settings import Settings
from tests.docs.pages import SALES, page, shell_lines
from tests.docs.shell import Shell, install_programs
from tests.programs.test_local import processes_of
from tests.support.cluster import PATIENCE_S, YAMAFS, environment, wait_until
from tests.support.gateway import Gateway
from tests.support.inputs import noise
from tests.support.needs import need_programs
from yamafs.gateway import https
from yamafs.gateway.seats import Seats


def test_every_answer_forbids_running_and_sniffing(gateway):
    answer = gateway.request("GET", "/no/such/page")
    assert answer.status_code == 404
    assert "sandbox" in answer.headers["Content-Security-Policy"]
    assert answer.headers["X-Content-Type-Options"] == "nosniff"


def test_a_taken_port_is_one_line(gateway):
    result = gateway.cluster.run("gateway", f"--listen=127.0.0.1:{gateway.port}", check=False)
    assert result.returncode == 1 and result.stderr.count(b"\n") == 1 and b"already in use" in result.stderr


def test_a_malformed_request_leaves_no_token_in_the_log(gateway):
    with socket.create_connection(("127.0.0.1", gateway.port), PATIENCE_S) as connection:
        connection.sendall(f"GET /files/a b?delegation={gateway.token} HTTP/1.1\r\n\r\n".encode())
        assert b" 400 " in connection.recv(100)
    assert gateway.request("GET", "/healthz").ok and "eyJ" not in gateway.cluster.output("gateway")


def test_hadoop_gets_its_own_token_back_and_nobody_gets_another(gateway):
    def grant(**form):
        return gateway.request("POST", "/oauth2/token", "", data={"grant_type": "client_credentials", **form})

    assert grant(client_secret=gateway.token).json()["access_token"] == gateway.token
    refused = [
        grant(),
        grant(client_secret="wrong"),
        grant(grant_type="password", client_secret=gateway.token),
    ]
    assert [answer.json()["error"] for answer in refused] == ["invalid_client"] * 2 + [
        "unsupported_grant_type"
    ]


def test_https_has_a_certificate_that_is_kept_until_a_name_is_missing(common):
    def serve(**settings):
        gateway = Gateway(common, name="https", GATEWAY_TLS="on", **settings)
        answer = gateway.request("GET", "/webhdfs/v1/f?op=OPEN", verify=public)
        assert answer.content == b"secret" and answer.url.startswith("https://")
        with pytest.raises(requests.ConnectionError):
            requests.get(f"http://127.0.0.1:{gateway.port}/healthz", proxies={"http": ""})
        assert common.stop("https") == 0
        return public.read_text()

    common.fs.write_bytes("/f", b"secret")
    public = common.home / "gateway.pem"
    first = serve()
    assert serve() == first != serve(ADVERTISE="files.example.org") and "PRIVATE" not in first


def test_an_operator_s_certificate_is_replaced_without_a_restart(tmp_path, monkeypatch):
    def install():
        identity = https.issue({"localhost"})
        Path(settings.tls_cert).write_text(identity.certificate)
        Path(settings.tls_key).write_text(identity.key)
        return identity.certificate

    def handshake(trusted):
        up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
        client = ssl.create_default_context(cadata=trusted).wrap_bio(down, up, server_hostname="localhost")
        for side in (client, context.wrap_bio(up, down, server_side=True)):
            with pytest.raises(ssl.SSLWantReadError):
                side.do_handshake()
        client.do_handshake()

    settings = Settings(tls_cert=str(tmp_path / "crt"), tls_key=str(tmp_path / "key"))
    old, context = install(), https.server_context(settings, settings.gateway_listen)
    new = install()
    handshake(old)
    monkeypatch.setattr(https, "RELOAD_S", 0)
    handshake(new)
    Path(settings.tls_key).write_text("half written")
    handshake(new)


def peak_memory(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) * 1024


def test_memory_does_not_grow_with_the_file(common):
    gateway, block, blocks = Gateway(common, name="lean"), noise(MIB), 256
    before = peak_memory(gateway.process)
    assert gateway.request("PUT", "/files/big", data=(block for _ in range(blocks))).ok
    with gateway.request("GET", "/files/big", stream=True) as answer:
        assert sum(answer.raw.read(MIB) == block for _ in range(blocks)) == blocks
    assert peak_memory(gateway.process) - before < blocks * MIB / 2
    assert common.stop("lean") == 0


def test_seats_are_shared_and_waited_for(monkeypatch):
    async def story():
        seats, greedy, other = Seats(4), object(), object()
        async with AsyncExitStack() as held:
            for _ in range(3):
                await held.enter_async_context(seats.take(greedy))
            with monkeypatch.context() as patch, pytest.raises(Busy, match="GATEWAY_TRANSFERS"):
                patch.setattr("yamafs.gateway.seats.SEAT_WAIT_S", 0)
                await held.enter_async_context(seats.take(greedy))
            async with seats.take(other):
                waiting = asyncio.create_task(held.enter_async_context(seats.take(object())))
                await asyncio.sleep(0)
                assert not waiting.done()
            await waiting
        async with seats.take(greedy), seats.take(greedy), seats.take(greedy), seats.take(other):
            pass

    asyncio.run(story())


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_daemon_s_own_gateway_finds_a_free_port_and_ends_with_it(make_cluster, number):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        cluster = make_cluster(GATEWAY_LISTEN=f"127.0.0.1:{port}")
        daemon = cluster.spawn("daemon", [*YAMAFS, "--no-console", "--listen=127.0.0.1:0", "--gateway"])
        link = wait_until(lambda: re.search(r"dashboard is at (\S+:(\d+)/) ", cluster.output("daemon")))
    assert int(link[2]) != port and "eyJ" not in cluster.output("daemon")
    assert requests.get(f"{link[1]}healthz", proxies={"http": ""}).ok and len(processes_of(cluster)) == 1
    daemon.send_signal(number)
    wait_until(lambda: not processes_of(cluster), "the gateway to end")


def test_the_manual_s_commands_work(gateway, tmp_path):
    need_programs("curl")
    cluster = gateway.cluster
    (cluster.folder / "sales.csv").write_bytes(SALES)
    shell = Shell(cluster, install_programs(tmp_path / "bin"), environment(cluster.home) | {"no_proxy": "*"})
    _, (_, export), *lines = shell_lines(page("gateway.md").replace("http://127.0.0.1:9870", gateway.url))
    shell.type(f"export AUTH='{shell.succeed('echo ' + export.partition('=')[2]).strip()}'")
    outputs = [shell.succeed(line) for _, line in lines]
    assert outputs[1] == "region,amount" and cluster.fs.read_bytes("/reports/copy.csv") == SALES
    cluster.fs.revoke_token("curl")
