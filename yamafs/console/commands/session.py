"""Commands about the console itself."""

import inspect
from collections.abc import Iterator

from protocol.errors import NotADirectory
from yamafs.console.context import Console
from yamafs.console.registry import COMMANDS, Command, Report, command, find_command, subcommands
from yamafs.console.render import table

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
    commands = list(COMMANDS.values())
    lines = dict(
        zip(commands, table([f"{one.name} {one.operands}", one.summary] for one in commands), strict=True)
    )
    for group in dict.fromkeys(one.group for one in commands):
        yield f"{group}:"
        yield from (f"  {lines[one]}" for one in commands if one.group == group)
    yield "`help COMMAND` shows a command's options."


def explain(one: Command) -> Iterator[str]:
    yield f"usage: {one.usage}"
    yield from inspect.cleandoc(one.run.__doc__ or "").split("\n")
    rows = [[f"  {', '.join(option.spellings)} {option.value}", option.help] for option in one.options]
    yield from [""] * bool(rows)
    yield from table(rows)
