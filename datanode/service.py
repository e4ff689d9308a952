"""Serve clients and other nodes: strangers wait in one selector, and each admitted peer gets a thread."""

import logging
import selectors
import socket
import threading
from collections.abc import Sequence
from contextlib import suppress

from datanode.node import Node
from protocol import tls
from protocol.channel import Channel, Lobby
from protocol.connection import Connection
from protocol.errors import Denied, Error, LimitExceeded, ProtocolError, Unreachable
from protocol.frames import Buffer, Frame, Message
from protocol.messages.session import Done, Failure, Hello, Ping
from protocol.messages.slots import ConfirmSlots, DoubtSlots, ReadSlots, WriteSlots
from protocol.pool import NodePool

log = logging.getLogger(__name__)

CONNECTIONS_MAX = 1024


class BlockService:
    def __init__(self, node: Node, listener: socket.socket, peers: NodePool, policy: tls.Policy) -> None:
        self._node = node
        self._listener = listener
        self._peers = peers
        self._policy = policy
        self._selector = selectors.DefaultSelector()
        self._lobby = Lobby(listener, policy, self._turn_away)
        self._seats = threading.Semaphore(CONNECTIONS_MAX)

    def run(self) -> None:
        self._selector.register(self._listener, selectors.EVENT_READ)
        while True:
            for key, _ in self._selector.select(1.0):
                if key.data is None:
                    for channel in self._lobby.accept():
                        self._selector.register(channel.fd, selectors.EVENT_READ, channel)
                elif key.data in self._lobby:
                    self._greet(key.data)
            self._lobby.expire()

    def _leave_lobby(self, channel: Channel) -> None:
        self._lobby.leave(channel)
        self._selector.unregister(channel.fd)

    def _turn_away(self, channel: Channel, error: Error | None) -> None:
        self._leave_lobby(channel)
        channel.close(error)

    def _greet(self, channel: Channel) -> None:
        try:
            self._lobby.receive(channel)
            if not (frame := channel.decoder.next()):
                return
            if not isinstance(frame.message, Hello):
                raise Denied("the first message must be Hello, with a ticket from the daemon")
            if channel.decoder.buffered_bytes:
                raise ProtocolError("wait for the answer to Hello before sending more")
            self._policy.check(channel.encrypted, channel.peer.host)
            self._node.check_ticket(frame.message.credential)
            if not self._seats.acquire(blocking=False):
                raise LimitExceeded(f"it already has {CONNECTIONS_MAX} connections")
        except Error as error:
            if not isinstance(error, Unreachable):
                log.info("refused %s: %s", channel.peer, error)
            self._turn_away(channel, type(error)(f"{self._node.name}: {error}", self._node.name))
            return
        self._leave_lobby(channel)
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
