"""Tables, bars and times, as a terminal shows them."""

import codecs
import shutil
import sys
import textwrap
import time
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Self

from protocol.frames import Buffer
from protocol.program import say
from protocol.text import printable, show_size

REDRAW_S = 0.1
PROSE_COLUMNS_MIN, PROSE_COLUMNS_MAX = 60, 120


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def table(rows: Iterable[Sequence[object]], right: Collection[int] = ()) -> Iterator[str]:
    """Aligned columns. Those in `right` hold numbers."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths: dict[int, int] = {}
    for row in cells:
        for column, cell in enumerate(row):
            widths[column] = max(widths.get(column, 0), _width(cell))
    for row in cells:
        padded = []
        for column, cell in enumerate(row):
            space = " " * (widths[column] - _width(cell))
            padded.append(space + cell if column in right else cell + space * (column < len(row) - 1))
        yield "  ".join(padded).rstrip(" ") if not row[-1] else "  ".join(padded)


def wrapped(prose: str, lead: str = "") -> list[str]:
    """Prose broken between words to fit the terminal, and hanging under the end of `lead`."""
    columns = shutil.get_terminal_size((PROSE_COLUMNS_MAX, 0)).columns
    return textwrap.wrap(
        prose,
        min(max(columns, PROSE_COLUMNS_MIN), PROSE_COLUMNS_MAX),
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def definitions(rows: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Terms in a column, each with its explanation beside it."""
    rows = list(rows)
    width = max((len(term) for term, _ in rows), default=0)
    for term, explanation in rows:
        yield from wrapped(explanation, f"{term:{width}}  ")


def bar(share: float, width: int = 10) -> str:
    filled = round(min(max(share, 0), 1) * width)
    return f"[{'#' * filled}{'.' * (width - filled)}] {share:4.0%}"


def show_time(nanoseconds: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(nanoseconds // 10**9))


def for_terminal(pieces: Iterable[Buffer]) -> Iterator[str]:
    """A file's bytes as text that cannot steer the terminal. Lines and tabs stay."""
    decoder = codecs.getincrementaldecoder("utf-8")("backslashreplace")
    carry, last = "", "\n"
    for piece in pieces:
        text = carry + decoder.decode(bytes(piece))
        text, carry = (text[:-1], "\r") if text.endswith("\r") else (text, "")
        lines = text.replace("\r\n", "\n").split("\n")
        yield "\n".join("\t".join(map(printable, line.split("\t"))) for line in lines)
        last = text[-1:] or last
    if (rest := printable(carry + decoder.decode(b"", final=True))) or last != "\n":
        yield rest + "\n"


class ProgressBar:
    """One line on stderr, if that is a terminal, and gone again at the end."""

    def __init__(self) -> None:
        self._shown = sys.stderr.isatty()
        self._started = self._drawn = time.monotonic()
        self._visible = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._started

    def __call__(self, done: int, total: int | None) -> None:
        if not self._shown or time.monotonic() - self._drawn < REDRAW_S:
            return
        self._drawn, rate = time.monotonic(), done / self.elapsed_s
        line = f"{show_size(done)}  {show_size(rate)}/s"
        if total and done:
            left_s = int(max(total - done, 0) / rate)
            share = bar(min(done / total, 1), 24)
            line = f"{share}  {show_size(done)} of {show_size(total)}  {show_size(rate)}/s  {left_s} s left"
        self._visible = True
        print(
            f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K", end="", file=sys.stderr, flush=True
        )

    def notices_of(self, command: str) -> Callable[[str], None]:
        """A way to print a command's notices that does not run into the bar."""

        def notify(notice: str) -> None:
            self.clear()
            say(f"{command}: {notice}")

        return notify

    def clear(self) -> None:
        if self._visible:
            self._visible = False
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
