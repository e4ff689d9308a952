"""A token in the envelope that Hadoop's own client needs around whatever it sends as `delegation=`.

That is four fields, each led by its length: an identifier, a password, a kind and a service, all in base64.
"""

import base64
import io

_ONE_BYTE_MAX = 0x7F
_LONGER = 0x90  # Less the number of bytes that follow with the length.


def _field(text: str) -> bytes:
    size = len(data := text.encode(errors="replace"))
    if size <= _ONE_BYTE_MAX:
        return bytes([size]) + data
    width = (size.bit_length() + 7) // 8
    return bytes([_LONGER - width]) + size.to_bytes(width) + data


def _read_field(source: io.BytesIO) -> bytes:
    if (size := int.from_bytes(source.read(1))) > _ONE_BYTE_MAX:
        size = int.from_bytes(source.read(_LONGER - size)) if _LONGER - size in (1, 2) else 0
    return source.read(size)


def wrap(token: str, kind: str, service: str) -> str:
    return base64.urlsafe_b64encode(b"".join(map(_field, ("", token, kind, service)))).decode().rstrip("=")


def unwrap(text: str) -> str:
    """A bare token has dots, which base64 has not. Whatever is neither is left for the daemon to refuse."""
    if "." in text:
        return text
    try:
        source = io.BytesIO(base64.urlsafe_b64decode(text + "=="))
        _read_field(source)
        return _read_field(source).decode("ascii") or text
    except ValueError:
        return text
