"""A blocking connection that carries frames, and on which no wait is endless."""

import os
import select
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Self, TypeVar

from protocol import frames
from protocol.address import Address
from protocol.errors import Denied, Error, ProtocolError, Unreachable, reason
from protocol.frames import Answer, Buffer, Frame, Message, Request
from protocol.limits import BODY_BYTES_MAX
from protocol.messages.session import Failure, Hello

_In = TypeVar("_In")
_Out = TypeVar("_Out")

CONNECT_TIMEOUT_S = 3.0
SILENCE_MAX_S = 120.0
PROBE_AFTER_S = 1.5
QUICK_S = 0.0005
WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_TLS_WAITS: dict[type, int] = {ssl.SSLWantReadError: select.POLLIN, ssl.SSLWantWriteError: select.POLLOUT}
_READ_AHEAD_BYTES = 1 << 14  # So that a small frame takes one call.
_JOIN_BYTES_MAX = 1 << 16  # Below this, copying a payload is cheaper than a second send.


def _parts(message: Message, request_id: int, payload: Sequence[Buffer]) -> list[Buffer]:
    size = sum(map(len, payload))
    head = frames.encode(message, request_id, size)
    return [b"".join([head, *payload])] if len(payload) > 1 or size < _JOIN_BYTES_MAX else [head, *payload]


