"""The generated code and the construct declaration are two ways to the very same bytes."""

import dataclasses
import random
import typing

import construct
import pytest

import protocol.messages  # noqa: F401 - registers the messages
from metadata.changes import CHANGE_TYPES
from protocol import codec
from protocol.errors import ProtocolError
from protocol.frames import MESSAGE_TYPES
from protocol.shortcuts import ITEMS_MAX

RECORDS = [*MESSAGE_TYPES.values(), *CHANGE_TYPES.values()]


def example(kind, chance, items_max):
    if kind is bool:
        return chance.random() < 0.5
    if kind in (str, bytes):
        return chance.choice(["", "a", "año\0"]) if kind is str else chance.randbytes(chance.randrange(4))
    if typing.get_origin(kind) is typing.Annotated:
        number = kind.__metadata__[0]
        return number.parse(chance.randbytes(number.sizeof()))
    if hasattr(kind, "_fields"):
        return kind(*(example(kind.__annotations__[name], chance, items_max) for name in kind._fields))
    if dataclasses.is_dataclass(kind):
        return kind(*(example(field.type, chance, items_max) for field in dataclasses.fields(kind)))
    return [example(*typing.get_args(kind), chance, items_max) for _ in range(chance.randint(0, items_max))]


@pytest.mark.parametrize("kind", RECORDS, ids=lambda kind: kind.__name__)
def test_small_records_take_the_shortcut_and_agree_with_construct(kind):
    chance, (pack, unpack) = random.Random(kind.__name__), codec._SHORTCUTS[kind]
    for _ in range(30):
        record = example(kind, chance, ITEMS_MAX)
        data = codec.layout(kind).build(record)
        assert pack(record) == data
        assert unpack(data) == record
        longer = example(kind, chance, ITEMS_MAX + 2)
        assert kind.unpack(longer.pack()) == longer


@pytest.mark.parametrize("kind", RECORDS, ids=lambda kind: kind.__name__)
def test_damaged_records_read_the_same_either_way(kind):
    chance = random.Random(kind.__name__)
    for _ in range(60):
        data = bytearray(example(kind, chance, ITEMS_MAX).pack())
        start = chance.randint(0, len(data))
        data[start : start + chance.choice([0, 1, 1, 9999])] = chance.choice(
            [b"", b"\0", b"\1", b"\2", b"\xff"]
        )
        try:
            expected = codec.layout(kind).parse(bytes(data))
        except (construct.ConstructError, ValueError):
            with pytest.raises(ProtocolError):
                kind.unpack(bytes(data))
        else:
            assert kind.unpack(bytes(data)) == expected
