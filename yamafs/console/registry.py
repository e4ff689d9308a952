"""Declare each command once. Dispatch, `help` and completion all read the declaration."""

import getopt
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from protocol.program import UsageError


class Option(NamedTuple):
    """A flag, or with `value` an option that takes one. The handler gets it as the keyword `name`."""

    name: str
    letter: str
    help: str
    value: str = ""
    repeats: bool = False

    @property
    def spellings(self) -> list[str]:
        return [f"-{self.letter}"] * bool(self.letter) + [f"--{self.name}"]


class Report(NamedTuple):
    """What a command has to show: as data for `--json`, and as lines for people."""

    data: Callable[[], Any]
    lines: Callable[[], Iterable[str]]
    failure: str = ""


JSON = Option("json", "", "print JSON")
HELP = Option("help", "h", "show this text")

Handler = Callable[..., Report | None]


@dataclass(frozen=True)
class Command:
    """`operands` reads like a usage line: `[X]` is optional and `X...` repeats."""

    name: str
    operands: str
    options: tuple[Option, ...]
    run: Handler
    group: str

    @property
    def summary(self) -> str:
        return (self.run.__doc__ or "").partition("\n")[0]

    @property
    def usage(self) -> str:
        flags = [f"[{option.spellings[0]} {option.value}".rstrip() + "]" for option in self.options]
        return " ".join([self.name, *flags, self.operands]).rstrip()

    def operand_kinds(self, position: int) -> list[str]:
        """What the operand at this position may be. After one that repeats, there are two answers."""
        words = [word.strip("[]") for word in self.operands.split()]
        repeating = next((number for number, word in enumerate(words) if word.endswith("...")), len(words))
        chosen = words[repeating:] if position > repeating else words[position : position + 1]
        return [word.removesuffix("...") for word in chosen]

    def check_operands(self, operands: Sequence[str]) -> None:
        words = self.operands.split()
        required = [word.removesuffix("...") for word in words if not word.startswith("[")]
        if len(operands) < len(required):
            missing = required[len(operands) :]
            verb = "is" if len(missing) == 1 else "are"
            raise UsageError(f"{' and '.join(missing)} {verb} missing; usage: {self.usage}")
        if len(operands) > len(words) and "..." not in self.operands:
            raise UsageError(f"'{operands[len(words)]}' is one argument too many; usage: {self.usage}")


COMMANDS: dict[str, Command] = {}

# What people type out of habit from other tools, where spelling gives no clue to our name for it.
_HABITS = {"quit": ["exit"], "put": ["cpfrom"], "get": ["cpto"], "stat": ["info"], "rmdir": ["rm -d"]}


def command(name: str, operands: str = "", *options: Option, group: str) -> Callable[[Handler], Handler]:
    """The handler takes the console, the operands, and the options. Its docstring is its help."""

    def register(handler: Handler) -> Handler:
        assert name not in COMMANDS
        COMMANDS[name] = Command(name, operands, options, handler, group)
        return handler

    return register


def subcommands(word: str) -> list[str]:
    return [name.partition(" ")[2] for name in COMMANDS if name.startswith(f"{word} ")]


def find_command(words: Sequence[str]) -> tuple[Command, list[str]]:
    """The command that a line starts with, and the rest of its words."""
    for length in (2, 1):
        if len(words) >= length and (found := COMMANDS.get(" ".join(words[:length]))):
            return found, list(words[length:])
    if choices := subcommands(words[0]):
        raise UsageError(f"`{words[0]}` is followed by one of: {', '.join(choices)}")
    from difflib import get_close_matches

    guess = _HABITS.get(words[0]) or get_close_matches(words[0], {name.split()[0] for name in COMMANDS}, n=1)
    hint = f"did you mean `{guess[0]}`?" if guess else "`help` lists the commands"
    raise UsageError(f"unknown command '{words[0][:80]}'; {hint}")


def parse_options(
    words: Sequence[str], options: Sequence[Option], *, anywhere: bool = True
) -> tuple[dict[str, Any], list[str]]:
    """The options by keyword, and the operands. Everything after `--` is an operand."""
    letters = "".join(option.letter + ":" * bool(option.value) for option in options if option.letter)
    names = [option.name + "=" * bool(option.value) for option in options]
    try:
        found, operands = (getopt.gnu_getopt if anywhere else getopt.getopt)(list(words), letters, names)
    except getopt.GetoptError as error:
        raise UsageError(error.msg) from None
    by_spelling = {spelling: option for option in options for spelling in option.spellings}
    values: dict[str, Any] = {}
    for spelling, value in found:
        option = by_spelling[spelling]
        keyword = option.name.replace("-", "_")
        if option.repeats:
            values.setdefault(keyword, []).append(value)
        else:
            values[keyword] = value if option.value else True
    return values, operands


def whole_number(text: str, what: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 20):
        raise UsageError(f"{what} must be a whole number, not '{text[:80]}'")
    return int(text)
