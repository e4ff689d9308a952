"""Run one command, one typed line, or a script of lines."""

import codecs
import json
import shlex
import sys
from collections.abc import Sequence
from typing import Any, BinaryIO

from protocol.errors import Error
from protocol.limits import MIB
from protocol.program import DONE, FAILED, INTERRUPTED, WRONG_USAGE, UsageError, exit_status, say
from protocol.text import printable
from yamafs.console import commands
from yamafs.console.context import Console
from yamafs.console.registry import COMMANDS, HELP, Command, Option, find_command, parse_options, subcommands

LINE_BYTES_MAX = MIB


def parse_command(
    words: Sequence[str], extra: Sequence[Option] = ()
) -> tuple[Command, dict[str, Any], list[str]]:
    command, rest = find_command(words)
    try:
        options, operands = parse_options(rest, [*command.options, HELP, *extra])
    except UsageError as error:
        hint = "; put -- before a name that starts with -" if command.operands else ""
        raise UsageError(f"{error}; usage: {command.usage}{hint}") from None
    if "help" not in options:
        command.check_operands(operands)
    return command, options, operands


def run_command(console: Console, command: Command, options: dict[str, Any], operands: list[str]) -> int:
    if options.pop("help", False):
        print("\n".join(commands.session.explain(command)))
        return DONE
    as_json = options.pop("json", False)
    if report := command.run(console, *operands, **options):
        if as_json:
            print(json.dumps(report.data()))
        else:
            sys.stdout.writelines(f"{printable(line)}\n" for line in report.lines())
        if report.failure:
            sys.stdout.flush()
            raise Error(report.failure)
    return DONE


def run_line(console: Console, line: str) -> int:
    if not line.strip() or line.lstrip().startswith("#"):
        return DONE
    try:
        words = shlex.split(line)
    except ValueError as error:
        say(f"yamafs: {str(error).lower()}; quote names as in a shell")
        return WRONG_USAGE
    known = words[0] in COMMANDS or subcommands(words[0])
    return exit_status(words[0] if known else "yamafs", lambda: run_command(console, *parse_command(words)))


def run_script(console: Console, script: BinaryIO) -> int:
    """Every line runs, whether or not an earlier one failed."""
    status = DONE
    while not console.finished and (raw := script.readline(LINE_BYTES_MAX + 1)):
        if len(raw) > LINE_BYTES_MAX or b"\0" in raw:
            raise UsageError("the input is no UTF-8 list of commands: a line holds NUL or is over 1 MiB")
        line = raw.removeprefix(codecs.BOM_UTF8).decode(errors="surrogateescape").rstrip("\r\n")
        if (result := run_line(console, line)) == INTERRUPTED:
            return result
        status = FAILED if result else status
    return status
