"""Cut a stream of bytes into blocks, without altering one of them."""

import codecs

from protocol.errors import Invalid
from protocol.frames import Buffer
from protocol.limits import BLOCK_BYTES
from protocol.messages.names import BINARY, DELIMITERS, LINES, RECORDS, TEXT, Entry
from yamafs.client.records import guess_delimiter, last_record_end

_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_USUAL_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_DELIMITER_NAMES = {delimiter: name for name, delimiter in DELIMITERS.items()}

Csv = bool | str | None  # Whether text is cut as CSV, or with which delimiter. None goes by the file's name.


def check_cut(kind: str | None, csv: Csv) -> None:
    if kind not in (None, TEXT, BINARY):
        raise Invalid(f"the type is '{TEXT}', '{BINARY}', or None to detect it; not {kind!r}")
    if csv not in (None, True, False, *DELIMITERS.values()):
        raise Invalid(f"a CSV's delimiter is a comma, a semicolon, a tab or |; not {csv!r}")
    if csv and kind == BINARY:
        raise Invalid("a binary file cannot be cut as CSV")


class NotText(Exception):
    """Detection has found that the file is binary after all. `long_line` tells the surprising reason."""

    def __init__(self, long_line: bool) -> None:
        self.long_line = long_line


class Cutter:
    """Add up to `room` bytes, then take a block if there is one. A `kind` of None is detected.

    Text is cut after the last newline that fits, and only when more follows: so one byte beyond a
    block is needed before a cut can be made. CSV is cut after the last record that fits; when none does,
    `csv` changes from records to lines for good.
    """

    def __init__(self, kind: str | None, label: str, path: str = "", csv: Csv = None) -> None:
        check_cut(kind, csv)
        usual = _USUAL_DELIMITERS.get(path[-4:].lower())
        self.type = kind or TEXT
        self.csv = RECORDS if self.type == TEXT and (usual if csv is None else csv) else ""
        self._asked_csv = csv
        self._delimiter = csv if isinstance(csv, str) else ""
        self._usual_delimiter = usual or ","
        self._detecting = kind is None
        self._label = label
        self._capacity = BLOCK_BYTES + (self.type == TEXT)
        self._held: bytes | bytearray = b""
        self._at_start = True
        self._lines = 0
        self._old_bytes = 0  # Held bytes that are stored already: they are not judged again.

    @property
    def csv_cut(self) -> str:
        """As the file's table has it."""
        return _DELIMITER_NAMES.get(self._delimiter, RECORDS) if self.csv == RECORDS else self.csv

    def follow(self, base: Entry, path: str) -> None:
        """Cut as this file was. One that has no cut in it yet may still change its way."""
        asked = self._asked_csv
        if asked is False or self.type == BINARY:
            return
        if base.blocks > 1 and asked and not base.csv:
            raise Invalid(f"{path} was not cut as CSV, and an append cannot change that; store it again")
        if base.blocks > 1 and base.delimiter and self._delimiter not in ("", base.delimiter):
            raise Invalid(f"{path} was cut with the delimiter {base.delimiter!r}, and an append keeps that")
        if base.blocks > 1 or base.csv:
            self.csv, self._delimiter = base.csv, self._delimiter or base.delimiter
        self._at_start = base.blocks <= 1

    def resume(self, last_block: bytes) -> None:
        self._held, self._old_bytes = last_block, len(last_block)

    @property
    def room(self) -> int:
        return self._capacity - len(self._held)

    def add(self, data: Buffer) -> None:
        if not self._held:
            self._held = bytes(data)
        elif len(data) == self.room and isinstance(self._held, bytes):
            self._held += data
        else:
            if isinstance(self._held, bytes):
                self._held = bytearray(self._held)  # Many small writes must not copy it each time.
            self._held += data

    def rest(self) -> Buffer:
        held, self._held = self._held, b""
        return held

    def take(self, *, final: bool) -> Buffer | None:
        held = self._held
        if not held or (self.room and not final):
            return None
        is_wide = self._at_start and not self._old_bytes and held.startswith(_WIDE_MARKS)
        if self._detecting and (held.find(0, self._old_bytes) >= 0 or is_wide):
            raise NotText(long_line=False)
        if len(held) <= BLOCK_BYTES:
            return self.rest()
        end = held.rfind(b"\n", 0, BLOCK_BYTES) + 1
        if not end and self._detecting:
            raise NotText(long_line=True)
        if not end:
            raise Invalid(
                f"{self._label}: line {self._lines + 1} is longer than a block of 1 MiB, so the file "
                "cannot be stored as text; use --binary"
            )
        if self.csv == RECORDS:
            end = self._record_end(end)
        if not self._detecting:
            self._lines += held.count(b"\n", self._old_bytes, end)
        self._old_bytes = max(self._old_bytes - end, 0)
        view = memoryview(held)
        self._held, self._at_start = bytes(view[end:]), False
        return view[:end]

    def _record_end(self, line_end: int) -> int:
        held = self._held
        start = len(codecs.BOM_UTF8) if self._at_start and held.startswith(codecs.BOM_UTF8) else 0
        self._delimiter = self._delimiter or guess_delimiter(held, start, self._usual_delimiter)
        if end := last_record_end(held, start, line_end, self._delimiter):
            return end
        self.csv = LINES
        return line_end
