"""Serve clients and other nodes: strangers wait in one selector, and each admitted peer gets a thread."""

import logging
import selectors
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from datanode.node import Node
from datanode.seats import Seat, Seats
from protocol import tls
from protocol.channel import Channel, Lobby
from protocol.errors import Denied, Error, ProtocolError, Unreachable
from protocol.frames import Buffer, Frame, Message
from protocol.limits import NODE_BODY_BYTES_MAX
from protocol.messages.session import Done, Failure, Hello, Ping
from protocol.messages.slots import ConfirmSlots, DoubtSlots, Outcomes, ReadSlots, WriteSlots
from protocol.pool import NodePool
from protocol.tallies import error_code
from protocol.text import counted

log = logging.getLogger(__name__)

SWEEP_EVERY_S = 0.5


class BlockService:
    def __init__(self, node: Node, listener: socket.socket, peers: NodePool, policy: tls.Policy) -> None:
        self._node = node
        self._listener = listener
        self._peers = peers
        self._policy = policy
        self._selector = selectors.DefaultSelector()
        self._lobby = Lobby(listener, policy, self._turn_away)
        self._seats = Seats()

    def run(self) -> None:
        self._selector.register(self._listener, selectors.EVENT_READ)
        swept_s = 0.0
        while True:
            for key, _ in self._selector.select(SWEEP_EVERY_S):
                if key.data is None:
                    for channel in self._lobby.accept():
                        self._selector.register(channel.fd, selectors.EVENT_READ, channel)
                elif key.data in self._lobby:
                    self._greet(key.data)
            self._lobby.expire()
            if time.monotonic() - swept_s >= SWEEP_EVERY_S:
                swept_s = time.monotonic()
                self._seats.close_outdated(self._node.key)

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
            key = self._node.key
            user_id = self._node.check_ticket(frame.message.credential)
        except Error as error:
            if not isinstance(error, Unreachable):
                log.info("refused %s: %s", channel.peer, error)
            self._turn_away(channel, type(error)(f"{self._node.name}: {error}", self._node.name))
            return
        self._leave_lobby(channel)
        seat = Seat(channel.blocking(), user_id, key)
        self._seats.take(seat)
        threading.Thread(target=self._serve, args=(seat, frame.request_id), daemon=True).start()

    def _serve(self, seat: Seat, hello_id: int) -> None:
        connection = seat.connection
        connection.body_max = NODE_BODY_BYTES_MAX
        try:
            connection.send(Done(), hello_id)
            while True:
                frame = connection.receive()
                seat.working, began_s = True, time.monotonic()
                try:
                    answer, payload = self._handle(seat, frame)
                except Error as error:
                    log.warning("%s from %s failed: %s", type(frame.message).__name__, connection.peer, error)
                    answer, payload = Failure.of(error), ()
                seat.working, seat.used_s = False, time.monotonic()
                connection.send(answer, frame.request_id, payload)
                if meter := self._node.meters.get(type(frame.message).__name__):
                    code = (
                        max(answer.codes, default=0) if isinstance(answer, Outcomes) else error_code(answer)
                    )
                    meter.count(seat.used_s - began_s, code)
        except Unreachable:
            pass
        except Error as error:
            log.warning("dropped %s", error)
            with suppress(Error):
                connection.send(Failure.of(error))
        finally:
            self._seats.leave(seat)
            connection.close()

    def _handle(self, seat: Seat, frame: Frame) -> tuple[Message, Sequence[Buffer]]:
        key = self._node.key
        match request := frame.message:
            case ReadSlots():
                outcomes, pieces = self._node.read(request)
                if refused := outcomes.codes.count(Denied.code):
                    log.warning(
                        "refused %s from %s: %s",
                        counted(refused, "read"),
                        seat.connection.peer,
                        outcomes.text,
                    )
                elif pieces:
                    seat.key = key
                return outcomes, pieces
            case WriteSlots():
                self._write(request, frame.payload)
                seat.key = key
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
            request.blocks,
            request.slots[count:],
            request.grants[count:],
            request.forward[1:],
            request.confirm,
        )
        # The connection is this thread's alone, so chains that cross cannot block each other.
        with self._peers.borrow(request.forward[0]) as connection:
            connection.ask(onward, [payload])
            self._node.write(request, pieces)
            connection.answer(onward)
