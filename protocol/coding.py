"""The ways in which a client may code a file's blocks, and what is kept of that beside them.

A file's coding is a set of these flags, fixed when it is created. With none, nothing here applies.
"""

from typing import NamedTuple

from protocol.codec import U32

COMPRESS, ENCRYPT, DEDUP = 1, 2, 4
NAMES = {COMPRESS: "compress", ENCRYPT: "encrypt", DEDUP: "dedup"}

NONCE_BYTES, TAG_BYTES, DIGEST_BYTES = 12, 16, 32
WRAPPED_KEY_BYTES = 100

NO_DEDUP_OF_SECRETS = (
    "a file cannot be both encrypted and deduplicated: each encrypted file has a key of its own, so its "
    "blocks never match, and their digests would tell the daemon what they hold"
)


class BlockCode(NamedTuple):
    """A coded block's logical size. It is compressed if, and only if, it is stored in fewer bytes.

    `proof` is its nonce and tag if it is encrypted, or the SHA-256 of its logical bytes if deduplicated.
    """

    size: U32
    proof: bytes = b""


def proof_bytes(coding: int) -> int:
    return NONCE_BYTES + TAG_BYTES if coding & ENCRYPT else DIGEST_BYTES if coding & DEDUP else 0


def key_bytes(coding: int) -> int:
    return WRAPPED_KEY_BYTES if coding & ENCRYPT else 0


def is_coding(coding: int) -> bool:
    return 0 <= coding <= COMPRESS | ENCRYPT | DEDUP and not (coding & ENCRYPT and coding & DEDUP)


def coding_names(coding: int) -> list[str]:
    return [name for flag, name in NAMES.items() if coding & flag]
