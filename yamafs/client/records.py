"""Find where CSV records end, just as Python's `csv` module would with its default quoting.

A quote opens a field only as its first byte, and anywhere else is data. Inside a quoted field a doubled
quote is data, and a single one ends the quoting.
"""

import re
from collections import Counter
from functools import cache

SAMPLE_BYTES = 64 << 10
SAMPLE_LINES = 200
FIRST_LOOK_BYTES = 2 << 10


def _quoted(delimiter: str) -> str:
    return rf'(?<![^\r\n{delimiter}])"[^"]*+(?:""[^"]*+)*"(?!")'


@cache
def _records(delimiter: str) -> re.Pattern[bytes]:
    # Possessive repeats of groups would be simpler, but they match wrongly before Python 3.11.5.
    quote = rf'{_quoted(delimiter)}|(?<=[^\r\n{delimiter}])"'
    return re.compile(rf'(?>[^"\n]*+(?:(?:{quote})[^"\n]*+)*\n){{1,4096}}'.encode())


def _whole_records(data: bytes | bytearray, delimiter: str) -> int:
    """How many bytes the finished records take."""
    end, match = 0, _records(delimiter).match
    while found := match(data, end):
        end = found.end()
    return end


def last_record_end(data: bytes | bytearray, start: int, end: int, delimiter: str) -> int:
    """Where the last record ends that lies between a record's `start` and a line's `end`; 0 if none does.

    A line begins either inside a quoted field or at a record. The two readings nearly always agree
    after a few quotes, and then nothing before that line needs to be read.
    """
    if (quote := data.rfind(b'"', start, end)) < 0:
        return end
    stop, look = data.index(b"\n", quote) + 1, FIRST_LOOK_BYTES
    while True:
        first = data.rfind(b"\n", start, max(quote - look, start)) + 1 or start
        lines = data[first:stop]
        size = _whole_records(lines, delimiter)
        if first == start or size == _whole_records(b'"' + lines, delimiter) - 1:
            return end if first + size == stop else size and first + size
        if look == FIRST_LOOK_BYTES and data.count(b'"', start, end) == 2 * data.count(b'""', start, end):
            return end  # Quotes that all come in pairs, as those of empty fields, leave nothing open.
        look *= 32


def guess_delimiter(data: bytes | bytearray, start: int, usual: str) -> str:
    """The one that best explains a file's first lines; `usual` if there is a single column."""
    sample = b"\n".join(data[start:SAMPLE_BYTES].split(b"\n", SAMPLE_LINES)[:SAMPLE_LINES])
    # Of equals the first wins: a comma is the likeliest to be mere data, as in 1,5;2,5.
    scores = {delimiter: _score(sample, delimiter) for delimiter in "\t;,|" if delimiter.encode() in sample}
    best = max(scores, key=scores.__getitem__, default=usual)
    return best if scores.get(best, 0) > 0 else usual


def _score(sample: bytes, delimiter: str) -> float:
    """Rows should be equally wide, the first should have the delimiter, and quotes should enclose fields."""
    quotes = sample.count(b'"')
    bare = re.sub(_quoted(delimiter).encode(), b"x", sample) if quotes else sample
    counts = [row.count(delimiter.encode()) for row in bare.splitlines() if row]
    alike = max(Counter(filter(None, counts)).values(), default=0)
    if not alike or (not counts[0] and 2 * alike < len(counts)):
        return 0
    return 2 + alike / len(counts) + bool(counts[0]) / 2 - 2 * bare.count(b'"') / max(quotes, 1)
