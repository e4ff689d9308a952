"""Straight-line code for small records, generated from the same fields as their construct declaration.

With one row in a list, walking a declaration column by column costs more than the network does. So
for each record and each small set of list lengths, this writes a function that packs or unpacks all
neighbouring numbers in one call. It knows only well-formed records of this very version: anything
else is left to construct, which also words the errors.
"""

import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

ITEMS_MAX = 3


class Column(NamedTuple):
    """`code` is the `struct` letter of a number, or of the length of text or bytes."""

    code: str
    kind: type


class Field(NamedTuple):
    """One value; a list of values; or, with `row`, a list of rows."""

    name: str
    columns: Sequence[Column]
    is_list: bool = False
    row: type | None = None


class _Writer:
    """Collects source lines, and holds back numbers until something else must come between them."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.names: dict[str, Any] = {"new": tuple.__new__}
        self.codes = ""
        self.items: list[str] = []

    def bind(self, value: object) -> str:
        self.names[name := f"k{len(self.names)}"] = value
        return name

    def number(self, code: str, item: str) -> None:
        self.codes += code
        self.items.append(item)

    def take(self) -> tuple[struct.Struct, str]:
        held, self.codes, self.items = (struct.Struct("<" + self.codes), ", ".join(self.items)), "", []
        return held

    def function(self, argument: str) -> Callable[..., Any]:
        exec("\n ".join([f"def run({argument}):", *self.lines]), self.names)
        run: Callable[..., Any] = self.names["run"]
        return run


def _is_counted(column: Column) -> bool:
    return column.kind in (str, bytes)


def _list_packer(field: Field, count: int) -> Callable[[Any], bytes]:
    out, parts, sizes = _Writer(), list[str](), list[str]()
    cells = [[f"v{item}_{number}" for item in range(count)] for number in range(len(field.columns))]
    targets = [f"({', '.join(row)},)" if field.row else row[0] for row in zip(*cells, strict=True)]
    out.lines.append(f"[{', '.join(targets)}] = items")
    if field.row:
        out.number("I", "size")
    fixed = 0
    for column, values in zip(field.columns, cells, strict=True) if count or not field.row else ():
        out.number("I", str(count))
        fixed += 4 + count * struct.calcsize("<" + column.code)
        for value in values:
            if column.kind is str:
                out.lines.append(f"{value} = {value}.encode()")
            out.number(column.code, f"len({value})" if _is_counted(column) else value)
        if _is_counted(column):
            shape, items = out.take()
            parts += [f"{out.bind(shape.pack)}({items})", *values]
            sizes += [f"len({value})" for value in values]
    if out.items:
        shape, items = out.take()
        parts.append(f"{out.bind(shape.pack)}({items})")
    out.lines += [f"size = {' + '.join([str(fixed), *sizes])}", f"return b''.join([{', '.join(parts)}])"]
    return out.function("items")


def _list_unpacker(field: Field, count: int) -> Callable[[bytes, int], tuple[list[Any], int]]:
    """It starts at the first column's count, and raises `ValueError` if another column's differs."""
    out, counts = _Writer(), list[str]()
    cells = [[f"v{item}_{number}" for item in range(count)] for number in range(len(field.columns))]

    def read_numbers() -> None:
        shape, items = out.take()
        out.lines += [f"[{items}] = {out.bind(shape.unpack_from)}(data, at)", f"at += {shape.size}"]

    for number, (column, values) in enumerate(zip(field.columns, cells, strict=True)):
        counts.append(f"c{number}")
        out.number("I", counts[-1])
        for value in values:
            out.number(column.code, value)
        if _is_counted(column):
            read_numbers()
            decode = ".decode()" * (column.kind is str)
            out.lines += [f"{value} = data[at : (at := at + {value})]{decode}" for value in values]
    if out.items:
        read_numbers()
    row = out.bind(field.row)
    items = [f"new({row}, ({', '.join(one)},))" if field.row else one[0] for one in zip(*cells, strict=True)]
    out.lines += [
        f"if not {' == '.join(counts)} == {count}: raise ValueError",
        f"return [{', '.join(items)}], at",
    ]
    return out.function("data, at")


class _ByCount(dict[int, Any]):
    """Functions for each length of one list, written when first needed. A long list is a `KeyError`."""

    def __init__(self, write: Callable[[Field, int], Any], field: Field) -> None:
        self._write, self._field = write, field

    def __missing__(self, count: int) -> Any:
        if count > ITEMS_MAX:
            raise KeyError(count)
        return self.setdefault(count, self._write(self._field, count))


def packer(fields: Sequence[Field]) -> Callable[[Any], bytes]:
    out, parts = _Writer(), list[str]()

    def write_numbers() -> None:
        if out.items:
            shape, items = out.take()
            parts.append(f"{out.bind(shape.pack)}({items})")

    for number, field in enumerate(fields):
        value, column = f"v{number}", field.columns[0]
        out.lines.append(
            f"{value} = record.{field.name}" + ".encode()" * (column.kind is str and not field.is_list)
        )
        if field.is_list:
            write_numbers()
            parts.append(f"{out.bind(_ByCount(_list_packer, field))}[len({value})]({value})")
        elif _is_counted(column):
            out.number("I", f"len({value})")
            write_numbers()
            parts.append(value)
        else:
            out.number(column.code, value)
    write_numbers()
    out.lines.append(f"return b''.join([{', '.join(parts)}])")
    return out.function("record")


def unpacker(record: type, fields: Sequence[Field]) -> Callable[[bytes], Any]:
    out = _Writer()
    out.lines.append("at = 0")
    peek = out.bind(struct.Struct("<I").unpack_from)

    def read_numbers() -> None:
        if out.items:
            shape, items = out.take()
            out.lines += [f"[{items}] = {out.bind(shape.unpack_from)}(data, at)", f"at += {shape.size}"]

    for number, field in enumerate(fields):
        value, column = f"v{number}", field.columns[0]
        if not field.is_list:
            out.number(column.code, value)
            if _is_counted(column):
                read_numbers()
                out.lines.append(
                    f"{value} = data[at : (at := at + {value})]" + ".decode()" * (column.kind is str)
                )
            continue
        if field.row:
            out.number("I", "size")
        read_numbers()
        read = f"{out.bind(_ByCount(_list_unpacker, field))}[{peek}(data, at)[0]](data, at)"
        if field.row:
            out.lines += ["end = at + size", f"{value}, at = {read} if size else ([], at)"]
            out.lines.append("if at != end: raise ValueError")
        else:
            out.lines.append(f"{value}, at = {read}")
    read_numbers()
    # A slice past the end comes back short without complaint, but leaves `at` past the end too.
    out.lines.append("if at != len(data): raise ValueError")
    out.lines.append(f"return {out.bind(record)}({', '.join(f'v{number}' for number in range(len(fields)))})")
    return out.function("data")
