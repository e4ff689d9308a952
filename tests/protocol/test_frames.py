"""Frames survive any split, notice any damage, and let fields be added."""

import struct
import typing
import zlib
from collections.abc import Sequence
from dataclasses import fields

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import protocol.messages  # noqa: F401 - importing it registers every message
from protocol import errors, frames
from protocol.codec import U8, U32, Record
from protocol.frames import MESSAGE_TYPES, Frame, FrameDecoder, encode
from protocol.limits import BODY_BYTES_MAX, PAYLOAD_BYTES_MAX
from protocol.messages.names import Stat
from protocol.messages.session import Done, Failure
from protocol.messages.transfer import FileData


def example(kind):
    """A value of a field's type, at the edge of its range where it has one."""
    if kind in (str, bytes, bool):
        return {str: "año", bytes: b"\0\xff", bool: True}[kind]
    if typing.get_origin(kind) is typing.Annotated:
        code = kind.__metadata__[0].fmtstr
        bits = 8 * struct.calcsize(code)
        return 2**bits - 1 if code.isupper() else -(2 ** (bits - 1))
    if hasattr(kind, "_fields"):
        return kind(*map(example, kind.__annotations__.values()))
    return [example(*typing.get_args(kind))] * 2


def decode(*pieces):
    decoder, found = FrameDecoder(), []
    for piece in pieces:
        decoder.feed(piece)
        found += iter(decoder.next, None)
    return found


def by_hand(type_code, body=b"", version=1, sizes=None):
    head = b"YAMA" + struct.pack("<HHIII", version, type_code, 7, *(sizes or (len(body), 0)))
    return head + struct.pack("<I", zlib.crc32(head + body)) + body


def test_the_layout_on_the_wire_stays_as_it_is():
    assert encode(Stat("/ñ"), 7) == by_hand(0x11, b"\3\0\0\0/\xc3\xb1")


def test_every_message_survives_a_split_at_every_byte():
    for kind in MESSAGE_TYPES.values():
        message = kind(*(example(field.type) for field in fields(kind)))
        data = encode(message, 7, 3) + b"abc" + encode(Done(), 8)
        expected = [Frame(7, message, b"abc"), Frame(8, Done())]
        assert decode(*(data[at : at + 1] for at in range(len(data)))) == expected
        for at in range(len(data)):
            assert decode(data[:at], data[at:]) == expected


def test_a_flipped_bit_never_gives_a_frame():
    data = encode(FileData(12345), 7)
    for bit in range(8 * len(data)):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        with pytest.raises((errors.ProtocolError, errors.BadVersion)):
            decode(damaged, bytes(BODY_BYTES_MAX + PAYLOAD_BYTES_MAX))


@pytest.mark.parametrize(
    "data, error, said",
    [
        (b"G", errors.ProtocolError, "does not speak"),
        (by_hand(1, version=frames.VERSION + 1), errors.BadVersion, f"version {frames.VERSION + 1}"),
        (by_hand(0xFFFF), errors.ProtocolError, "65535 is unknown"),
        (by_hand(1, sizes=(BODY_BYTES_MAX + 1, 0)), errors.ProtocolError, "claims a body"),
        (by_hand(1, sizes=(0, PAYLOAD_BYTES_MAX + 1)), errors.ProtocolError, "claims a payload"),
        (by_hand(0x11), errors.ProtocolError, "ends too early"),
        (by_hand(0x11, b"\3\0\0\0/a"), errors.ProtocolError, "ends too early"),
        (by_hand(0x11, b"\1\0\0\0\xff"), errors.ProtocolError, "malformed Stat"),
    ],
)
def test_what_is_no_frame_of_ours_is_refused_by_name(data, error, said):
    with pytest.raises(error, match=said):
        decode(data)


@settings(deadline=None, derandomize=True, database=None)
@given(st.binary(max_size=80) | st.lists(st.integers(0, 4), max_size=80).map(bytes))
def test_any_body_is_a_message_or_a_protocol_error(body):
    for code, kind in MESSAGE_TYPES.items():
        try:
            (frame,) = decode(by_hand(code, body))
        except errors.ProtocolError:
            continue
        assert kind.unpack(frame.message.pack()).pack() == frame.message.pack()


class OldRow(typing.NamedTuple):
    name: str


class NewRow(typing.NamedTuple):
    name: str
    weight: U8 = 9


class Old(Record):
    rows: Sequence[OldRow]
    count: U32


class New(Record):
    rows: Sequence[NewRow]
    count: U32
    note: str = "none"


def test_older_and_newer_programs_read_each_other():
    assert New.unpack(Old([OldRow("a")], 5).pack()) == New([NewRow("a", 9)], 5, "none")
    assert Old.unpack(New([NewRow("a", 1)], 5, "new").pack()) == Old([OldRow("a")], 5)


@pytest.mark.parametrize("record", [Old([], -1), Old([], 2**32), Old([OldRow("\udcff")], 0)])
def test_a_value_that_does_not_fit_is_refused_by_its_sender(record):
    with pytest.raises(errors.Invalid):
        record.pack()


def test_errors_cross_the_wire_with_their_type():
    for kind in errors.Error.__subclasses__():
        (frame,) = decode(encode(Failure.of(kind("why", "Nodo1"))))
        error = frame.message.error()
        assert (type(error), str(error), error.node, error.errno) == (kind, "why", "Nodo1", kind("").errno)
    assert type(Failure(60_000, "from a newer peer").error()) is errors.Error
