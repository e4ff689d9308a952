"""The `yamafs` program. It wires the parts together, and imports each only when it is needed."""

import dataclasses
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import yamafs
from protocol.address import GATEWAY_PORT, Address
from protocol.program import DONE, FAILED, UsageError, exit_status, say
from protocol.settings import Settings, load_settings
from yamafs.client.api import Client
from yamafs.console.commands.session import overview
from yamafs.console.context import Console, Mode
from yamafs.console.registry import HELP, Command, Option, parse_options, whole_number
from yamafs.console.render import definitions
from yamafs.console.runner import parse_command, run_command, run_script

PROGRAM = "yamafs"

COMMON = (
    Option("home", "", "the folder for state, logs and credentials", "DIR"),
    Option("config", "", "a KEY=VALUE settings file (default: HOME/yamafs.conf, if it exists)", "FILE"),
    Option(
        "filesystem",
        "",
        "for commands: the daemon's address, or a list with commas (default: from the home folder)",
        "HOST:PORT",
    ),
)
DAEMON = (
    Option("listen", "", "where the daemon listens (default: 127.0.0.1:5040)", "HOST:PORT"),
    Option("local", "", "also start N DataNodes, and format a new system", "N"),
    Option("size", "", "the size of each new local DataNode (default: 64G, sparse)", "SIZE"),
    Option("gateway", "", "also start the HTTP gateway, and print the dashboard's link"),
    Option("no-console", "", "run until SIGTERM, with no console"),
    Option("clean", "", "set the earlier state aside and start unformatted"),
    Option("restore", "", "start from a backup, or from a state that was set aside", "BACKUP"),
    Option("salvage", "", "start although the journal is damaged, keeping what comes before the damage"),
)
VERSION = Option("version", "", "show the version")


class Program(NamedTuple):
    """Something that runs in the foreground. `run` takes the options and the operands."""

    operands: str
    summary: str
    options: tuple[Option, ...]
    run: Callable[[dict[str, Any], list[str]], int]


def _console(options: dict[str, Any], _operands: list[str]) -> int:
    settings = _settings(options)
    with Client(settings) as fs:
        return _run_console(fs, settings, f"the system is {fs.status().state}")


def _gateway(options: dict[str, Any], _operands: list[str]) -> int:
    from yamafs.gateway.process import run

    address = options.pop("listen", None)
    settings = _settings(options)
    if address is not None:
        settings = dataclasses.replace(settings, gateway_listen=Address.parse(address, GATEWAY_PORT))
    return run(settings, supervised="supervised" in options)


def _migrate(options: dict[str, Any], operands: list[str]) -> int:
    if operands[0] not in ("etcd", "local"):
        raise UsageError(f"a system moves to `etcd` or to `local`, not to '{operands[0]}'")
    if not (settings := _settings(options)).etcd:
        raise UsageError("migrate needs the setting ETCD, as in YAMAFS_ETCD=HOST:PORT,HOST:PORT,HOST:PORT")
    from yamafs.daemon.shared.site import migrate

    print(migrate(settings, lambda text: say(f"{PROGRAM}: {text}"), to_etcd=operands[0] == "etcd"))
    return DONE


def _mount(options: dict[str, Any], operands: list[str]) -> int:
    from yamafs.adapters.mount.process import run

    flags = {name: name in options for name in ("read_only", "allow_other")}
    return run(_settings(options), operands[0], root=options.get("root", "/"), **flags)


PROGRAMS = {
    "console": Program("", "the console, against a running daemon", (), _console),
    "migrate": Program("STORE", "move a stopped system to `etcd`, or back to `local`", (), _migrate),
    "gateway": Program(
        "",
        "serve the dashboard, WebHDFS and metrics over HTTP",
        (
            Option(
                "listen", "", f"where the gateway listens (default: 127.0.0.1:{GATEWAY_PORT})", "HOST:PORT"
            ),
            Option(
                "supervised", "", "stop when standard input closes, and take any port if its own is in use"
            ),
        ),
        _gateway,
    ),
    "mount": Program(
        "DIR",
        "show yamafs as the local folder DIR",
        (
            Option("root", "", "mount only this directory of yamafs", "PATH"),
            Option("read-only", "", "refuse every change"),
            Option("allow-other", "", "let this machine's other users read it"),
        ),
        _mount,
    ),
}


class _Stopped(BaseException):
    """SIGTERM, or the terminal went away."""


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # As it is under nohup.
            signal.signal(number, _stop)
    try:
        return exit_status(PROGRAM, lambda: _run(sys.argv[1:] if argv is None else argv))
    except _Stopped:
        return 128 + signal.SIGTERM


