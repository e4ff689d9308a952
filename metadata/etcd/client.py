"""Calls to an etcd cluster through its JSON gateway: each has a timeout, and tries every member once.

A call that raises `Unreachable` may still take effect, even later than the calls that follow it.
"""

import json
import re
import ssl
from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import Any, NamedTuple

from protocol import tls
from protocol.address import Address
from protocol.errors import Denied, Error, Invalid, NoSpace, Unreachable
from protocol.extras import needs_extra
from protocol.limits import KIB
from protocol.settings import Settings

with needs_extra("etcd", "ETCD"):
    import requests
    from etcd3gw.client import Etcd3Client
    from etcd3gw.exceptions import Etcd3Exception

VALUE_BYTES_MAX = 512 * KIB  # A third of what etcd takes in one request by default.

Json = dict[str, Any]

_LOGIN_NEEDED = ("invalid auth token", "user name is empty", "revision of auth store is old")
_SIGNS_OF_TLS = ("closed connection without response", "reset by peer", "Broken pipe", "not one of etcd")


class Item(NamedTuple):
    key: str
    value: bytes
    revision: int  # Of its last write.
    lease: int


class _Refusal(Exception):
    """etcd's own words."""


def _text(data: bytes) -> str:
    return b64encode(data).decode()


def _root_cause(error: BaseException) -> str:
    while inner := error.__cause__ or error.__context__:
        error = inner
    text = getattr(error, "verify_message", None) or getattr(error, "strerror", None) or str(error)
    return "no answer" if isinstance(error, TimeoutError) else re.sub(r" \(_ssl\.c:\d+\)", "", text)[:200]


def _check_files(files: dict[str, str]) -> None:
    """Or each would show only as a member that cannot be reached."""
    texts = {key: tls.read_pem(path, key) for key, path in files.items() if path}
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if "ETCD_CA" in texts:
            context.load_verify_locations(cadata=texts["ETCD_CA"])
    except (ssl.SSLError, ValueError):
        raise Invalid(f"ETCD_CA {files['ETCD_CA']} holds no PEM certificate") from None
    try:
        if "ETCD_CERT" in texts:
            context.load_cert_chain(files["ETCD_CERT"], files["ETCD_KEY"], password="")
    except ssl.SSLError:
        raise Invalid(
            "ETCD_CERT and ETCD_KEY must be a PEM certificate and its key, with no passphrase"
        ) from None


