"""Credentials as their holders see them: where they are kept, and what they say about the daemon."""

import base64
import json
import os
import zlib
from typing import Any

from protocol.errors import BadVersion, Corrupt, Denied, from_os
from protocol.limits import TOKEN_BYTES_MAX
from protocol.settings import Settings

SECRETS_VERSION = 1


def read_claims(token: str) -> dict[str, Any]:
    """A token's claims, unverified: the holder has no key, and no reason to doubt its own token."""
    try:
        if len(token) > TOKEN_BYTES_MAX or not token.isascii():
            raise ValueError
        _, claims, _ = token.split(".")
        if isinstance(found := json.loads(base64.urlsafe_b64decode(claims + "==")), dict):
            return found
    except (ValueError, RecursionError):
        pass
    raise Denied("the token is malformed; paste the whole line that `token create` or `node invite` printed")


def read_secret(path: str) -> str | None:
    try:
        with open(path, encoding="ascii", errors="replace") as file:
            return file.read().strip()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise from_os(error, f"cannot read {path}") from None


def client_token(settings: Settings) -> str:
    if token := settings.token or read_secret(settings.home.admin_token):
        return token
    raise Denied(
        f"a token is needed, since {settings.home.path} is not the daemon's home; "
        "set YAMAFS_TOKEN to one from `token create`"
    )


def save_secrets(path: str, values: dict[str, str]) -> None:
    """Durably, and readable by the owner alone."""
    from protocol.disk import Disk  # Clients never get here, and start faster without it.

    sealed = {"format": SECRETS_VERSION, **values, "seal": _seal(values)}
    try:
        Disk().make_folders(os.path.dirname(path))
        Disk().replace(path, json.dumps(sealed, indent=1).encode() + b"\n")
    except OSError as error:
        raise from_os(error, f"cannot write {path}") from None


def load_secrets(path: str, keys: list[str], advice: str) -> list[str]:
    try:
        values = json.loads(read_secret(path) or "")
        if (version := values.pop("format")) > SECRETS_VERSION:
            raise BadVersion(f"{path} has format version {version}; this yamafs knows {SECRETS_VERSION}")
        if values.pop("seal") == _seal(values):
            return [values[key] for key in keys]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        pass
    raise Corrupt(f"{path} is damaged; {advice}")


def _seal(values: dict[str, str]) -> int:
    return zlib.crc32(json.dumps(values, sort_keys=True).encode())