def _stop(number: int, _frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # A second one must not cut the tidying short.
    raise _Stopped


def _run(argv: Sequence[str]) -> int:
    known = [*DAEMON, *COMMON, HELP, VERSION]
    try:
        options, words = parse_options(argv, known, anywhere=False)
    except UsageError as error:
        raise UsageError(f"{error}; see `yamafs --help`") from None
    if "help" in options:
        print("\n".join([*_usage(), "", *_describe(known), "", *overview()]))
        return DONE
    if "version" in options:
        print(f"{PROGRAM} {yamafs.__version__}")
        return DONE
    if not words:
        return _run_daemon(options)
    for option in DAEMON:
        if option.name.replace("-", "_") in options:
            raise UsageError(f"--{option.name} is for starting the daemon, and does not go with '{words[0]}'")
    if words[0] in PROGRAMS:
        return _run_program(words[0], options, words[1:])
    command, given, operands = parse_command(words, COMMON)
    options |= {option.name: given.pop(option.name) for option in COMMON if option.name in given}
    with Client(_settings(options)) as fs:
        return run_command(Console(fs, Mode.ONCE), command, given, operands)


def _usage() -> list[str]:
    rows = [
        ("", "run the daemon, with its console"),
        *((f"{name} {program.operands}", program.summary) for name, program in PROGRAMS.items()),
        ("COMMAND [ARGS]", "one console command, against a running daemon"),
    ]
    lines = definitions(
        [(f"{'' if left else 'usage:':6} {PROGRAM} [OPTIONS] {left}", right) for left, right in rows]
    )
    return [*lines, "To try it on one machine: yamafs --local 3"]


def _run_program(name: str, options: dict[str, Any], words: Sequence[str]) -> int:
    program = PROGRAMS[name]
    shape = Command(name, program.operands, program.options, lambda: None, "")
    known = [*program.options, *COMMON, HELP]
    try:
        more, operands = parse_options(words, known)
    except UsageError as error:
        raise UsageError(f"{error}; see `yamafs {name} --help`") from None
    if "help" in more:
        print("\n".join([f"usage: {PROGRAM} {shape.usage}", program.summary, "", *_describe(known)]))
        return DONE
    shape.check_operands(operands)
    return program.run(options | more, operands)


def _describe(options: Sequence[Option]) -> list[str]:
    return list(definitions([(f"  --{option.name} {option.value}", option.help) for option in options]))


def _settings(options: dict[str, Any]) -> Settings:
    def warn(text: str) -> None:
        say(f"{PROGRAM}: warning: {text}")

    flags = {name: options.get(name) for name in ("home", "filesystem", "listen", "size")}
    return load_settings(flags, options.get("config"), warn, home_file=True)


def _run_console(fs: Client, settings: Settings, greeting: str) -> int:
    if sys.stdin is None:
        return DONE
    if not sys.stdin.isatty():
        return run_script(Console(fs, Mode.SCRIPT), sys.stdin.buffer)
    from yamafs.console.prompt import run_prompt

    say(f"{PROGRAM} {yamafs.__version__}: {greeting}")
    say("Try `status` or `help`. Tab completes.")
    return run_prompt(Console(fs, Mode.PROMPT), os.path.join(settings.home.path, "history"))


def _run_daemon(options: dict[str, Any]) -> int:
    from yamafs.client.relay import make_relay
    from yamafs.daemon.process import Daemon
    from yamafs.daemon.startup import StartUp
    from yamafs.local import NODES_MAX, LocalGateway, LocalNodes

    def notify(text: str) -> None:
        say(f"{PROGRAM}: {text}")

    local = whole_number(options["local"], "--local") if "local" in options else 0
    if "local" in options and not 1 <= local <= NODES_MAX:
        raise UsageError(f"--local takes a number from 1 to {NODES_MAX}")
    if len({"clean", "restore", "salvage"} & options.keys()) > 1:
        raise UsageError("choose one of --clean, --restore and --salvage")
    if "filesystem" in options:
        raise UsageError("--filesystem goes with a command or with `console`; the daemon takes --listen")
    if "size" in options and not local:
        raise UsageError("--size goes with --local")
    settings = _settings(options)
    if 0 < local < settings.copies and (options.get("clean") or not os.path.isdir(settings.home.metadata)):
        raise UsageError(
            f"{settings.copies} copies need --local {settings.copies} or more; or set COPIES={local}"
        )
    start_up = StartUp(
        "clean" in options, options.get("restore"), "salvage" in options, "no_console" in options
    )
    crashed = threading.Event()
    stopping_is_normal = "no_console" in options  # A script that is stopped has not done its work.

    def on_crash() -> None:
        crashed.set()
        signal.pthread_kill(main_thread, signal.SIGTERM)  # It may be waiting for a line.

    main_thread, status = threading.get_ident(), DONE
    try:
        with ExitStack() as stack:
            nodes = stack.enter_context(LocalNodes())  # They stop last, so they hear how far the daemon came.
            daemon = stack.enter_context(
                Daemon(settings, start_up, lambda at: make_relay(settings, at), notify, on_crash)
            )
            fs = stack.enter_context(
                Client(dataclasses.replace(settings, filesystem=(daemon.address,), token=""))
            )
            fs._transport.keyring.withhold(
                "this console is part of the daemon, which never holds a key; use `yamafs console` or "
                "`yamafs COMMAND` in another terminal"
            )
            gateway = None
            if "gateway" in options:
                gateway = stack.enter_context(LocalGateway(settings, daemon.address, options.get("config")))
            if local:
                nodes.start(local, settings, daemon.address)
                nodes.bring_up(fs, erase=start_up.clean, notify=notify)
            if gateway:
                notify(gateway.invitation())
            where = f"serving on {daemon.address} from {settings.home.path}"
            if "no_console" in options:
                signal.signal(signal.SIGINT, _stop)
                if sys.stderr.isatty():
                    notify(where)
                daemon.ended.wait()
            else:
                stopping_is_normal = bool(sys.stdin and sys.stdin.isatty())
                status = _run_console(fs, settings, f"{fs.status().state}, {where}")
    except _Stopped:
        if not (stopping_is_normal or crashed.is_set()):
            raise
    return FAILED if crashed.is_set() else status