class Etcd:
    """Keys are relative to ETCD_PREFIX. Safe to share between threads."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._prefix = settings.etcd_prefix.rstrip("/") + "/"
        self._token = ""
        self._preferred = 0
        self.timeout_s = max(settings.etcd_lease / 2, 2.0)
        if bool(settings.etcd_cert) != bool(settings.etcd_key):
            raise Invalid("ETCD_CERT and ETCD_KEY go together")
        if bool(settings.etcd_user) != bool(settings.etcd_password):
            raise Invalid("ETCD_USER and ETCD_PASSWORD go together")
        files = {"ETCD_CA": settings.etcd_ca, "ETCD_CERT": settings.etcd_cert, "ETCD_KEY": settings.etcd_key}
        _check_files(files)
        self._session = requests.Session()
        self._session.trust_env = False  # Neither a proxy nor ~/.netrc has any business here.
        self._session.verify = settings.etcd_ca or True
        self._session.cert = (settings.etcd_cert, settings.etcd_key) if settings.etcd_cert else None
        self._members: list[tuple[Address, str]] = []
        for scheme, address in settings.etcd:
            if scheme == "http" and any(files.values()):
                raise Invalid(f"ETCD has http://{address}, which ETCD_CA and ETCD_CERT cannot protect")
            self._members.append((address, scheme or ("https" if any(files.values()) else "http")))

    def __str__(self) -> str:
        return f"etcd at {','.join(str(address) for address, _ in self._members)}"

    def close(self) -> None:
        self._session.close()

    # Parts of a transaction

    def _span(self, key: str, end: str = "") -> Json:
        """One key; the keys from it up to `end`; or, if it ends in a slash, all that start with it."""
        end = end or (key[:-1] + "0" if key.endswith("/") else "")
        ends = {"key": key, "range_end": end}
        return {name: _text((self._prefix + text).encode()) for name, text in ends.items() if text}

    def holds(self, key: str, value: bytes) -> Json:
        return {**self._span(key), "target": "VALUE", "result": "EQUAL", "value": _text(value)}

    def unchanged(self, key: str, item: Item | None) -> Json:
        """That the key is still as it was read, or still absent."""
        revision = item.revision if item else 0
        return {**self._span(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision}

    def exists(self, key: str) -> Json:
        return {**self._span(key), "target": "MOD", "result": "GREATER", "mod_revision": 0}

    def put(self, key: str, value: bytes, lease: int = 0) -> Json:
        assert len(value) <= VALUE_BYTES_MAX
        return {"request_put": {**self._span(key), "value": _text(value), "lease": lease}}

    def delete(self, key: str, end: str = "") -> Json:
        return {"request_delete_range": self._span(key, end)}

    # Calls

    def transact(self, conditions: Sequence[Json], writes: Sequence[Json], timeout_s: float = 0) -> bool:
        answer = self._call("kv/txn", {"compare": conditions, "success": writes}, timeout_s)
        return bool(answer.get("succeeded"))

    def read(self, key: str, end: str = "", timeout_s: float = 0, **options: int) -> tuple[list[Item], int]:
        """Items in order, and etcd's revision. A quorum confirms that they are current."""
        answer = self._call("kv/range", {**self._span(key, end), **options}, timeout_s)
        items = [
            Item(
                b64decode(found["key"]).decode(errors="replace").removeprefix(self._prefix),
                b64decode(found.get("value", "")),
                int(found["mod_revision"]),
                int(found.get("lease", 0)),
            )
            for found in answer.get("kvs", ())
        ]
        return items, int(answer["header"]["revision"])

    def get(self, key: str) -> Item | None:
        return next(iter(self.read(key)[0]), None)

    def grant(self, seconds: int, timeout_s: float) -> int:
        return int(self._call("lease/grant", {"TTL": seconds}, timeout_s)["ID"])

    def keep_alive(self, lease: int, timeout_s: float) -> bool:
        """False if the lease has expired."""
        return int(self._call("lease/keepalive", {"ID": lease}, timeout_s)["result"].get("TTL", 0)) > 0

    def revoke(self, lease: int, timeout_s: float) -> None:
        self._call("lease/revoke", {"ID": lease}, timeout_s)

    def compact(self, revision: int) -> None:
        self._call("kv/compaction", {"revision": revision}, 0)

    def _call(self, path: str, request: Json, timeout_s: float) -> Json:
        causes: dict[str, None] = {}
        first = self._preferred
        for step in range(len(self._members)):
            member = (first + step) % len(self._members)
            try:
                return self._ask(member, path, request, timeout_s or self.timeout_s)
            except _Refusal as refusal:
                if error := self._lasting(str(refusal)):
                    raise error from None
                causes[str(refusal)] = None
                self._preferred = (member + 1) % len(self._members)
        words = "; ".join(causes)
        if all("certificate" in cause for cause in causes):  # One member's may have expired.
            raise Denied(f"TLS with {self} failed ({words}); check ETCD_CA, ETCD_CERT and ETCD_KEY")
        raise Unreachable(f"{self} cannot be reached, or has no quorum ({words})")

    def _lasting(self, words: str) -> Error | None:
        """The error for a refusal that another member would repeat."""
        if "database space exceeded" in words:
            return NoSpace(
                f"{self} is over its quota; raise --quota-backend-bytes or run `etcdctl defrag`, "
                "and then `etcdctl alarm disarm`"
            )
        if "CommonName" in words:
            return Denied(f"{self} has users, so it needs an ETCD_CERT without a common name, and ETCD_USER")
        if any(
            sign in words for sign in ("authentication failed", "permission denied", "user name is empty")
        ):
            return Denied(
                f"{self} refuses this daemon ({words}); ETCD_USER and ETCD_PASSWORD must name a user "
                f"who may read and write {self._prefix}"
            )
        if "too large" in words or "larger than max" in words:
            return Invalid(
                f"{self} refuses a request ({words}); give it a --max-request-bytes of 1 MiB or more"
            )
        if "has been compacted" in words or "lease not found" in words:
            return Unreachable(f"{self} has moved on ({words})")
        return None

    def _ask(self, member: int, path: str, request: Json, timeout_s: float) -> Json:
        settings = self._settings
        if self._token or not settings.etcd_user:
            try:
                return self._post(member, path, request, timeout_s, self._token)
            except _Refusal as refusal:
                if not (settings.etcd_user and any(sign in str(refusal) for sign in _LOGIN_NEEDED)):
                    raise
        login = {"name": settings.etcd_user, "password": settings.etcd_password}
        try:
            self._token = self._post(member, "auth/authenticate", login, self.timeout_s, "")["token"]
        except _Refusal as refusal:
            if "authentication is not enabled" not in str(refusal):
                raise
            self._token = ""
        return self._post(member, path, request, timeout_s, self._token)

    def _post(self, member: int, path: str, request: Json, timeout_s: float, token: str) -> Json:
        address, scheme = self._members[member]
        client = Etcd3Client(*address, scheme, timeout=timeout_s, api_path="/v3/", session=self._session)
        headers = {"Authorization": token} if token else {}
        try:
            answer = client.post(client.get_url(path), json=request, headers=headers, allow_redirects=False)
        except Etcd3Exception as error:
            words = _root_cause(error) if error.__context__ else _complaint(error.detail_text or "")
            if scheme == "http" and any(sign in words for sign in _SIGNS_OF_TLS):
                words += "; if it uses TLS, set ETCD_CA"
            raise _Refusal(words) from None
        except (OSError, ValueError) as error:
            raise _Refusal(_root_cause(error)) from None
        if not (isinstance(answer, dict) and {"header", "result"} & answer.keys()):
            raise _Refusal(_complaint(json.dumps(answer)))
        return answer


def _complaint(body: str) -> str:
    if "CommonName" in body:  # The gateway says this in plain text.
        return "CommonName"
    try:
        answer = json.loads(body)
        error = answer["error"] if isinstance(answer.get("error"), dict) else answer
        return str(error["message"]).removeprefix("etcdserver: ")[:200]
    except (ValueError, KeyError, AttributeError):
        return "the answer is not one of etcd 3.4 or newer"
