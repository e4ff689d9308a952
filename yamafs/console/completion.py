"""Tab completion of commands, flags, node names, and local and remote paths."""

import os
import re
import shlex
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document

from protocol import paths
from protocol.program import UsageError
from protocol.text import printable
from yamafs.console.commands.access import ROLES
from yamafs.console.context import Console
from yamafs.console.registry import COMMANDS, Command, find_command, subcommands

NAMES_READ_MAX = 20_000
OFFERS_MAX = 500

_WORD = re.compile(r"""(?:[^\s'"\\]|\\.?|'[^']*'?|"(?:[^"\\]|\\.?)*"?)+""")
_SPECIAL = re.compile(r"""([\s'"\\#])""")


def _unquote(word: str) -> str:
    """A word that may still lack its closing quote."""
    for closing in ("", "'", '"', "\\"):
        try:
            return "".join(shlex.split(word + closing))
        except ValueError:
            continue
    return word


class ConsoleCompleter(Completer):
    """What the daemon says is kept until the next command has run."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._cache: dict[str, list[str]] = {}

    def forget(self) -> None:
        self._cache = {}

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        text = document.text_before_cursor
        matches = list(_WORD.finditer(text))
        raw = matches.pop()[0] if matches and matches[-1].end() == len(text) else ""
        typed = _unquote(raw)
        offers = (
            offer
            for offer in self._offers([_unquote(m[0]) for m in matches], typed)
            if offer.startswith(typed)
        )
        for offer in islice(dict.fromkeys(offers), OFFERS_MAX):
            shown = printable(offer[offer.rstrip("/").rfind("/") + 1 :])
            yield Completion(_SPECIAL.sub(r"\\\1", offer), -len(raw), shown)

    def _offers(self, words: list[str], typed: str) -> Iterable[str]:
        if not words:
            return [name.partition(" ")[0] for name in COMMANDS]
        if len(words) == 1 and (choices := subcommands(words[0])):
            return choices
        try:
            command, rest = find_command(words)
        except UsageError:
            return []
        if typed.startswith("-") and "--" not in rest:
            return [spelling for option in command.options for spelling in option.spellings]
        return [offer for kind in _kinds(command, rest) for offer in self._of_kind(kind, rest, typed)]

    def _of_kind(self, kind: str, before: list[str], typed: str) -> Iterable[str]:
        fs = self._console.fs
        if kind == "COMMAND":
            return self._offers(before, typed) if len(before) < 2 else []
        if kind == "NODE":
            return self._ask("nodes", lambda: [n.name for s in [fs.status()] for n in (*s.nodes, *s.waiting)])
        if kind == "USER":
            return self._ask("users", lambda: [token.name for token in fs.list_tokens()])
        if kind == "ROLE":
            return ROLES
        if kind == "REMOVED":
            return self._ask(
                "trash", lambda: [entry.path for entry in islice(fs.list_trash(), NAMES_READ_MAX)]
            )
        folder = typed[: typed.rfind("/") + 1]
        if kind in ("SOURCE", "TARGET"):  # Of `sync`, where one side is local and the other remote.
            copies_out = any(word.startswith(paths.SCHEME) for word in before)
            is_remote = typed.startswith(paths.SCHEME) or (kind == "TARGET" and not copies_out)
            kind = "PATH" if is_remote else "LOCAL"
        if kind.startswith("LOCAL"):
            names = self._ask(f"local:{folder}", lambda: _local_names(self._console.local(folder or ".")))
        elif kind in ("PATH", "FILE", "DIR", "DEST"):
            folder = folder or (paths.SCHEME if typed.startswith(paths.SCHEME) else "")
            names = self._ask(f"remote:{folder}", lambda: self._remote_names(folder))
        else:
            return []
        wanted = [name for name in names if name.endswith("/") or not kind.endswith("DIR")]
        return [folder + name if folder or name[0] not in "-~" else f"./{name}" for name in wanted]

    def _remote_names(self, folder: str) -> list[str]:
        directory = self._console.remote("." if folder in ("", paths.SCHEME) else folder)
        entries = islice(self._console.fs.scandir(directory), NAMES_READ_MAX)
        return [entry.name + "/" * entry.is_directory for entry in entries]

    def _ask(self, key: str, source: Callable[[], list[str]]) -> list[str]:
        if key not in self._cache:
            try:
                self._cache[key] = source()
            except (OSError, ValueError):
                return []
        return self._cache[key]


def _kinds(command: Command, before: list[str]) -> list[str]:
    """What the next word may be, after these."""
    values = {spelling: option.value for option in command.options for spelling in option.spellings}
    position, awaited, options_ended = 0, "", False
    for word in before:
        if awaited:
            awaited = ""
        elif word == "--" and not options_ended:
            options_ended = True
        elif word.startswith("-") and word != "-" and not options_ended:
            awaited = values.get(word, "")
        else:
            position += 1
    return [awaited] if awaited else command.operand_kinds(position)


def _local_names(folder: str) -> list[str]:
    with os.scandir(folder) as entries:
        return sorted(entry.name + "/" * entry.is_dir() for entry in islice(entries, NAMES_READ_MAX))
