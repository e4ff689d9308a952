"""The interactive prompt."""

import os

from prompt_toolkit import PromptSession
from prompt_toolkit.auto_suggest import AutoSuggestFromHistory
from prompt_toolkit.completion import ThreadedCompleter
from prompt_toolkit.history import FileHistory, History, InMemoryHistory

from protocol.program import DONE
from protocol.redaction import holds_token
from protocol.text import printable
from yamafs.console.completion import ConsoleCompleter
from yamafs.console.context import Console
from yamafs.console.runner import run_line


class _History(FileHistory):
    def store_string(self, string: str) -> None:
        if holds_token(string):
            return
        try:
            super().store_string(string)
        except (OSError, UnicodeError):
            return  # A full disk is when the admin needs the console most.


def _history(path: str) -> History:
    try:
        os.makedirs(os.path.dirname(path), mode=0o700, exist_ok=True)
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    except OSError:
        return InMemoryHistory()
    return _History(path)


def run_prompt(console: Console, history_path: str) -> int:
    completer = ConsoleCompleter(console)
    session: PromptSession[str] = PromptSession(
        history=_history(history_path),
        completer=ThreadedCompleter(completer),
        complete_while_typing=False,
        auto_suggest=AutoSuggestFromHistory(),
    )
    while not console.finished:
        try:
            text = session.prompt([("bold", f"yamafs:{printable(console.cwd)}> ")])
            for line in text.split("\n"):  # Several, when they were pasted.
                if not console.finished:
                    run_line(console, line)
        except KeyboardInterrupt:
            continue
        except EOFError:
            break
        completer.forget()
    return DONE
