"""Short-lived permissions that the daemon signs and one DataNode checks.

The signature is keyed BLAKE2b, which takes a third of the time of an HMAC. The key is made by the
daemon for one node and one run, and is sent only on that node's link.
Times are the daemon's, so the machines' clocks need not agree.
"""

import hashlib
import hmac
import struct

from protocol.errors import Denied
from protocol.messages.transfer import NodeContact

_TERMS = struct.Struct("<QQ")  # Expiry in milliseconds, and a stamp.
_SLOT = struct.Struct("<cIIQ")
_MAC_BYTES = 16
KEY_BYTES_MAX = hashlib.blake2b.MAX_KEY_SIZE
_TICKET = b"t"


def reading(slot: int, size: int, checksum: int) -> bytes:
    """The subject of a read grant. Its stamp is the newest that the slot may have."""
    return _SLOT.pack(b"r", slot, size, checksum)


def writing(slot: int, forward: NodeContact | None) -> bytes:
    """The subject of a write grant. Its stamp is the write's, and a stamp admits one content only."""
    onward = f"{forward.name} {forward.host} {forward.port}" if forward else ""
    return _SLOT.pack(b"w", slot, 0, 0) + onward.encode()


def sign(key: bytes, subject: bytes, stamp: int, expires_ms: int) -> bytes:
    terms = _TERMS.pack(expires_ms, stamp)
    return terms + hashlib.blake2b(terms + subject, key=key, digest_size=_MAC_BYTES).digest()


def check(key: bytes, subject: bytes, grant: bytes, now_ms: int) -> int:
    """Return the stamp of a valid grant."""
    if len(grant) != _TERMS.size + _MAC_BYTES:
        raise Denied("the request has no grant from the daemon")
    expires_ms, stamp = _TERMS.unpack_from(grant)
    if not hmac.compare_digest(grant, sign(key, subject, stamp, expires_ms)):
        raise Denied("the grant is not valid for this request")
    if now_ms > expires_ms:
        raise Denied("the grant has expired")
    return int(stamp)


def user_id(name: str) -> int:
    """What a node tells users apart by."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])


def sign_ticket(key: bytes, user: int, expires_ms: int) -> str:
    """A ticket opens a connection to the node, and nothing more. Its stamp is a `user_id`."""
    return sign(key, _TICKET, user, expires_ms).hex()


def check_ticket(key: bytes, ticket: str, now_ms: int) -> int:
    """Return the user's id."""
    try:
        grant = bytes.fromhex(ticket)
    except ValueError:
        grant = b""
    return check(key, _TICKET, grant, now_ms)
