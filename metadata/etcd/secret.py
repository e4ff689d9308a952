"""The daemons' shared secret, under which everything that they put in etcd is encrypted and signed."""

import os
import secrets
from contextlib import suppress
from typing import Self, TypeVar

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from metadata import FORMAT_VERSION
from protocol.codec import Record
from protocol.disk import Disk
from protocol.errors import BadVersion, Corrupt, Invalid, from_os
from protocol.limits import KIB

SECRET_BYTES_MIN = 32
SECRET_BYTES_MAX = 4 * KIB

_R = TypeVar("_R", bound=Record)
_SALT_BYTES = 16
_NONCE = bytes(12)  # Each value has a key of its own. One key for all would wear out its random nonces.


class Secret:
    """A sealed value is a version, a salt, and AES-GCM's output. It opens only under its own `place`."""

    def __init__(self, material: bytes) -> None:
        self._material = material

    @classmethod
    def read(cls, path: str) -> Self | None:
        try:
            with open(path, "rb") as file:
                material = file.read(SECRET_BYTES_MAX + 1)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise from_os(error, f"cannot read the SECRET_FILE {path}") from None
        if len(material) > SECRET_BYTES_MAX or len(material.strip()) < SECRET_BYTES_MIN:
            raise Invalid(
                f"the SECRET_FILE {path} must have {SECRET_BYTES_MIN} to {SECRET_BYTES_MAX:,} bytes; "
                "`openssl rand -hex 32` makes a good one"
            )
        return cls(material.strip())

    @classmethod
    def read_or_create(cls, path: str) -> Self:
        if secret := cls.read(path):
            return secret
        material = secrets.token_hex(32).encode()
        try:
            with suppress(FileExistsError):
                Disk().make_folders(os.path.dirname(path))
            Disk().replace(path, material + b"\n")
        except OSError as error:
            raise from_os(error, f"cannot create the SECRET_FILE {path}") from None
        return cls(material)

    def _cipher(self, start: bytes) -> AESGCM:
        return AESGCM(HKDF(SHA256(), 32, start, b"yamafs etcd value").derive(self._material))

    def seal(self, place: str, data: bytes) -> bytes:
        start = bytes([FORMAT_VERSION]) + secrets.token_bytes(_SALT_BYTES)
        return start + self._cipher(start).encrypt(_NONCE, data, place.encode())

    def open(self, place: str, sealed: bytes) -> bytes:
        start, rest = sealed[: 1 + _SALT_BYTES], memoryview(sealed)[1 + _SALT_BYTES :]
        try:
            data = self._cipher(start).decrypt(_NONCE, rest, place.encode())
        except InvalidTag:
            raise Corrupt(f"{place} in etcd is damaged, or was written with another secret") from None
        if start[0] > FORMAT_VERSION:
            raise BadVersion(f"etcd holds format version {start[0]}; this yamafs knows {FORMAT_VERSION}")
        return data

    def open_record(self, kind: type[_R], place: str, sealed: bytes) -> _R:
        return kind.unpack(self.open(place, sealed))
