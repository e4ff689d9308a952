"""Serve clients and other nodes: strangers wait in one selector, and each admitted peer gets a thread."""

import logging
import selectors
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from datanode.node import Node
from protocol.channel import STRANGERS_MAX, Channel, accept
from protocol.connection import Connection
from protocol.errors import Denied, Error, LimitExceeded, ProtocolError, Unreachable
from protocol.frames import Buffer, Frame, Message
from protocol.limits import GREETING_TIMEOUT_S
from protocol.messages.session import Done, Failure, Hello, Ping
from protocol.messages.slots import ConfirmSlots, DoubtSlots, ReadSlots, WriteSlots
from protocol.pool import NodePool

log = logging.getLogger(__name__)

CONNECTIONS_MAX = 1024


class BlockService:
    def __init__(self, node: Node, listener: socket.socket, peers: NodePool) -> None:
        self._node = node
        self._listener = listener
        self._peers = peers
        self._selector = selectors.DefaultSelector()
        self._strangers: dict[Channel, None] = {}  # Oldest first.
        self._seats = threading.Semaphore(CONNECTIONS_MAX)

    def run(self) -> None:
        self._selector.register(self._listener, selectors.EVENT_READ)
        while True:
            for key, _ in self._selector.select(1.0):
                if key.data is None:
                    self._accept()
                elif key.data in self._strangers:
                    self._greet(key.data)
            deadline = time.monotonic() - GREETING_TIMEOUT_S
            while self._strangers and (oldest := next(iter(self._strangers))).opened_at < deadline:
                self._turn_away(oldest, Denied("no ticket was shown in time"))

    def _accept(self) -> None:
        for channel in accept(self._listener):
            if self._strangers and (channel is None or len(self._strangers) >= STRANGERS_MAX):
                self._turn_away(next(iter(self._strangers)), None)
            if channel is not None:
                self._strangers[channel] = None
                self._selector.register(channel.socket, selectors.EVENT_READ, channel)

    def _turn_away(self, channel: Channel, error: Error | None) -> None:
        del self._strangers[channel]
        self._selector.unregister(channel.socket)
        channel.close(error)

    def _greet(self, channel: Channel) -> None:
        try:
            channel.receive()
            if not (frame := channel.decoder.next()):
                return
            if not isinstance(frame.message, Hello):
                raise Denied("the first message must be Hello, with a ticket from the daemon")
            if channel.decoder.buffered_bytes:
                raise ProtocolError("wait for the answer to Hello before sending more")
            self._node.check_ticket(frame.message.credential)
            if not self._seats.acquire(blocking=False):
                raise LimitExceeded(f"it already has {CONNECTIONS_MAX} connections")
        except Error as error:
            if not isinstance(error, Unreachable):
                log.info("refused %s: %s", channel.peer, error)
            self._turn_away(channel, type(error)(f"{self._node.name}: {error}", self._node.name))
            return
        del self._strangers[channel]
        self._selector.unregister(channel.socket)
        threading.Thread(target=self._serve, args=(channel.blocking(), frame.request_id), daemon=True).start()

    def _serve(self, connection: Connection, hello_id: int) -> None:
        try:
            connection.send(Done(), hello_id)
            while True:
                frame = connection.receive()
                try:
                    answer, payload = self._handle(frame)
                except Error as error:
                    log.warning("%s from %s failed: %s", type(frame.message).__name__, connection.peer, error)
                    answer, payload = Failure.of(error), ()
                connection.send(answer, frame.request_id, payload)
        except Unreachable:
            pass
        except Error as error:
            log.warning("dropped %s", error)
            with suppress(Error):
                connection.send(Failure.of(error))
        finally:
            connection.close()
            self._seats.release()

    def _handle(self, frame: Frame) -> tuple[Message, Sequence[Buffer]]:
        match request := frame.message:
            case ReadSlots():
                return self._node.read(request)
            case WriteSlots():
                self._write(request, frame.payload)
            case ConfirmSlots():
                self._node.confirm(request)
            case DoubtSlots():
                self._node.doubt(request)
            case Ping():
                pass
            case _:
                raise Denied(f"{self._node.name} is a DataNode, and takes no {type(request).__name__} here")
        return Done(), ()

    def _write(self, request: WriteSlots, payload: Buffer) -> None:
        pieces = self._node.check_write(request, payload)
        if not request.forward:
            self._node.write(request, pieces)
            return
        count = len(request.blocks)
        onward = WriteSlots(
            request.blocks, request.slots[count:], request.grants[count:], request.forward[1:]
        )
        # The connection is this thread's alone, so chains that cross cannot block each other.
        with self._peers.borrow(request.forward[0]) as connection:
            connection.ask(onward, [payload])
            self._node.write(request, pieces)
            connection.answer(onward)
