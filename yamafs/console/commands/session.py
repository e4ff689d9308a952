"""Commands about the console itself."""

import inspect
import re
from collections.abc import Iterator

from protocol.errors import NotADirectory
from yamafs.console.context import Console
from yamafs.console.registry import COMMANDS, Command, Report, command, find_command, subcommands
from yamafs.console.render import definitions, wrapped

GROUP = "Console"


@command("cd", "[DIR]", group=GROUP)
def change_directory(console: Console, path: str = "/") -> None:
    """Change the current remote directory."""
    path = console.remote(path)
    if not console.fs.stat(path).is_directory:
        raise NotADirectory(f"{path} is a file, not a directory")
    console.cwd = path


@command("pwd", group=GROUP)
def print_directory(console: Console) -> None:
    """Show the current remote directory."""
    console.tell(console.cwd)


@command("help", "[COMMAND...]", group=GROUP)
def show_help(console: Console, *words: str) -> Report:
    """List the commands, or explain one."""
    if not words:
        return Report(list, overview)
    names = [f"{words[0]} {name}" for name in subcommands(words[0])] if len(words) == 1 else []
    found = [COMMANDS[name] for name in names] or [find_command(words)[0]]
    return Report(list, lambda: [line for one in found for line in ["", *explain(one)]][1:])


@command("exit", group=GROUP)
def leave(console: Console) -> None:
    """Leave the console. The daemon's own console takes the daemon with it."""
    console.finished = True


def overview() -> Iterator[str]:
    terms = {one: f"  {one.name} {one.operands}" for one in COMMANDS.values()}
    width = max(map(len, terms.values()))
    for group in dict.fromkeys(one.group for one in terms):
        yield f"{group}:"
        yield from definitions((terms[one].ljust(width), one.summary) for one in terms if one.group == group)
    yield "`help COMMAND` shows a command's options."


def explain(one: Command) -> Iterator[str]:
    glued = re.sub(r" (?=[^[]*\])", "\0", one.usage)  # An option stays on one line with its value.
    yield from (line.replace("\0", " ") for line in wrapped(glued, "usage: "))
    for number, paragraph in enumerate(inspect.cleandoc(one.run.__doc__ or "").split("\n\n")):
        yield from [""] * bool(number)
        yield from wrapped(paragraph)
    yield from [""] * bool(one.options)
    yield from definitions((f"  {', '.join(flag.spellings)} {flag.value}", flag.help) for flag in one.options)
