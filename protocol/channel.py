"""The server side of connections inside a selector loop: accepting, TLS, buffering, and never waiting."""

import errno
import socket
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from protocol import frames, tls
from protocol.address import Address
from protocol.connection import WOULD_BLOCK, Connection
from protocol.errors import Denied, Error, ProtocolError, Unreachable, reason
from protocol.frames import FrameDecoder
from protocol.limits import BODY_BYTES_MAX, GREETING_BYTES_MAX, GREETING_TIMEOUT_S
from protocol.messages.session import Failure

STRANGERS_MAX = 2048
TLS_STRANGERS_MAX = 128  # OpenSSL holds tens of KiB for each.
_ACCEPTS_PER_TURN = 64
_RECEIVE_BYTES = 1 << 16  # Each call allocates this much, and glibc would map anything larger afresh.
_TLS_HANDSHAKE = 0x16
_TLS_HEADER_BYTES = 5


class Channel:
    """One accepted socket, plain or TLS as its first byte shows. Until `trust`, it holds one small frame."""

    def __init__(self, sock: socket.socket, peer: Address, policy: tls.Policy) -> None:
        self.socket = sock
        self.fd = sock.fileno()  # Starting TLS replaces the socket object, and keeps this.
        self.peer = peer
        self.opened_at = time.monotonic()
        self.trusted = False
        self.encrypted = False
        self.decoder = FrameDecoder(GREETING_BYTES_MAX, payload_max=0)
        self.unsent = bytearray()
        self._policy = policy
        self._recognized = False
        self._awaited_bytes = 1
        self._handshaking = False

    def trust(self) -> None:
        self.trusted = True
        self.decoder.body_max = BODY_BYTES_MAX

    def certified_names(self) -> list[str] | None:
        """The names in the peer's verified certificate, or None if it showed none."""
        if not isinstance(self.socket, ssl.SSLSocket) or not (certificate := self.socket.getpeercert()):
            return None
        return [str(entry[1]) for entry in certificate.get("subjectAltName", ())]

    def receive(self) -> None:
        """Move what has arrived into the decoder."""
        try:
            if not self._recognized and not self._recognize():
                return
            if self._handshaking and isinstance(self.socket, ssl.SSLSocket):
                self.socket.do_handshake()
                self._handshaking = False
            room = frames.HEADER_BYTES + GREETING_BYTES_MAX - self.decoder.buffered_bytes
            data = self.socket.recv(_RECEIVE_BYTES if self.trusted else max(room, 1))
            # The selector cannot see the rest of a record that TLS has already taken from the socket.
            if isinstance(self.socket, ssl.SSLSocket) and (pending := self.socket.pending()):
                data += self.socket.recv(pending)
        except WOULD_BLOCK:
            return
        except OSError as error:
            raise (error if isinstance(error, Error) else Unreachable(reason(error))) from None
        if not data:
            raise Unreachable("the connection closed")
        self.decoder.feed(data)

    def _recognize(self) -> bool:
        """TLS starts only once its first record is whole; until then the kernel holds it, and we nothing."""
        start = self.socket.recv(GREETING_BYTES_MAX, socket.MSG_PEEK)
        if len(start) < self._awaited_bytes:
            raise Unreachable("the connection closed")
        if start[0] == _TLS_HANDSHAKE:
            whole = _TLS_HEADER_BYTES + (int.from_bytes(start[3:5]) if len(start) >= _TLS_HEADER_BYTES else 0)
            if whole > GREETING_BYTES_MAX:
                raise ProtocolError(f"the first TLS record is over {GREETING_BYTES_MAX} bytes")
            self._awaited_bytes = whole if len(start) < whole else 1
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, self._awaited_bytes)
            if len(start) < whole:
                return False
            if (context := self._policy.context) is None:
                raise Denied("the peer wants TLS, which is not set up here")
            self.socket = context.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
            self.encrypted = self._handshaking = True
        self._recognized = True
        return True

    def send(self, data: bytes = b"") -> None:
        """Send what the socket takes now, and keep the rest in `unsent`."""
        self.unsent += data
        try:
            while self.unsent:
                del self.unsent[: self.socket.send(self.unsent)]
        except WOULD_BLOCK:
            return
        except OSError as error:
            raise Unreachable(reason(error)) from None

    def close(self, error: Error | None = None) -> None:
        """Close, telling the peer why if it is still listening."""
        if error is not None and not isinstance(error, Unreachable) and not self._handshaking:
            with suppress(OSError):
                self.send(frames.encode(Failure.of(error)))
                self.socket.recv(_RECEIVE_BYTES)  # Unread input would turn the close into a reset.
        self.socket.close()

    def blocking(self) -> Connection:
        """The same socket, for a thread to use while the loop leaves it alone."""
        return Connection(self.socket, str(self.peer))


class Lobby:
    """Accepts connections, and keeps those that have not said who they are few and short-lived.

    When it is full the oldest makes way, so a crowd of idlers cannot keep a newcomer out.
    `turn_away` must end by calling `leave`.
    """

    def __init__(
        self, listener: socket.socket, policy: tls.Policy, turn_away: Callable[[Channel, Error | None], None]
    ) -> None:
        self._listener = listener
        self._policy = policy
        self._turn_away = turn_away
        self._strangers: dict[Channel, None] = {}
        self._encrypted: dict[Channel, None] = {}

    def __contains__(self, channel: Channel) -> bool:
        return channel in self._strangers

    def accept(self) -> Iterator[Channel]:
        for _ in range(_ACCEPTS_PER_TURN):
            try:
                sock, peer = self._listener.accept()
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE) and self._strangers:
                    self._turn_away(next(iter(self._strangers)), None)
                continue
            if len(self._strangers) >= STRANGERS_MAX:
                self._turn_away(next(iter(self._strangers)), None)
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            channel = Channel(sock, Address(peer[0].removeprefix("::ffff:"), peer[1]), self._policy)
            self._strangers[channel] = None
            yield channel

    def receive(self, channel: Channel) -> None:
        channel.receive()
        if channel.encrypted and channel in self._strangers:
            self._encrypted[channel] = None
            if len(self._encrypted) > TLS_STRANGERS_MAX:
                self._turn_away(next(iter(self._encrypted)), None)

    def leave(self, channel: Channel) -> None:
        self._strangers.pop(channel, None)
        self._encrypted.pop(channel, None)

    def expire(self) -> None:
        deadline = time.monotonic() - GREETING_TIMEOUT_S
        while self._strangers and (oldest := next(iter(self._strangers))).opened_at < deadline:
            self._turn_away(oldest, Denied(f"no credential was shown within {GREETING_TIMEOUT_S:g} s"))


def raise_descriptor_limit() -> None:
    """The usual soft limit of 1,024 descriptors is below our connection limits."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = max(soft, 16_384 if hard == resource.RLIM_INFINITY else min(hard, 16_384))
    resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
