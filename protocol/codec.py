"""Turn annotated classes into construct declarations, for messages and journal records alike.

A list of rows is laid out column by column, so construct runs once a column and never once a row.
Records and rows grow only at their end: a reader skips fields that it does not know, and fills
in the defaults of fields that an older writer left out.
"""

import dataclasses
import io
import struct
import typing
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise, repeat
from typing import TYPE_CHECKING, Annotated, Any, Self, dataclass_transform

import construct
from construct import Flag, Int8ul, Int16ul, Int32sl, Int32ul, Int64sl, Int64ul

from protocol import shortcuts
from protocol.errors import Invalid, ProtocolError
from protocol.limits import ROWS_MAX

U8 = Annotated[int, Int8ul]
U16 = Annotated[int, Int16ul]
U32 = Annotated[int, Int32ul]
U64 = Annotated[int, Int64ul]
I32 = Annotated[int, Int32sl]
I64 = Annotated[int, Int64sl]

if TYPE_CHECKING:
    _Construct = construct.Construct[Any, Any]
else:
    _Construct = construct.Construct

_COUNT = struct.Struct("<I")


def _take(stream: Any, size: int) -> bytes:
    data: bytes = stream.read(size)
    if len(data) != size:
        raise construct.StreamError("it ends too early")
    return data


class _Counted(_Construct):
    """A 32-bit length, then that many bytes; UTF-8 if it is text."""

    def __init__(self, text: bool) -> None:
        super().__init__()
        self._text = text

    def _parse(self, stream: Any, context: Any, path: str) -> str | bytes:
        data = _take(stream, *_COUNT.unpack(_take(stream, 4)))
        return data.decode() if self._text else data

    def _build(self, value: Any, stream: Any, context: Any, path: str) -> Any:
        data = value.encode() if self._text else value
        stream.write(_COUNT.pack(len(data)))
        stream.write(data)


def _column(kind: Any) -> shortcuts.Column:
    if kind in (str, bytes, bool):
        return shortcuts.Column("?" if kind is bool else "I", kind)
    return shortcuts.Column(kind.__metadata__[0].fmtstr[1], int)


class _Column(_Construct):
    """A 32-bit count, then the numbers; or, for text and bytes, every length and then every value."""

    def __init__(self, kind: Any) -> None:
        super().__init__()
        self._code, self._kind = _column(kind)
        self._item_bytes = struct.calcsize("<" + self._code)

    def _parse(self, stream: Any, context: Any, path: str) -> list[Any]:
        (count,) = _COUNT.unpack(_take(stream, 4))
        if count > ROWS_MAX:
            raise construct.RangeError(f"a list claims {count} items; the limit is {ROWS_MAX}")
        numbers = struct.unpack(f"<{count}{self._code}", _take(stream, count * self._item_bytes))
        if self._kind not in (str, bytes):
            return list(numbers)
        data = _take(stream, sum(numbers))
        values = [data[start:end] for start, end in pairwise(accumulate(numbers, initial=0))]
        return list(map(bytes.decode, values)) if self._kind is str else values

    def _build(self, values: Sequence[Any], stream: Any, context: Any, path: str) -> Any:
        if len(values) > ROWS_MAX:
            raise construct.RangeError(f"a list has {len(values)} items; the limit is {ROWS_MAX}")
        tail = b""
        if self._kind in (str, bytes):
            encoded = list(map(str.encode, values)) if self._kind is str else values
            values, tail = list(map(len, encoded)), b"".join(encoded)
        stream.write(struct.pack(f"<I{len(values)}{self._code}", len(values), *values))
        stream.write(tail)


