"""Settings: a flag, else `YAMAFS_<KEY>`, else the `KEY=VALUE` file, else the default."""

import codecs
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from protocol.address import DEFAULT_PORT, GATEWAY_PORT, Address, parse_addresses
from protocol.errors import Invalid, from_os
from protocol.home import Home, default_home
from protocol.limits import BLOCK_BYTES, COPIES_MAX, KIB, MIB, SLOTS_MAX
from protocol.paths import check_label
from protocol.text import parse_size

FILE_BYTES_MAX = 64 * KIB
ETCD_PORT = 2379
_T = TypeVar("_T")


def _whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if re.fullmatch(r"\d{1,12}|\d{1,3}([,_]\d{3}){1,3}", text, re.ASCII):
            number = int(text.replace(",", "_"))
            if least <= number <= most:
                return number
        raise Invalid(f"'{text}' is not a whole number from {least} to {most}")

    return parse


def _amount(unit: str, least: float = 0) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if re.fullmatch(r"\d{1,5}(\.\d+)?", text, re.ASCII) and float(text) >= least:
            return float(text)
        raise Invalid(f"'{text}' is not a number of {unit} from {least:g} to 99999")

    return parse


def _path(text: str) -> str:
    if "\0" in text:
        raise Invalid("a path cannot hold NUL")
    return os.path.abspath(os.path.expanduser(text))


def parse_data_size(text: str) -> int:
    size = parse_size(text)
    if not 1 <= size // BLOCK_BYTES <= SLOTS_MAX:
        raise Invalid(f"'{text}' is not between 1M, which is one slot, and 128T; mind the unit, as in 150M")
    return size


def _tls_mode(text: str) -> str:
    if text.lower() not in ("auto", "on", "off"):
        raise Invalid(f"'{text}' is not auto, on or off")
    return text.lower()


def _etcd_members(text: str) -> tuple[tuple[str, Address], ...]:
    """Each member's scheme, which may be empty, and its address."""
    members = []
    for member in filter(None, re.split(r"[,\s]+", text)):
        scheme, _, address = member.rstrip("/").rpartition("://")
        if "@" in address:
            raise Invalid("credentials do not go in an address; set ETCD_USER and ETCD_PASSWORD")
        if scheme.lower() not in ("", "http", "https"):
            raise Invalid(f"'{member}' is no member of etcd; write HOST:PORT, or https://HOST:PORT")
        members.append((scheme.lower(), Address.parse(address, ETCD_PORT)))
    if not members:
        raise Invalid(f"'{text}' names no member of etcd; write HOST:PORT,HOST:PORT,...")
    return tuple(dict.fromkeys(members))


def _etcd_prefix(text: str) -> str:
    if not re.fullmatch(r"[\w./-]{1,200}", text, re.ASCII) or not text.strip("/"):
        raise Invalid(f"'{text[:80]}' is no prefix; use up to 200 ASCII letters, digits and . _ - /")
    return text


def _setting(default: _T, parse: Callable[[str], _T], *, is_path: bool = False) -> _T:
    return field(default=default, metadata={"parse": parse, "is_path": is_path})


