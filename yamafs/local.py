"""`--local N` and `--gateway`: child processes, which end when the daemon does, however it ends."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Self

import protocol
from protocol.address import Address
from protocol.credentials import read_secret
from protocol.errors import Error, NotEmpty
from protocol.messages.admin import DOWN, JOINING, STABLE, UNFORMATTED, Status
from protocol.settings import Settings
from yamafs.client.api import Client
from yamafs.console.context import Console, Mode

NODES_MAX = 64
DEFAULT_SIZE = 64 << 30
START_TIMEOUT_S = 120.0
STOP_TIMEOUT_S = 10.0
SETTLE_S = 1.5

# Isolated from the current folder, and pointed at the very code that the daemon runs.
_LAUNCH = "import sys; sys.path.append(sys.argv.pop(1)); from {}.cli import main; sys.exit(main())"


def _spawn(package: str, arguments: list[str], environment: dict[str, str]) -> subprocess.Popen[bytes]:
    root = os.path.dirname(os.path.dirname(os.path.abspath(protocol.__file__)))
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _LAUNCH.format(package), root, *arguments, "--supervised"],
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,  # Ctrl-C at the prompt is not meant for it.
    )


def _stop(*processes: subprocess.Popen[bytes]) -> None:
    for process in processes:
        process.terminate()
    for process in processes:
        try:
            process.communicate(timeout=STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _failed_start(name: str, process: subprocess.Popen[bytes]) -> Error:
    assert process.stderr
    last_words = process.stderr.read().decode(errors="replace").strip().rpartition("\n")[2]
    return Error(
        f"{name} did not start: {last_words.removeprefix('yamafs-datanode: ').removeprefix('yamafs: ')}"
    )


class LocalGateway:
    def __init__(self, settings: Settings, daemon: Address, config: str | None) -> None:
        self._token_file = settings.home.admin_token
        flags = [f"--home={settings.home.path}", f"--filesystem={daemon.dialable()}"]
        self._process = _spawn(
            "yamafs", ["gateway", *flags, *[f"--config={config}"] * bool(config)], dict(os.environ)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _stop(self._process)

    def invitation(self) -> str:
        """Wait until it serves. The link signs in only when it goes to a terminal, and not to a log."""
        assert self._process.stdout
        if not (link := self._process.stdout.readline().decode().strip()):
            raise _failed_start("the gateway", self._process)
        if sys.stderr.isatty():
            return f"the dashboard is at {link}#token={read_secret(self._token_file)}"
        return f"the dashboard is at {link} (sign in with the token in {self._token_file})"


def _format(fs: Client, erase: bool, notify: Callable[[str], None]) -> None:
    """`--clean` alone can be undone, but this format cannot: so a person at the terminal is asked."""
    try:
        fs.format()
    except NotEmpty as loss:
        if not erase:
            notify(f"warning: the system stays unformatted, since {loss}")
            raise
        unattended = not (sys.stdin and sys.stdin.isatty())
        Console(fs, Mode.ONCE).with_consent(lambda force: fs.format(force=force), given=unattended)
        notify("--local has formatted the system, so the earlier state is now deleted")


class LocalNodes:
    def __init__(self) -> None:
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._returning: set[str] = set()  # Those that have run in this home before.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _stop(*self._processes.values())

    def start(self, count: int, settings: Settings, daemon: Address) -> None:
        environment = {key: value for key, value in os.environ.items() if not key.startswith("YAMAFS_")}
        environment |= {f"YAMAFS_{key}": value for key, value in settings.for_local_nodes().items()}
        for name in (f"Nodo{number}" for number in range(1, count + 1)):
            if os.path.exists(settings.home.data(name)):
                self._returning.add(name)
            flags = [
                f"--name={name}",
                f"--size={settings.size or DEFAULT_SIZE}",
                f"--home={settings.home.path}",
                f"--listen={Address(daemon.host, 0)}",
            ]
            self._processes[name] = _spawn("datanode", flags, environment)

    def bring_up(self, fs: Client, *, erase: bool, notify: Callable[[str], None]) -> None:
        """Format a new system, admit nodes that are new to an old one, and wait until it is stable."""
        status = self._wait(fs, self._all_connected, START_TIMEOUT_S)
        if not self._all_connected(status):
            raise Error(f"the local DataNodes did not join within {START_TIMEOUT_S:g} s; see their logs")
        try:
            if status.state == UNFORMATTED:
                _format(fs, erase, notify)
            for node in status.waiting:
                if node.name in self._processes:
                    fs.add_node(node.name)
                    if node.name in self._returning:
                        notify(f"{node.name} was not a member, and --local has admitted it again")
        except NotEmpty:
            pass  # The nodes' notes, below, say what the admin can do.
        status = self._wait(fs, lambda status: status.state == STABLE, SETTLE_S)
        notes = [
            node.note for node in (*status.nodes, *status.waiting) if node.note and status.state != STABLE
        ]
        for warning in [*notes[:1], *status.warnings]:
            notify(f"warning: {warning}")

    def _all_connected(self, status: Status) -> bool:
        present = {
            node.name for node in (*status.nodes, *status.waiting) if node.state not in (DOWN, JOINING)
        }
        return self._processes.keys() <= present

    def _wait(self, fs: Client, ready: Callable[[Status], bool], timeout_s: float) -> Status:
        deadline = time.monotonic() + timeout_s
        while not ready(status := fs.status()) and time.monotonic() < deadline:
            for name, process in self._processes.items():
                if process.poll() is not None:
                    raise _failed_start(name, process)
            time.sleep(0.02)
        return status
