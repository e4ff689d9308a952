"""Reading examples out of the manual, and what its reference tables must say."""

import dataclasses
import re
import typing

from protocol import codec
from protocol.frames import MESSAGE_TYPES, Request
from tests.support.cluster import CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
SALES = b"region,amount\n" + b"".join(b"northern-territory-%d,%d\n" % (n, n * 7) for n in range(90_000))


def page(name):
    return (CHECKOUT / "docs" / name).read_text()


def section(text, heading):
    return re.search(rf"^## {re.escape(heading)}\n(.*?)(?=^## |\Z)", text, re.MULTILINE | re.DOTALL)[1]


def examples(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def shell_lines(text):
    """Each `machine$ command` line, as the machine and the command."""
    return re.findall(r"^(\w*)\$ (.*)$", "".join(examples(text, "sh")), re.MULTILINE)


def _type_name(kind, rows):
    for name in ("U8", "U16", "U32", "U64", "I32", "I64"):
        if kind == getattr(codec, name):
            return name
    if hasattr(kind, "_fields"):
        rows[kind.__name__] = kind
    return f"[{_type_name(*typing.get_args(kind), rows)}]" if typing.get_args(kind) else kind.__name__


def protocol_tables():
    """The lines of the table of messages, and of the table of rows."""
    rows = {}

    def show(fields):
        return ", ".join(
            f"{name}{'?' * optional} `{_type_name(kind, rows)}`" for name, kind, optional in fields
        )

    messages = ["| Type | Message | Fields | Answer |", "|---|---|---|---|"]
    for code, kind in sorted(MESSAGE_TYPES.items()):
        fields = [(f.name, f.type, f.default is not dataclasses.MISSING) for f in dataclasses.fields(kind)]
        answer = kind.answer_type().__name__ if issubclass(kind, Request) else ""
        messages.append(f"| 0x{code:02X} | {kind.__name__} | {show(fields)} | {answer} |")
    lines = ["| Row | Fields |", "|---|---|"]
    for name, row in sorted(rows.items()):
        fields = [(field, row.__annotations__[field], field in row._field_defaults) for field in row._fields]
        lines.append(f"| {name} | {show(fields)} |")
    return messages, lines
