"""The server side of connections inside a selector loop: accepting, buffering and never waiting."""

import errno
import logging
import socket
import time
from collections.abc import Iterator

from protocol import frames
from protocol.address import Address
from protocol.connection import Connection
from protocol.errors import Error, Unreachable, reason
from protocol.frames import FrameDecoder
from protocol.limits import BODY_BYTES_MAX, GREETING_BYTES_MAX
from protocol.messages.session import Failure

log = logging.getLogger(__name__)

STRANGERS_MAX = 2048  # Connections that have not said who they are; the oldest makes way.
_ACCEPTS_PER_TURN = 64
_RECEIVE_BYTES = 1 << 18


class Channel:
    """One accepted socket. Until `trust` is called it holds at most one small frame."""

    def __init__(self, sock: socket.socket, peer: Address) -> None:
        self.socket = sock
        self.peer = peer
        self.opened_at = time.monotonic()
        self.trusted = False
        self.decoder = FrameDecoder(GREETING_BYTES_MAX, payload_max=0)
        self.unsent = bytearray()

    def trust(self) -> None:
        self.trusted = True
        self.decoder.body_max = BODY_BYTES_MAX

    def receive(self) -> None:
        """Move what has arrived into the decoder."""
        room = frames.HEADER_BYTES + GREETING_BYTES_MAX - self.decoder.buffered_bytes
        try:
            data = self.socket.recv(_RECEIVE_BYTES if self.trusted else max(room, 1))
        except BlockingIOError:
            return
        except OSError as error:
            raise Unreachable(reason(error)) from None
        if not data:
            raise Unreachable("the connection closed")
        self.decoder.feed(data)

    def send(self, data: bytes = b"") -> None:
        """Send what the socket takes now, and keep the rest in `unsent`."""
        self.unsent += data
        try:
            while self.unsent:
                del self.unsent[: self.socket.send(self.unsent)]
        except BlockingIOError:
            return
        except OSError as error:
            raise Unreachable(reason(error)) from None

    def close(self, error: Error | None = None) -> None:
        """Close, telling the peer why if it is still listening."""
        try:
            if error is not None and not isinstance(error, Unreachable):
                self.send(frames.encode(Failure.of(error)))
                self.socket.recv(_RECEIVE_BYTES)  # Unread input would turn the close into a reset.
        except OSError:
            pass
        self.socket.close()

    @property
    def wants_to_write(self) -> bool:
        return bool(self.unsent)

    def interrupt(self) -> None:
        self.blocking().interrupt()

    def blocking(self) -> Connection:
        """The same socket, for a thread to use while the loop leaves it alone."""
        return Connection(self.socket, str(self.peer))


def accept(listener: socket.socket) -> Iterator[Channel | None]:
    """The connections that are waiting. None means that a descriptor must be freed first."""
    for _ in range(_ACCEPTS_PER_TURN):
        try:
            sock, peer = listener.accept()
        except BlockingIOError:
            return
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                yield None
            continue
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        yield Channel(sock, Address(peer[0].removeprefix("::ffff:"), peer[1]))


def raise_descriptor_limit() -> int:
    """The usual soft limit of 1,024 descriptors is below our connection limits. Returns the new one."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = max(soft, 16_384 if hard == resource.RLIM_INFINITY else min(hard, 16_384))
    resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return wanted