@dataclass(frozen=True)
class Settings:
    """One field for each key. `docs/settings.md` explains them."""

    home: Home = _setting(Home(""), lambda text: Home(_path(text)), is_path=True)  # noqa: RUF009
    listen: Address | None = _setting(None, Address.parse)  # noqa: RUF009
    filesystem: tuple[Address, ...] = _setting((), parse_addresses)
    daemon_wait: float = _setting(20.0, _amount("seconds"))
    token: str = field(default="", repr=False, metadata={"parse": str.strip, "is_path": False})
    key_file: str = _setting("", _path, is_path=True)
    tls: str = _setting("", _tls_mode)
    tls_ca: str = _setting("", _path, is_path=True)
    tls_cert: str = _setting("", _path, is_path=True)
    tls_key: str = _setting("", _path, is_path=True)

    copies: int = _setting(2, _whole(1, COPIES_MAX))
    max_directories: int = _setting(1_000_000, _whole(1, 2**31 - 1))
    node_timeout: float = _setting(30.0, _amount("seconds", 0.5))
    repair_delay: float = _setting(60.0, _amount("seconds"))
    repair_rate: int = _setting(500 * MIB, parse_size)
    trash_days: float = _setting(7.0, _amount("days"))
    upload_lease: float = _setting(60.0, _amount("seconds", 0.5))
    max_connections: int = _setting(1024, _whole(1, 2**31 - 1))
    max_uploads: int = _setting(256, _whole(1, 2**31 - 1))
    max_reserved_slots: int = _setting(20_000_000, _whole(1, 10**12 - 1))
    grant_lifetime: float = _setting(300.0, _amount("seconds", 1))

    etcd: tuple[tuple[str, Address], ...] = _setting((), _etcd_members)
    secret_file: str = _setting("", _path, is_path=True)
    etcd_prefix: str = _setting("/yamafs", _etcd_prefix)
    etcd_lease: int = _setting(4, _whole(2, 600))
    etcd_ca: str = _setting("", _path, is_path=True)
    etcd_cert: str = _setting("", _path, is_path=True)
    etcd_key: str = _setting("", _path, is_path=True)
    etcd_user: str = _setting("", str)
    etcd_password: str = field(default="", repr=False, metadata={"parse": str, "is_path": False})

    name: str = _setting("", lambda text: check_label(text, "node name"))
    data: str = _setting("", _path, is_path=True)
    size: int = _setting(0, parse_data_size)
    rack: str = _setting("", lambda text: check_label(text, "rack name"))
    advertise: str = _setting("", lambda text: Address.parse(text).host)
    invite: str = field(default="", repr=False, metadata={"parse": str.strip, "is_path": False})
    fingerprint: str = _setting("", str.lower)
    node_token_file: str = _setting("", _path, is_path=True)
    worker_port: int = _setting(0, _whole(0, 65535))
    scrub_rate: int = _setting(20 * MIB, parse_size)
    scrub_days: float = _setting(14.0, _amount("days"))

    gateway_listen: Address = _setting(  # noqa: RUF009
        Address("127.0.0.1", GATEWAY_PORT),
        lambda text: Address.parse(text, GATEWAY_PORT),
    )
    gateway_tls: str = _setting("", _tls_mode)
    gateway_key_file: str = _setting("", _path, is_path=True)
    gateway_transfers: int = _setting(128, _whole(1, 4096))

    def daemon_addresses(self) -> tuple[Address, ...]:
        return self.filesystem or self.home.daemon_addresses()

    def for_local_nodes(self) -> dict[str, str]:
        """The keys that the daemon passes on to the DataNodes that it starts."""
        names = ("node_timeout", "scrub_rate", "scrub_days", "advertise", "tls_ca", "tls_cert", "tls_key")
        return {
            name.upper(): format(value, "f" if isinstance(value, float) else "")
            for name in names
            if (value := getattr(self, name)) != ""
        }


_FIELDS = {item.name.upper(): item for item in fields(Settings)}
_YAMA_KEYS = {"NOMBRE_NODO": "NAME", "RUTA_DATABIN": "DATA", "PUERTO_WORKER": "WORKER_PORT"}
# YAMA gives an address as two keys. Each pair has a key of ours, and a port for when only the host is set.
_YAMA_ADDRESSES = {
    "FILESYSTEM": ("IP_FILESYSTEM", "PUERTO_FILESYSTEM", DEFAULT_PORT),
    "LISTEN": ("IP_NODO", "PUERTO_DATANODE", 0),
}
KEYS = (*_FIELDS, *_YAMA_KEYS, *(key for pair in _YAMA_ADDRESSES.values() for key in pair[:2]))

# A key's text, and the words that say where it came from.
_Layer = dict[str, tuple[str, str]]


