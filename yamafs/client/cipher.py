"""Key files, and AES-256-GCM of blocks under a key for each file. `docs/coding.md` has the scheme."""

import hmac
import os
import re
import struct
from typing import NamedTuple, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from protocol.coding import NONCE_BYTES, TAG_BYTES, WRAPPED_KEY_BYTES, BlockCode
from protocol.disk import Disk
from protocol.errors import Corrupt, Exists, NoKey, from_os
from protocol.frames import Buffer

_KEY_BYTES = 32
_ID_BYTES = 8
_KEY_FILE_BYTES_MAX = 4096
_KEY_LINE = re.compile(rb"yamafs-key-1:([0-9a-f]{16}):([0-9a-f]{64})\b")
_WRAPPED = struct.Struct(f"<{_KEY_BYTES}sQ{NONCE_BYTES}s{NONCE_BYTES}s")
_PLACE = struct.Struct(f"<QI{NONCE_BYTES}s")
assert _ID_BYTES + NONCE_BYTES + _WRAPPED.size + TAG_BYTES == WRAPPED_KEY_BYTES


class End(NamedTuple):
    """Where a file ends: its size, and the nonces of its last block and the one before, or zeros."""

    size: int
    last: bytes
    before_last: bytes


class FileKey:
    """Every nonce is drawn at random, so copies, appends and retries need not know of each other."""

    def __init__(self, secret: bytes = b"") -> None:
        self.secret = secret or os.urandom(_KEY_BYTES)
        self._aead = AESGCM(self.secret)

    def encrypt(self, data: Buffer, offset: int, size: int, previous: bytes) -> tuple[Buffer, bytes]:
        """A block's stored bytes and proof, bound to its place and to the nonce of the block before."""
        nonce = os.urandom(NONCE_BYTES)
        sealed = self._aead.encrypt(nonce, data, _PLACE.pack(offset, size, previous))
        return memoryview(sealed)[:-TAG_BYTES], nonce + sealed[-TAG_BYTES:]

    def decrypt(self, data: Buffer, offset: int, code: BlockCode, previous: bytes) -> bytes:
        nonce, tag = code.proof[:NONCE_BYTES], code.proof[NONCE_BYTES:]
        try:
            return self._aead.decrypt(nonce, b"".join((data, tag)), _PLACE.pack(offset, code.size, previous))
        except (InvalidTag, ValueError):
            raise Corrupt("it fails authentication, so it was altered or is out of its place") from None


class UserKey:
    """The key in a `KEY_FILE`. Its `id` is public, and tells a wrong key from a damaged file."""

    def __init__(self, secret: bytes, path: str) -> None:
        self.id = hmac.digest(secret, b"yamafs key id", "sha256")[:_ID_BYTES]
        self._aead = AESGCM(hmac.digest(secret, b"yamafs key wrapping", "sha256"))
        self._path = path

    @classmethod
    def load(cls, path: str) -> Self:
        try:
            with open(path, "rb") as file:
                data = file.read(_KEY_FILE_BYTES_MAX)
        except OSError as error:
            raise NoKey(str(from_os(error, f"cannot read the KEY_FILE {path}"))) from None
        found = _KEY_LINE.search(data.replace(b"\0", b""))  # An editor may have saved it as UTF-16.
        if not found:
            raise NoKey(f"the KEY_FILE {path} holds no yamafs key; `key create FILE` makes one")
        key = cls(bytes.fromhex(found[2].decode()), path)
        if key.id.hex() != found[1].decode():
            raise NoKey(f"the key in the KEY_FILE {path} is damaged: it does not match its id")
        return key

    def wrap(self, key: FileKey, end: End) -> bytes:
        nonce = os.urandom(NONCE_BYTES)
        return self.id + nonce + self._aead.encrypt(nonce, _WRAPPED.pack(key.secret, *end), self.id)

    def unwrap(self, wrapped: bytes, path: str) -> tuple[FileKey, End]:
        key_id, rest = wrapped[:_ID_BYTES], wrapped[_ID_BYTES:]
        if key_id != self.id and len(wrapped) == WRAPPED_KEY_BYTES:
            raise NoKey(
                f"{path} is encrypted with the key {key_id.hex()}, and the KEY_FILE {self._path} "
                f"holds another, {self.id.hex()}"
            )
        try:
            secret, *end = _WRAPPED.unpack(self._aead.decrypt(rest[:NONCE_BYTES], rest[NONCE_BYTES:], key_id))
        except (InvalidTag, ValueError):
            raise Corrupt(f"{path}: its wrapped key fails authentication, so it was altered") from None
        return FileKey(secret), End(*end)


def create_key(path: str) -> str:
    """Write a new key durably, for its owner's eyes alone, and return its id. Nothing is ever replaced."""
    from yamafs.client.copy_out import LocalFile

    if os.path.lexists(path):
        raise Exists(f"{path} already exists, and a key is never replaced: its files would be lost")
    secret = os.urandom(_KEY_BYTES)
    key_id = UserKey(secret, path).id.hex()
    with LocalFile(path, overwrite=False, mode=0o600) as out:
        out.write(f"yamafs-key-1:{key_id}:{secret.hex()}\n".encode())
        out.publish(durably=True)
    Disk().sync(os.path.dirname(os.path.abspath(path)))
    return key_id
