"""Decide whether a CSV file may be split, and parse its parts as pandas would parse the whole."""

import csv
import io
from collections.abc import Mapping
from itertools import accumulate, islice
from typing import Any, NamedTuple

import pandas as pd

from protocol.errors import Invalid
from protocol.messages.names import LINES, RECORDS
from yamafs.dask.runs import Run, Source

LEAD_LINES_MAX = 200
# The options that mean the same with and without `usecols`.
BY_FIELD = {"sep", "delimiter", "dtype", "na_values", "keep_default_na", "decimal", "thousands", "encoding"}

Options = Mapping[str, Any]


class Choice(NamedTuple):
    """The columns that a computation needs, and how many there are in all."""

    columns: list[Any]
    of: int


class NotAtRecords(Exception):
    """A quoted field may reach across the edge of a run."""


def separator(options: Options) -> str | None:
    sep: str | None = options.get("delimiter") or options.get("sep", ",")
    return sep


def _quote(options: Options) -> bytes:
    is_off = options.get("quoting") == csv.QUOTE_NONE
    return b"" if is_off else str(options.get("quotechar") or '"').encode()


def _only(kept: bytes, data: bytes) -> bytes:
    return data.translate(None, bytes(set(range(256)) - set(kept)))


def _has_open_quote(data: bytes, quote: bytes) -> bool:
    """Whether a line has an odd number of quotes."""
    return bool(quote) and quote in data and quote in _only(quote + b"\n", data).replace(quote * 2, b"")


def _read(data: bytes, options: Options, choice: Choice | None) -> pd.DataFrame:
    """Parsing only the chosen columns is several times faster, but hides a row that has too many fields."""
    sep = (separator(options) or "").encode()
    if (
        choice
        and len(sep) == 1
        and options.keys() <= BY_FIELD
        and not _has_open_quote(data, b'"')
        and sep * choice.of not in _only(sep + b"\n", data)
    ):
        options = {**options, "usecols": choice.columns}
    return pd.read_csv(io.BytesIO(data), **options)


def _is_cut_for(source: Source, options: Options) -> bool:
    """Whether the file was cut at records, by the rules that these options ask for."""
    return (
        source.entry.csv == RECORDS
        and source.entry.delimiter == separator(options)
        and _quote(options) == b'"'
        and options.get("doublequote", True)
        and not (options.get("comment") or options.get("skipinitialspace"))
    )


def _why_not_by_parts(options: Options) -> str:
    for name in ("skipfooter", "escapechar", "dialect"):
        if options.get(name):
            return f"{name} is given"
    if not isinstance(options.get("skiprows"), int | None):
        return "skiprows is not a number"
    return "" if options.get("lineterminator") in (None, "\n") else "lineterminator is given"


def _dates_in_doubt(rows: pd.DataFrame, options: Options) -> list[Any]:
    """pandas takes a column's format, such as day before month, from its first date. These have none yet."""
    formats = options.get("date_format") or {}
    if isinstance(formats, str):
        return []
    return [
        name
        for name, count in rows.select_dtypes("datetime").count().items()
        if not count and name not in formats
    ]


class Splitter:
    """How the runs of one file are parsed. If there is a `why_not`, the whole file must be one run.

    A later run is parsed behind the *lead*, the file's start up to its first row and first dates, whose
    rows are dropped again. So pandas sees the same header, shape of row and date formats in every run.
    """

    def __init__(self, source: Source, options: Options) -> None:
        self._quote = b"" if _is_cut_for(source, options) else _quote(options)
        self._lead, self._lead_rows = b"", 0
        self.why_not = source.why_not_lines(options.get("encoding")) or _why_not_by_parts(options)
        if not self.why_not:
            start = source.run(source.blocks[:1]).read()
            if self._quote and (source.entry.csv == LINES or _has_open_quote(start, self._quote)):
                self.why_not = "its quoted fields may span lines, and it is not cut at such records"
            elif missing := self._find_lead(start, options):
                self.why_not = f"its first {LEAD_LINES_MAX} lines have {missing}"

    def _find_lead(self, start: bytes, options: Options) -> str:
        """Return what was not found, if anything."""
        strict, missing = {**options, "on_bad_lines": "error"}, "no row"
        if options.get("engine") == "pyarrow":
            strict["engine"] = "c"  # Only this one objects to a quote that is never closed.
        skipped = options.get("skiprows") or 0
        for end in islice(accumulate(map(len, io.BytesIO(start))), skipped, skipped + LEAD_LINES_MAX):
            try:
                if not len(rows := pd.read_csv(io.BytesIO(start[:end]), **strict)):
                    continue
                if columns := _dates_in_doubt(rows, options):
                    missing = f"no date in {columns}, and no date_format is given"
                    continue
                self._lead_rows = len(pd.read_csv(io.BytesIO(start[:end]), **options))
                self._lead = start[:end]
                return ""
            except (ValueError, csv.Error):
                continue  # Too little so far. A real fault shows when the file is read whole.
        return missing

    def parse(self, run: Run, options: Options, choice: Choice | None = None) -> pd.DataFrame:
        data = run.read(self._lead if run.offset else b"")
        if _has_open_quote(data, self._quote):
            raise NotAtRecords
        frame = _read(data, options, choice)
        if not run.offset:
            return frame
        rows = frame.iloc[self._lead_rows :]
        return rows.reset_index(drop=True) if frame.index.equals(pd.RangeIndex(len(frame))) else rows


def parse(
    run: Run, splitter: Splitter | None, options: Options, choice: Choice | None = None
) -> pd.DataFrame:
    """Without a splitter, the run is a whole file. There may be more columns than were chosen."""
    try:
        if splitter:
            return splitter.parse(run, options, choice)
        if not run.compression:
            return _read(run.read(), options, choice)
        with run.unpacked() as file:
            return pd.read_csv(file, **options)
    except NotAtRecords:
        raise Invalid(
            f"{run.path} has quoted fields that may span lines, and is not cut at such records; "
            "pass blocksize=None, or store it again with `cpfrom --csv`"
        ) from None
    except ValueError as error:
        error.add_note(f"in {run.path}, in the partition that starts at byte {run.offset:,}")
        raise