class Connection:
    """One thread may send while another receives.

    A slow peer is not a dead one: after each `PROBE_AFTER_S` of silence `probe` is asked whether
    the peer still lives, and the wait goes on, up to `silence_max_s`, while it says yes.
    """

    def __init__(self, sock: socket.socket, peer: str, node: str = "") -> None:
        self.socket = sock
        self.peer = peer
        self.node = node
        self.address: Address | None = None  # As it was dialled.
        self.caller = 0  # With a request's id, this identifies the request to any daemon.
        self.silence_max_s = SILENCE_MAX_S
        self.probe: Callable[[], bool] = lambda: True
        self.body_max = BODY_BYTES_MAX
        self.is_broken = False
        self._ahead = b""  # Received, and not yet taken.
        self._next_id = 0
        self._unanswered = 0
        self._was_quick = False
        self._tls_lock = threading.Lock()  # OpenSSL cannot read and write one connection at once.
        sock.setblocking(False)

    @classmethod
    def open(cls, address: Address, peer: str, node: str = "") -> Self:
        try:
            sock = socket.create_connection(address.dialable(), CONNECT_TIMEOUT_S)
        except OSError as error:
            raise Unreachable(f"cannot reach {peer} at {address}: {reason(error)}", node) from None
        except UnicodeError:
            raise Unreachable(f"cannot reach {peer} at {address}: that is no host name", node) from None
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection = cls(sock, f"{peer} at {address}", node)
        connection.address = address
        return connection

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    @property
    def peer_host(self) -> str:
        try:
            return str(self.socket.getpeername()[0])
        except OSError as error:
            raise Unreachable(f"lost {self.peer}: {reason(error)}", self.node) from None

    @property
    def is_encrypted(self) -> bool:
        return isinstance(self.socket, ssl.SSLSocket)

    def start_tls(self, context: ssl.SSLContext, peer_name: str, timeout_s: float) -> None:
        self.socket.settimeout(timeout_s)
        try:
            self.socket = context.wrap_socket(self.socket, server_hostname=peer_name)
        except ssl.SSLCertVerificationError as error:
            raise Denied(
                f"the certificate of {self.peer} is refused: {error.verify_message}", self.node
            ) from None
        except OSError as error:
            raise Unreachable(f"cannot start TLS with {self.peer}: {reason(error)}", self.node) from None
        self.socket.setblocking(False)

    def greet(self, credential: str, timeout_s: float) -> None:
        self.silence_max_s = timeout_s
        self.call(Hello(credential, self.caller))
        self.silence_max_s = SILENCE_MAX_S

    def call(self, request: Request[Answer]) -> Answer:
        self.ask(request)
        asked_s = time.monotonic()
        if self._was_quick:
            self._stay_awake(asked_s + QUICK_S)
        try:
            return self.answer(request)[0]
        finally:
            self._was_quick = time.monotonic() - asked_s < QUICK_S

    def _stay_awake(self, until_s: float) -> None:
        """For an answer that is about to come: going to sleep and being woken would take as long again."""
        while not self._poll(select.POLLIN, 0) and time.monotonic() < until_s:
            os.sched_yield()

    def ask(self, request: Request[Answer], payload: Sequence[Buffer] = ()) -> None:
        """Send a request without waiting. Collect the answers in the same order."""
        if self.is_broken:  # A late answer to an earlier request would be taken for this one's.
            raise Unreachable(f"lost {self.peer}", self.node)
        parts = _parts(request, self._next_id % 0xFFFFFFFF + 1, payload)
        self._next_id = self._next_id % 0xFFFFFFFF + 1
        self._unanswered += 1
        self._write(parts)

    def answer(self, request: Request[Answer]) -> tuple[Answer, Buffer]:
        frame = self.receive()
        self._unanswered -= 1
        in_turn = frame.request_id == (self._next_id - self._unanswered - 1) % 0xFFFFFFFF + 1
        self.is_broken |= not in_turn
        if isinstance(frame.message, Failure) and (in_turn or not frame.request_id):
            raise frame.message.error()
        if not in_turn or not isinstance(frame.message, request.answer_type()):
            self.is_broken = True
            kinds = f"{type(request).__name__} with {type(frame.message).__name__}"
            raise ProtocolError(f"{self.peer} answered {kinds}", self.node)
        return frame.message, frame.payload

    def send(self, message: Message, request_id: int = 0, payload: Sequence[Buffer] = ()) -> None:
        self._write(_parts(message, request_id, payload))

    def _write(self, parts: list[Buffer]) -> None:
        for part in parts:
            while (sent := self._patiently(self.socket.send, part, select.POLLOUT)) < len(part):
                part = memoryview(part)[sent:]

    def receive(self) -> Frame:
        try:
            while len(self._ahead) < frames.HEADER_BYTES:
                self._ahead += self._some(self.socket.recv, _READ_AHEAD_BYTES)
            header = frames.decode_header(self._ahead, self.body_max)
            data = self._read(header.body_bytes + header.payload_bytes)
            message = frames.decode_body(header, data[: header.body_bytes])
        except Error as error:
            self.is_broken = True
            if isinstance(error, Unreachable):
                raise
            raise type(error)(f"{self.peer}: {error}", self.node) from None
        return Frame(header.request_id, message, data[header.body_bytes :])

    def _read(self, size: int) -> memoryview:
        """What follows the header that `_ahead` starts with."""
        end = frames.HEADER_BYTES + size
        start, self._ahead = memoryview(self._ahead)[frames.HEADER_BYTES : end], self._ahead[end:]
        if (filled := len(start)) == size:
            return start
        data = memoryview(bytearray(size))
        data[:filled] = start
        while filled < size:
            filled += self._some(self.socket.recv_into, data[filled:])
        return data

    def _some(self, receive: Callable[[_In], _Out], argument: _In) -> _Out:
        if received := self._patiently(receive, argument, select.POLLIN):
            return received
        raise Unreachable(f"{self.peer} closed the connection", self.node)

    def _patiently(self, operation: Callable[[_In], _Out], argument: _In, event: int) -> _Out:
        deadline = 0.0
        while True:
            try:
                if type(self.socket) is socket.socket:
                    return operation(argument)
                with self._tls_lock:
                    return operation(argument)
            except WOULD_BLOCK as block:
                awaited = _TLS_WAITS.get(type(block), event)
            except OSError as error:
                self.is_broken = True
                raise Unreachable(f"lost {self.peer}: {reason(error)}", self.node) from None
            deadline = deadline or time.monotonic() + self.silence_max_s
            if not self._poll(awaited, PROBE_AFTER_S) and (time.monotonic() >= deadline or not self.probe()):
                self.is_broken = True
                raise Unreachable(f"{self.peer} does not answer", self.node)

    def _poll(self, event: int, timeout_s: float) -> bool:
        """True also when the socket is closed, which the next use of it reports."""
        if (fd := self.socket.fileno()) < 0:
            return True
        poller = select.poll()
        poller.register(fd, event)
        return bool(poller.poll(timeout_s * 1000))

    @property
    def last_request_id(self) -> int:
        return self._next_id

    @property
    def is_settled(self) -> bool:
        """Whether nothing has failed and nothing is under way."""
        return not (self.is_broken or self._unanswered or self._ahead)

    @property
    def is_idle(self) -> bool:
        """Whether it is also still open at the far end, and so fit to be used again."""
        return self.is_settled and not self._poll(select.POLLIN, 0)

    def interrupt(self) -> None:
        """Wake any thread that is waiting on the connection, with an error."""
        with suppress(OSError):
            # The TLS socket's own method would drop back to plain text.
            socket.socket.shutdown(self.socket, socket.SHUT_RDWR)

    def close(self) -> None:
        self.socket.close()
