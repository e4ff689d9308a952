"""`HOST:PORT` addresses, and listening on them."""

import errno
import ipaddress
import socket
from contextlib import suppress
from typing import NamedTuple

from protocol.errors import InUse, Invalid, from_os
from protocol.limits import HOST_BYTES_MAX

DEFAULT_PORT = 5040
GATEWAY_PORT = 9870  # Where Hadoop's clients look for WebHDFS.
LIST_MAX = 16
_GET_ADDRESS = 0x8915  # SIOCGIFADDR


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int = DEFAULT_PORT) -> "Address":
        host, colon, port = text.strip().rpartition(":")
        if not colon or text.endswith("]"):
            host, port = text.strip(), str(default_port)
        bracketed = host.startswith("[") and host.endswith("]")
        host = host[1:-1] if bracketed else host
        if len(host.encode(errors="replace")) > HOST_BYTES_MAX:
            raise Invalid(f"'{host[:40]}...' is no host name: it is over {HOST_BYTES_MAX} bytes")
        plain = all(char.isalnum() or char in (".-_:%" if bracketed else ".-_") for char in host)
        if not (
            host and plain and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 65536
        ):
            raise Invalid(f"'{text}' is no address; write HOST:PORT, like 127.0.0.1:{DEFAULT_PORT}")
        return cls(host, int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    def dialable(self) -> "Address":
        """Where a program on the same machine reaches a listener on this address."""
        return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)


def parse_addresses(text: str) -> tuple[Address, ...]:
    """A comma-separated list, without its repeats."""
    parts = [part.strip() for part in text.split(",") if part.strip()] or [text]
    if len(parts) > LIST_MAX:
        raise Invalid(f"a list may have {LIST_MAX} addresses, and this one has {len(parts)}")
    return tuple(dict.fromkeys(map(Address.parse, parts)))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host == "localhost"


def outward_host() -> str:
    """This machine's likeliest address for others: that of its default route, or of any interface."""
    import fcntl

    names = [name for _, name in socket.if_nameindex()]
    with suppress(OSError), open("/proc/net/route", encoding="ascii", errors="replace") as routes:
        names = [fields[0] for fields in map(str.split, routes) if fields[1:2] == ["00000000"]] + names
    with socket.socket() as probe:
        for name in names:
            with suppress(OSError):
                host = socket.inet_ntoa(
                    fcntl.ioctl(probe, _GET_ADDRESS, name.encode().ljust(40, b"\0"))[20:24]
                )
                if not is_loopback(host):
                    return host
    return socket.gethostname()


def listen(address: Address) -> socket.socket:
    ipv6 = ":" in address.host
    listener = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(1024)
    except (OSError, TypeError, UnicodeError) as error:
        listener.close()
        if not isinstance(error, OSError):
            raise Invalid(f"cannot listen on {address}: that is no host name") from None
        if error.errno == errno.EADDRINUSE:
            raise InUse(f"{address} is already in use; choose another port with --listen HOST:PORT") from None
        raise from_os(error, f"cannot listen on {address}") from None
    listener.setblocking(False)
    return listener
