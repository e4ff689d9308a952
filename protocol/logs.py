"""Log files that rotate, with one line for each event whatever text it quotes."""

import atexit
import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from itertools import pairwise

from protocol.limits import MIB
from protocol.text import printable

FILE_BYTES_MAX = 32 * MIB
FILES_KEPT = 9
QUEUED_BYTES_MAX = 16 * MIB
_GATHER_S = 0.02


class LogFile:
    """Written by a thread of its own, so that a slow or full disk holds nobody up.

    Lines that cannot be queued or written are counted, and `gap` words a line about them.
    """

    def __init__(self, path: str, gap: Callable[[int], str]) -> None:
        os.makedirs(os.path.dirname(path), mode=0o700, exist_ok=True)
        self._path = path
        self._gap = gap
        self._lines: deque[str] = deque()
        self._queued_bytes = self._lost = 0
        self._waiting = threading.Event()
        self._writing = threading.Lock()
        os.close(self._open())
        threading.Thread(target=self._run, name="log", daemon=True).start()
        atexit.register(self.flush)

    def _open(self) -> int:
        return os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)

    def write(self, line: str) -> None:
        if self._queued_bytes > QUEUED_BYTES_MAX:
            self._lost += 1
            return
        self._queued_bytes += len(line)
        self._lines.append(line)
        if not self._waiting.is_set():
            self._waiting.set()

    def _run(self) -> None:
        while self._waiting.wait():
            self._waiting.clear()
            self.flush()
            time.sleep(_GATHER_S)

    def flush(self) -> None:
        with self._writing:
            self._queued_bytes = 0
            lines = [self._lines.popleft() for _ in range(len(self._lines))]
            lost, self._lost = self._lost, 0
            try:
                if lines:
                    self._append("\n".join([*[self._gap(lost)] * bool(lost), *lines, ""]))
            except OSError:
                self._lost += lost + len(lines)

    def _append(self, text: str) -> None:
        with open(self._open(), "wb") as file:
            file.write(text.encode(errors="backslashreplace"))
            full = file.tell() > FILE_BYTES_MAX
        if full:
            names = [self._path, *(f"{self._path}.{number}" for number in range(1, FILES_KEPT + 1))]
            for name, older in reversed(list(pairwise(names))):
                if os.path.exists(name):
                    os.replace(name, older)


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _ToFile(logging.Handler):
    def __init__(self, file: LogFile) -> None:
        super().__init__()
        self._file = file

    def emit(self, record: logging.LogRecord) -> None:
        self._file.write(self.format(record))


def start_logging(path: str, *, screen: bool) -> LogFile:
    file = LogFile(path, lambda count: f"{count} lines could not be written here")
    handlers = [_ToFile(file), *[logging.StreamHandler()] * screen]
    for handler in handlers:
        handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s"))
    logging.raiseExceptions = False  # A closed screen must not turn into tracebacks.
    logging.basicConfig(level=logging.INFO, handlers=handlers, force=True)
    return file
