"""The `yamafs-datanode` program."""

import argparse
import dataclasses
import signal
import socket
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

from datanode.process import DataNode
from protocol.channel import raise_descriptor_limit
from protocol.logs import start_logging
from protocol.paths import check_label
from protocol.program import DONE, UsageError, exit_status, keep_freed_blocks, say
from protocol.settings import load_settings

PROGRAM = "yamafs-datanode"

_FLAGS = {
    "name": ("NAME", "the node's name (default: the host name)"),
    "data": ("FILE", "where blocks are stored (default: HOME/nodes/NAME/data.bin)"),
    "size": ("SIZE", "create the data file with this size, such as 150M or 2T, if it does not exist"),
    "filesystem": (
        "HOST:PORT",
        "the daemon's address, or a list with commas (default: from the home folder)",
    ),
    "listen": ("HOST:PORT", "where to serve blocks (default: a free port on the way to the daemon)"),
    "rack": ("RACK", "copies of a block go to different racks when there are several"),
    "invite": ("INVITATION", "the single-use credential from `node invite`"),
    "fingerprint": ("SHA256", "the fingerprint of the cluster's CA, from `node invite`"),
    "home": ("DIR", "the folder for logs, credentials and the default data file"),
}


class Parser(argparse.ArgumentParser):
    """Raises `UsageError` in place of printing a usage block and exiting."""

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`")


def _parser() -> Parser:
    parser = Parser(prog=PROGRAM, description="Store blocks for a yamafs daemon.", allow_abbrev=False)
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a KEY=VALUE settings file")
    for name, (metavar, text) in _FLAGS.items():
        parser.add_argument(f"--{name}", metavar=metavar, help=text)
    parser.add_argument("--supervised", action="store_true", help="stop when standard input closes")
    return parser


def _run(argv: Sequence[str] | None) -> int:
    arguments = _parser().parse_args(argv)
    flags = {name: getattr(arguments, name) for name in _FLAGS}
    settings = load_settings(flags, arguments.config, lambda text: say(f"{PROGRAM}: warning: {text}"))
    name = settings.name or check_label(socket.gethostname().partition(".")[0], "node name")
    settings = dataclasses.replace(settings, name=name)
    raise_descriptor_limit()
    keep_freed_blocks()
    start_logging(settings.home.log(f"datanode-{name}"), screen=not arguments.supervised)
    node = DataNode(settings)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: node.stop())

    def stop_with_parent() -> None:
        with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as parent:
            parent.read()
        node.stop()

    if arguments.supervised:
        threading.Thread(target=stop_with_parent, daemon=True).start()
    node.run()
    return DONE


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status(PROGRAM, lambda: _run(argv))
