"""Log files that rotate, with one line for each event whatever text it quotes."""

import logging
import os
from logging.handlers import RotatingFileHandler

from protocol.limits import MIB
from protocol.text import printable

LOG_BYTES_MAX = 16 * MIB
LOG_FILES_KEPT = 5


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def start_logging(path: str, *, screen: bool) -> None:
    os.makedirs(os.path.dirname(path), mode=0o700, exist_ok=True)
    handlers: list[logging.Handler] = [
        RotatingFileHandler(path, maxBytes=LOG_BYTES_MAX, backupCount=LOG_FILES_KEPT, encoding="utf-8")
    ]
    if screen:
        handlers.append(logging.StreamHandler())
    for handler in handlers:
        handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s"))
    logging.raiseExceptions = False  # A full disk must not spill tracebacks onto the console.
    logging.basicConfig(level=logging.INFO, handlers=handlers, force=True)
