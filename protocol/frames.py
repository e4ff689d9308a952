"""Frames: a checked header, a message body, then a raw payload. No sockets here."""

import struct
import zlib
from typing import ClassVar, Generic, NamedTuple, TypeVar

from construct import Int16ul, Int32ul, Struct

from protocol.codec import Record
from protocol.errors import BadVersion, LimitExceeded, ProtocolError
from protocol.limits import BODY_BYTES_MAX, PAYLOAD_BYTES_MAX

MAGIC = b"YAMA"
VERSION = 1

HEADER = Struct(
    "magic" / Int32ul,
    "version" / Int16ul,
    "type" / Int16ul,
    "request_id" / Int32ul,
    "body_bytes" / Int32ul,
    "payload_bytes" / Int32ul,
    "checksum" / Int32ul,  # CRC-32 of the fields above and the body. Payloads have their own.
)
# The same layout for `struct`, which is some fifty times faster at a fixed header.
_HEADER = struct.Struct("<" + "".join(field.fmtstr[1] for field in HEADER.subcons))  # type: ignore[attr-defined]
HEADER_BYTES = _HEADER.size
_CHECKED = struct.Struct(_HEADER.format[:-1])
_CHECKED_BYTES = _CHECKED.size
_MAGIC_NUMBER = int.from_bytes(MAGIC, "little")

Buffer = bytes | bytearray | memoryview

MESSAGE_TYPES: dict[int, type["Message"]] = {}


class Message(Record):
    """A frame's body. A subclass gives its type code: `class Ping(Message, code=4)`."""

    type_code: ClassVar[int]

    def __init_subclass__(cls, code: int = 0) -> None:
        super().__init_subclass__()
        if code:
            assert code not in MESSAGE_TYPES, f"{cls.__name__} reuses type {code}"
            cls.type_code = code
            MESSAGE_TYPES[code] = cls


Answer = TypeVar("Answer", bound=Message)


class Request(Message, Generic[Answer]):
    """A message that is answered with an `Answer` or a `Failure`, under the same request id."""

    @classmethod
    def answer_type(cls) -> type[Answer]:
        answer: type[Answer] = cls.__orig_bases__[0].__args__[0]  # type: ignore[attr-defined]
        return answer


class Frame(NamedTuple):
    request_id: int
    message: Message
    payload: Buffer = b""


class Header(NamedTuple):
    type_code: int
    request_id: int
    body_bytes: int
    payload_bytes: int
    checksum: int
    running_checksum: int


def encode(message: Message, request_id: int = 0, payload_bytes: int = 0) -> bytes:
    """Header and body. The caller sends the payload after them, so that it is never copied."""
    body = message.pack()
    if len(body) > BODY_BYTES_MAX:
        raise LimitExceeded(f"the message has {len(body)} bytes; the limit is {BODY_BYTES_MAX}")
    head = _CHECKED.pack(_MAGIC_NUMBER, VERSION, message.type_code, request_id, len(body), payload_bytes)
    return head + zlib.crc32(body, zlib.crc32(head)).to_bytes(4, "little") + body


def check_magic(start: Buffer) -> None:
    if not MAGIC.startswith(start[: len(MAGIC)]):
        raise ProtocolError("the peer does not speak the yamafs protocol")


def decode_header(
    data: Buffer, body_max: int = BODY_BYTES_MAX, payload_max: int = PAYLOAD_BYTES_MAX
) -> Header:
    magic, version, type_code, request_id, body_bytes, payload_bytes, checksum = _HEADER.unpack_from(data)
    if magic != _MAGIC_NUMBER:
        check_magic(data)
    if version != VERSION:
        raise BadVersion(f"the peer speaks protocol version {version} and this program {VERSION}; upgrade")
    if body_bytes > body_max:
        raise ProtocolError(f"a frame claims a body of {body_bytes} bytes; the limit is {body_max}")
    if payload_bytes > payload_max:
        raise ProtocolError(f"a frame claims a payload of {payload_bytes} bytes; the limit is {payload_max}")
    running = zlib.crc32(data[:_CHECKED_BYTES])
    return Header(type_code, request_id, body_bytes, payload_bytes, checksum, running)


def decode_body(header: Header, body: Buffer) -> Message:
    if zlib.crc32(body, header.running_checksum) != header.checksum:
        raise ProtocolError("a frame does not match its checksum")
    kind = MESSAGE_TYPES.get(header.type_code)
    if kind is None:
        raise ProtocolError(f"message type {header.type_code} is unknown to this version of yamafs")
    return kind.unpack(bytes(body))


class FrameDecoder:
    """Collects bytes as they come and gives back whole frames. The limits may change between frames."""

    def __init__(self, body_max: int = BODY_BYTES_MAX, payload_max: int = PAYLOAD_BYTES_MAX) -> None:
        self.body_max = body_max
        self.payload_max = payload_max
        self._buffer = bytearray()

    @property
    def buffered_bytes(self) -> int:
        return len(self._buffer)

    def feed(self, data: Buffer) -> None:
        self._buffer += data

    def next(self) -> Frame | None:
        buffer = self._buffer
        if len(buffer) < HEADER_BYTES:
            check_magic(buffer)
            return None
        header = decode_header(buffer, self.body_max, self.payload_max)
        body_end = HEADER_BYTES + header.body_bytes
        end = body_end + header.payload_bytes
        if len(buffer) < end:
            return None
        frame = Frame(
            header.request_id, decode_body(header, buffer[HEADER_BYTES:body_end]), buffer[body_end:end]
        )
        del buffer[:end]
        return frame
