"""The one step between a file's blocks and their stored bytes: compress, then encrypt; and back.

It comes after cutting and after the verified read, so nodes and checksums know only stored bytes.
A plain file skips it, and the libraries are loaded when a file first needs them.
"""

import threading
from typing import TYPE_CHECKING, NamedTuple

from xxhash import xxh3_64_intdigest as checksum_of

from protocol.coding import COMPRESS, DEDUP, ENCRYPT, NO_DEDUP_OF_SECRETS, NONCE_BYTES, BlockCode
from protocol.errors import Corrupt, Invalid, NoKey
from protocol.frames import Buffer
from protocol.limits import BLOCK_BYTES
from protocol.messages.names import Entry

if TYPE_CHECKING:
    from yamafs.client.cipher import End, FileKey, UserKey

ZSTD_LEVEL = 3
NO_NONCE = bytes(NONCE_BYTES)

_zstd = threading.local()  # A context is worth keeping, and serves one thread at a time.


class Choice(NamedTuple):
    """The codings that were asked for, and those that were declined. The rest is left to the directory."""

    on: int = 0
    off: int = 0


def choose(compress: bool | None = None, encrypt: bool | None = None, dedup: bool | None = None) -> Choice:
    if encrypt and dedup:
        raise Invalid(NO_DEDUP_OF_SECRETS)
    said = {COMPRESS: compress, ENCRYPT: encrypt, DEDUP: dedup}
    on = sum(flag for flag, wanted in said.items() if wanted)
    return Choice(on, sum(flag for flag, wanted in said.items() if wanted is not None) - on)


class Keyring:
    """The user's key, read when it is first needed. `advice` is for a user who has none."""

    def __init__(self, path: str) -> None:
        self.advice = "name your key in the setting KEY_FILE; `key create FILE` makes one"
        self._path = path
        self._key: UserKey | None = None

    def withhold(self, advice: str) -> None:
        self._path, self._key, self.advice = "", None, advice

    def key(self, need: str) -> "UserKey":
        if not self._path:
            raise NoKey(f"{need}: {self.advice}")
        if not self._key:
            from yamafs.client.cipher import UserKey

            self._key = UserKey.load(self._path)
        return self._key

    def unlock(self, path: str, entry: Entry, wrapped: bytes) -> "tuple[FileKey, End]":
        key, end = self.key(f"{path} is encrypted").unwrap(wrapped, path)
        if end.size != entry.size:
            raise Corrupt(f"{path} was written with {end.size} bytes, and its table now has {entry.size}")
        return key, end


class CodedBlock(NamedTuple):
    """What is stored, and its xxh3. A plain file's block has no `code`."""

    data: Buffer
    checksum: int
    code: BlockCode | None = None


class Recipe(NamedTuple):
    """All that it takes to decode one block. `previous` is the nonce of the block before it."""

    code: BlockCode
    offset: int
    previous: bytes
    key: "FileKey | None"

    def decode(self, data: Buffer) -> Buffer:
        if self.key:
            data = self.key.decrypt(data, self.offset, self.code, self.previous)
        return data if len(data) == self.code.size else _decompress(data, self.code.size)


def _compress(data: Buffer) -> Buffer:
    if not hasattr(_zstd, "compressor"):
        import zstandard

        _zstd.compressor = zstandard.ZstdCompressor(ZSTD_LEVEL)
    packed: bytes = _zstd.compressor.compress(data)
    # The library's result keeps the room of the worst case, and waves are bounded by what it holds.
    return bytes(memoryview(packed)) if len(packed) < len(data) else data


def _decompress(data: Buffer, size: int) -> bytes:
    import zstandard

    if not hasattr(_zstd, "decompressor"):
        _zstd.decompressor = zstandard.ZstdDecompressor()
    try:
        # The library sets aside as much as the frame claims, and fails if the content is any other size.
        if size > BLOCK_BYTES or zstandard.frame_content_size(data) != size:
            raise Corrupt(f"it is no zstd frame of {size} bytes")
        content: bytes = _zstd.decompressor.decompress(data, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise Corrupt(f"it cannot be decompressed ({error})") from None
    return content


class Encoder:
    """Codes one file's blocks, in order. An append goes on from `base`, whose key is `wrapped`."""

    def __init__(self, coding: int, keyring: Keyring, path: str, base: Entry | None, wrapped: bytes) -> None:
        self._coding = coding
        self._key: FileKey | None = None
        self._end = (base.size if base else 0, NO_NONCE, NO_NONCE)
        if coding & ENCRYPT and base:
            self._key, self._end = keyring.unlock(path, base, wrapped)
        elif coding & ENCRYPT:
            from yamafs.client import cipher

            self._key = cipher.FileKey()
        self._user_key = keyring.key(f"{path} is to be encrypted") if self._key else None
        self._start = self._read = self._end

    def replace_last(self, size: int) -> None:
        """The first block to come takes the place of the file's last one, which has this size."""
        self._start = self._end = (self._end[0] - size, self._end[2], NO_NONCE)

    def encode(self, data: Buffer) -> CodedBlock:
        if not self._coding:
            return CodedBlock(data, checksum_of(data))
        size, proof = len(data), b""
        if self._coding & DEDUP:
            from hashlib import sha256

            proof = sha256(data).digest()
        if self._coding & COMPRESS:
            data = _compress(data)
        offset, previous, _ = self._end
        if self._key:
            data, proof = self._key.encrypt(data, offset, size, previous)
        self._end = (offset + size, proof[:NONCE_BYTES], previous)
        return CodedBlock(data, checksum_of(data), BlockCode(size, proof))

    def rewind(self) -> None:
        """The blocks so far are withdrawn. Each is then given to `recover`, in order."""
        self._end = self._read = self._start

    def recover(self, block: CodedBlock) -> Buffer:
        if not block.code:
            return block.data
        offset, previous, _ = self._read
        self._read = (offset + block.code.size, block.code.proof[:NONCE_BYTES], previous)
        return Recipe(block.code, offset, previous, self._key).decode(block.data)

    def wrapped_key(self) -> bytes:
        """It also vouches for where the file ends now."""
        if not (self._key and self._user_key):
            return b""
        from yamafs.client.cipher import End

        return self._user_key.wrap(self._key, End(*self._end))
