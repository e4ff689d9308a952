"""A blocking connection that carries frames, and on which no wait is endless."""

import select
import socket
import time
from collections.abc import Callable, Sequence
from typing import Self

from protocol import frames
from protocol.address import Address
from protocol.errors import Error, ProtocolError, Unreachable, reason
from protocol.frames import Answer, Buffer, Frame, Message, Request
from protocol.messages.session import Failure, Hello

CONNECT_TIMEOUT_S = 3.0
SILENCE_MAX_S = 120.0
PROBE_AFTER_S = 1.5
_JOIN_BYTES_MAX = 1 << 16  # Below this, copying a payload is cheaper than a second send.


class Connection:
    """One thread may send while another receives.

    A slow peer is not a dead one: after each `PROBE_AFTER_S` of silence `probe` is asked whether
    the peer still lives, and the wait goes on, up to `silence_max_s`, while it says yes.
    """

    def __init__(self, sock: socket.socket, peer: str, node: str = "") -> None:
        self.socket = sock
        self.peer = peer
        self.node = node
        self.silence_max_s = SILENCE_MAX_S
        self.probe: Callable[[], bool] = lambda: True
        self.is_broken = False
        self._next_id = 0
        self._unanswered = 0
        sock.settimeout(PROBE_AFTER_S)

    @classmethod
    def open(cls, address: Address, peer: str, node: str = "") -> Self:
        try:
            sock = socket.create_connection(address.dialable(), CONNECT_TIMEOUT_S)
        except OSError as error:
            raise Unreachable(f"cannot reach {peer} at {address}: {reason(error)}", node) from None
        except UnicodeError:
            raise Unreachable(f"cannot reach {peer} at {address}: that is no host name", node) from None
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return cls(sock, f"{peer} at {address}", node)

    def greet(self, credential: str, timeout_s: float) -> None:
        """Say hello, and close the connection if the peer refuses."""
        self.silence_max_s = timeout_s
        try:
            self.call(Hello(credential))
        except BaseException:
            self.close()
            raise
        self.silence_max_s = SILENCE_MAX_S

    def call(self, request: Request[Answer]) -> Answer:
        self.ask(request)
        return self.answer(request)[0]

    def ask(self, request: Request[Answer], payload: Sequence[Buffer] = ()) -> None:
        """Send a request without waiting. Collect the answers in the same order."""
        self._next_id = self._next_id % 0xFFFFFFFF + 1
        self._unanswered += 1
        self.send(request, self._next_id, payload)

    def answer(self, request: Request[Answer]) -> tuple[Answer, Buffer]:
        frame = self.receive()
        self._unanswered -= 1
        self.is_broken |= not frame.request_id
        if isinstance(frame.message, Failure):
            raise frame.message.error()
        if not isinstance(frame.message, request.answer_type()):
            self.is_broken = True
            kinds = f"{type(request).__name__} with {type(frame.message).__name__}"
            raise ProtocolError(f"{self.peer} answered {kinds}", self.node)
        return frame.message, frame.payload

    def send(self, message: Message, request_id: int = 0, payload: Sequence[Buffer] = ()) -> None:
        size = sum(map(len, payload))
        head = frames.encode(message, request_id, size)
        joined = len(payload) > 1 or size < _JOIN_BYTES_MAX
        for part in [b"".join([head, *payload])] if joined else [head, *payload]:
            view = memoryview(part)
            while view:
                view = view[self._patiently(self.socket.send, view) :]

    def receive(self) -> Frame:
        try:
            header = frames.decode_header(self._read(frames.HEADER_BYTES))
            data = memoryview(self._read(header.body_bytes + header.payload_bytes))
            message = frames.decode_body(header, data[: header.body_bytes])
        except Error as error:
            self.is_broken = True
            if isinstance(error, Unreachable):
                raise
            raise type(error)(f"{self.peer}: {error}", self.node) from None
        return Frame(header.request_id, message, data[header.body_bytes :])

    def _read(self, size: int) -> bytearray:
        data = bytearray(size)
        view = memoryview(data)
        while view:
            received = self._patiently(self.socket.recv_into, view)
            if not received:
                raise Unreachable(f"{self.peer} closed the connection", self.node)
            view = view[received:]
        return data

    def _patiently(self, operation: Callable[[memoryview], int], view: memoryview) -> int:
        started = time.monotonic()
        while True:
            try:
                return operation(view)
            except OSError as error:
                # Only Python's own timeout has no error number; the kernel's means a dead connection.
                if not isinstance(error, TimeoutError) or error.errno:
                    self.is_broken = True
                    raise Unreachable(f"lost {self.peer}: {reason(error)}", self.node) from None
            if time.monotonic() - started >= self.silence_max_s or not self.probe():
                self.is_broken = True
                raise Unreachable(f"{self.peer} does not answer", self.node)

    @property
    def is_idle(self) -> bool:
        """Whether it is open with nothing under way, and so fit to be used again."""
        if self.is_broken or self._unanswered or self.socket.fileno() < 0:
            return False
        poller = select.poll()
        poller.register(self.socket, select.POLLIN)
        return not poller.poll(0)

    def interrupt(self) -> None:
        """Wake any thread that is waiting on the connection, with an error."""
        try:
            socket.socket.shutdown(self.socket, socket.SHUT_RDWR)
        except OSError:
            return

    def close(self) -> None:
        self.socket.close()
