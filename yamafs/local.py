"""`--local N`: DataNodes as child processes, which end when the daemon does, however it ends."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Self

import protocol
from protocol.address import Address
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
_LAUNCH = "import sys; sys.path.append(sys.argv.pop(1)); from datanode.cli import main; sys.exit(main())"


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
        for process in self._processes.values():
            process.terminate()
        for process in self._processes.values():
            try:
                process.communicate(timeout=STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def start(self, count: int, settings: Settings, daemon: Address) -> None:
        environment = {key: value for key, value in os.environ.items() if not key.startswith("YAMAFS_")}
        environment |= {f"YAMAFS_{key}": value for key, value in settings.for_local_nodes().items()}
        root = os.path.dirname(os.path.dirname(os.path.abspath(protocol.__file__)))
        for name in (f"Nodo{number}" for number in range(1, count + 1)):
            if os.path.exists(settings.home.data(name)):
                self._returning.add(name)
            flags = [
                f"--name={name}",
                f"--size={settings.size or DEFAULT_SIZE}",
                f"--home={settings.home.path}",
            ]
            self._processes[name] = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-c",
                    _LAUNCH,
                    root,
                    "--supervised",
                    f"--listen={Address(daemon.host, 0)}",
                    *flags,
                ],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                start_new_session=True,  # Ctrl-C at the prompt is not meant for them.
            )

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
                if process.poll() is not None and process.stderr:
                    last_words = process.stderr.read().decode(errors="replace").strip().rpartition("\n")[2]
                    raise Error(f"{name} did not start: {last_words.removeprefix('yamafs-datanode: ')}")
            time.sleep(0.02)
        return status