def load_settings(
    flags: Mapping[str, str | None] | None = None,
    file: str | None = None,
    warn: Callable[[str], None] = lambda _text: None,
    *,
    home_file: bool = False,
) -> Settings:
    """Gather the settings. `flags` is keyed by field name, and None in it means not given.

    With `home_file`, the home folder's own file stands in when none is named.
    """
    environment = {
        key: (text, f"YAMAFS_{key}") for key in KEYS if (text := os.environ.get(f"YAMAFS_{key}", "").strip())
    }
    given = {name.upper(): (text, f"--{name}") for name, text in (flags or {}).items() if text is not None}
    values: dict[str, Any] = dict([*_convert(environment, ""), *_convert(given, "")])
    home = values.get("home") or Home(default_home())
    file = file or os.environ.get("YAMAFS_CONFIG")
    if not file and home_file and os.path.exists(home.settings):
        file = home.settings
    filed = (
        _convert(parse_file(_read(file), file, warn), os.path.dirname(os.path.abspath(file))) if file else ()
    )
    return Settings(**{"home": home, **dict(filed), **values})


def _convert(layer: _Layer, folder: str) -> Iterator[tuple[str, Any]]:
    for key, (host_key, port_key, default_port) in _YAMA_ADDRESSES.items():
        if host_key in layer or port_key in layer:
            host = (
                _parse(lambda text: Address.parse(text).host, *layer[host_key]) if host_key in layer else ""
            )
            port = _parse(_whole(0, 65535), *layer[port_key]) if port_key in layer else default_port
            yield (
                key.lower(),
                Address(host, port) if key == "LISTEN" else (Address(host or "127.0.0.1", port),),
            )
    for key, (text, origin) in layer.items():
        if item := _FIELDS.get(_YAMA_KEYS.get(key, key)):
            if not text:
                raise Invalid(f"{origin}: the value is empty")
            if item.metadata["is_path"] and not text.startswith("~"):
                text = os.path.join(folder, text)
            yield item.name, _parse(item.metadata["parse"], text, origin)


def _parse(parse: Callable[[str], _T], text: str, origin: str) -> _T:
    try:
        return parse(text)
    except Invalid as error:
        raise Invalid(f"{origin}: {error}") from None


def _read(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(FILE_BYTES_MAX + 1)
    except OSError as error:
        raise from_os(error, f"cannot read the settings file {path}") from None


def _decode(data: bytes, path: str) -> str:
    if len(data) > FILE_BYTES_MAX:
        raise Invalid(f"{path} is over {FILE_BYTES_MAX // KIB} KiB, so it is no settings file")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        # Bytes of a legacy code page do no harm in a comment; in a value they are refused.
        return data.decode("utf-8-sig", errors="surrogateescape")
    try:
        return data.decode(encoding)
    except UnicodeError:
        raise Invalid(f"{path} is not valid {encoding.upper()} text; save it as UTF-8") from None


_KEY = re.compile(r"(?:export\s+)?(\w+)", re.IGNORECASE)
_QUOTED = re.compile(r"""(?:"([^"]*)"|'([^']*)'|\u201c([^\u201d]*)\u201d)\s*(?:#.*)?""")


def parse_file(data: bytes, path: str, warn: Callable[[str], None]) -> _Layer:
    layer: _Layer = {}
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _decode(data, path)), 1):
        line = line.lstrip("\ufeff").strip().rstrip("\x1a")
        if not line or line.startswith("#"):
            continue
        where = f"{path}, line {number}"
        left, equals, value = (part.strip() for part in line.partition("="))
        if not equals or not (match := _KEY.fullmatch(left)):
            raise Invalid(f"{where}: expected KEY=VALUE")
        key = match[1].upper().removeprefix("YAMAFS_")
        if quoted := _QUOTED.fullmatch(value):
            value = quoted[1] or quoted[2] or quoted[3] or ""
        elif value.startswith(("'", '"')):
            raise Invalid(f"{where}: the quotes around the value of {key} do not match")
        else:
            value = re.split(r"(?:^|\s)#", value, maxsplit=1)[0].strip()
        if key not in KEYS:
            warn(f"{where}: unknown key {key} is ignored{_suggestion(key)}")
        elif re.search("[\udc80-\udcff]", value):
            raise Invalid(f"{where}: the value of {key} is not UTF-8; save the file as UTF-8")
        elif value:
            if key in layer:
                warn(f"{where}: {key} is set again, and this later value counts")
            layer[key] = (value, f"{where}, {key}")
    return layer


def _suggestion(key: str) -> str:
    from difflib import get_close_matches

    return "".join(f"; did you mean {match}?" for match in get_close_matches(key, KEYS, n=1))
