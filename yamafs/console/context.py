"""What a command may use: the client, the current directory, and the person at the other end."""

import os
import sys
from collections.abc import Callable
from enum import Enum, auto

from protocol import paths
from protocol.errors import NotADirectory, NotEmpty, NotFound
from protocol.text import printable
from yamafs.client.api import Client


class Mode(Enum):
    PROMPT = auto()
    SCRIPT = auto()
    ONCE = auto()


class Console:
    def __init__(self, client: Client, mode: Mode) -> None:
        self.fs = client
        self.mode = mode
        self.cwd = "/"
        self.finished = False

    def remote(self, path: str) -> str:
        return paths.normalize(path, self.cwd)

    def local(self, path: str) -> str:
        """No shell has seen our own lines, so `~` is ours to expand."""
        return os.path.expanduser(path) if self.mode != Mode.ONCE and path.partition("/")[0] == "~" else path

    def goes_into(self, typed: str, sources: int) -> bool:
        """Whether a remote destination is a directory for the sources, or the only one's new path."""
        target = self.remote(typed)
        if self.fs.isdir(target):
            return True
        if sources == 1 and not typed.endswith("/"):
            return False
        if self.fs.exists(target):
            raise NotADirectory(f"{target} is a file, not a directory")
        raise NotFound(f"{target}: no such directory; create it with `mkdir`")

    def tell(self, text: str) -> None:
        print(printable(text))

    def reassure(self, text: str) -> None:
        """For a person watching. A script gets silence on success."""
        if sys.stdout.isatty():
            self.tell(text)

    def with_consent(self, action: Callable[[bool], None], *, given: bool) -> None:
        """Try an action unforced. If it would lose data, ask, and then force it."""
        try:
            action(given)
        except NotEmpty as loss:
            if given:
                raise
            if self.mode == Mode.SCRIPT or not sys.stdin or not sys.stdin.isatty():
                raise NotEmpty(f"{loss}; add --yes to go ahead") from None
            print(f"{printable(str(loss))}. Go ahead? [y/N] ", end="", file=sys.stderr, flush=True)
            if sys.stdin.readline().strip().lower() not in ("y", "yes"):
                raise NotEmpty("nothing was changed") from None
            action(True)
