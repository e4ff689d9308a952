"""Quantities and untrusted text, as people write and read them."""

import re
import unicodedata

from protocol.errors import Invalid

_UNITS = "KMGTP"
_SIZE = re.compile(r"(\d{1,20}(?:\.\d{1,9})?) *(?:([KMGTP])(?:I?B)?|B)?", re.IGNORECASE | re.ASCII)
_DURATION = re.compile(r"(\d{1,9}(?:\.\d{1,9})?) *([smhdwy]?)", re.IGNORECASE | re.ASCII)
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400, "y": 365 * 86_400}
_JOINERS = "\u200c\u200d"  # Invisible, but part of ordinary words and emoji.


def parse_size(text: str) -> int:
    match = _SIZE.fullmatch(text.strip())
    if not match:
        raise Invalid(f"'{text}' is no size; write it like 150M or 2G")
    power = _UNITS.index(match[2].upper()) + 1 if match[2] else 0
    return int(float(match[1]) * (1 << 10 * power))


def parse_duration(text: str) -> float:
    match = _DURATION.fullmatch(text.strip())
    if not match:
        raise Invalid(f"'{text}' is no length of time; write it like 90s, 12h or 30d")
    return float(match[1]) * _SECONDS[match[2].lower()]


def show_size(size: float) -> str:
    if size < 1024:
        return f"{int(size)} B"
    for unit in _UNITS:  # noqa: B007 - the last unit reached is the answer
        size /= 1024
        if size < 1023.95:
            break
    return f"{size:.1f} {unit}iB"


def show_duration(seconds: float) -> str:
    for unit, length in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if seconds >= length:
            return counted(round(seconds / length), unit)
    return counted(round(seconds), "second")


def counted(number: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith(("ry", "py")) else noun + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def some(names: list[str], limit: int = 8) -> str:
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def printable(text: str) -> str:
    """The text on one line, with whatever could steer a terminal or forge a log line escaped."""
    if text.isprintable():
        return text
    return "".join(
        char
        if char.isprintable() or char in _JOINERS or unicodedata.category(char) == "Zs"
        else char.encode("unicode_escape").decode()
        for char in text
    )