class _Table(_Construct):
    """A 32-bit byte length, then one column for each field of the row. No rows take no bytes."""

    def __init__(self, row: Any) -> None:
        super().__init__()
        self._row = row
        self._columns = [_Column(row.__annotations__[name]) for name in row._fields]

    def _parse(self, stream: Any, context: Any, path: str) -> list[Any]:
        (size,) = _COUNT.unpack(_take(stream, 4))
        inner = io.BytesIO(_take(stream, size))
        columns = [column._parse(inner, context, path) for column in self._columns if inner.tell() < size]
        if not columns:
            return []
        for name in self._row._fields[len(columns) :]:
            if name not in self._row._field_defaults:
                raise construct.StreamError(f"the column {name} is missing")
            columns.append([self._row._field_defaults[name]] * len(columns[0]))
        return list(map(tuple.__new__, repeat(self._row), zip(*columns, strict=True)))

    def _build(self, rows: Sequence[Any], stream: Any, context: Any, path: str) -> Any:
        inner = io.BytesIO()
        for column, values in zip(self._columns, zip(*rows, strict=True), strict=False):
            column._build(values, inner, context, path)
        stream.write(_COUNT.pack(inner.tell()))
        stream.write(inner.getvalue())


def _declare(kind: Any) -> Any:
    if kind in (str, bytes):
        return _Counted(kind is str)
    if kind is bool:
        return Flag
    if typing.get_origin(kind) is Annotated:
        return kind.__metadata__[0]
    (item,) = typing.get_args(kind)
    return _Table(item) if hasattr(item, "_fields") else _Column(item)


class _Fields(_Construct):
    """The fields of one record, in order."""

    def __init__(self, record: Any) -> None:
        super().__init__()
        self._record = record
        self._fields = [(field.name, _declare(field.type)) for field in dataclasses.fields(record)]

    def _parse(self, stream: Any, context: Any, path: str) -> Any:
        size = len(stream.getvalue())
        values = [field._parse(stream, context, path) for _, field in self._fields if stream.tell() < size]
        try:
            return self._record(*values)
        except TypeError:
            raise construct.StreamError("it ends too early") from None

    def _build(self, record: Any, stream: Any, context: Any, path: str) -> Any:
        for name, field in self._fields:
            field._build(getattr(record, name), stream, context, path)


_LAYOUTS: dict[type, _Construct] = {}


def layout(record: type) -> _Construct:
    """The construct declaration of a record class, made on first use."""
    return _LAYOUTS.get(record) or _LAYOUTS.setdefault(record, _Fields(record))


def _describe(name: str, kind: Any) -> shortcuts.Field:
    if kind in (str, bytes, bool) or typing.get_origin(kind) is Annotated:
        return shortcuts.Field(name, [_column(kind)])
    (item,) = typing.get_args(kind)
    if not hasattr(item, "_fields"):
        return shortcuts.Field(name, [_column(item)], is_list=True)
    return shortcuts.Field(name, [_column(item.__annotations__[one]) for one in item._fields], True, item)


class _Shortcuts(dict[type, tuple[Callable[[Any], bytes], Callable[[bytes], Any]]]):
    def __missing__(self, record: Any) -> Any:
        fields = [_describe(field.name, field.type) for field in dataclasses.fields(record)]
        return self.setdefault(record, (shortcuts.packer(fields), shortcuts.unpacker(record, fields)))


_SHORTCUTS = _Shortcuts()
_NO_SHORTCUT = (KeyError, ValueError, struct.error)


@dataclass_transform()
class Record:
    """A dataclass with a binary form.

    Fields are the integer types above, `bool`, `str`, `bytes`, or a sequence of one of those or
    of a `NamedTuple` of them.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(cls)

    def pack(self) -> bytes:
        try:
            return _SHORTCUTS[type(self)][0](self)
        except _NO_SHORTCUT:
            pass
        try:
            return layout(type(self)).build(self)
        except (construct.ConstructError, struct.error, UnicodeError) as error:
            raise Invalid(f"a value does not fit in {type(self).__name__}: {_cause(error)}") from None

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        try:
            record: Self = _SHORTCUTS[cls][1](data)
        except _NO_SHORTCUT:
            pass
        else:
            return record
        try:
            record = layout(cls).parse(data)
        except (construct.ConstructError, ValueError, OverflowError) as error:
            raise ProtocolError(f"malformed {cls.__name__}: {_cause(error)}") from None
        return record


def _cause(error: Exception) -> str:
    return str(error).rpartition("\n")[2]
