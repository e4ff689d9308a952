"""The selector loop: it carries frames between the sockets and the core, and waits for nothing else."""

import logging
import selectors
import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress

from protocol import frames
from protocol.channel import Channel, Lobby
from protocol.connection import Connection
from protocol.errors import Busy, Error, LimitExceeded, Unreachable
from protocol.frames import Frame
from protocol.limits import MIB
from protocol.messages.session import Failure
from protocol.tallies import error_code
from yamafs.daemon.backlog import FRAME_TIMEOUT_S, Backlog
from yamafs.daemon.core import RELAYED, Core
from yamafs.daemon.ledger import Time
from yamafs.daemon.persistence import Persistence
from yamafs.daemon.sessions import NOBODY, Delivery, Session

log = logging.getLogger(__name__)

TICK_S = 0.05
FRAMES_PER_TURN = 16
READING_S_PER_TURN = 0.05
UNSENT_PAUSE_BYTES = MIB  # A client that does not read its answers is not read from either.
UNSENT_MAX_BYTES = 64 * MIB
RELAYS_MAX = 6
RELAYS_PER_USER_MAX = 4

# Serves one StoreFile or ReadFile on a lent connection, as the holder of a credential.
Relay = Callable[[Connection, Frame, str], None]


def now() -> Time:
    return Time(time.monotonic(), time.time_ns())


class Waker:
    """Lets other threads end the selector's wait."""

    def __init__(self) -> None:
        self.reader, self._writer = socket.socketpair()
        self.reader.setblocking(False)
        self._writer.setblocking(False)

    def wake(self) -> None:
        with suppress(OSError):
            self._writer.send(b"\0")

    def close(self) -> None:
        self.reader.close()
        self._writer.close()


class _Peer:
    def __init__(self, channel: Channel, session: Session) -> None:
        self.channel = channel
        self.session = session
        self.events = 0
        self.lent = False


class Loop:
    def __init__(
        self, core: Core, persistence: Persistence, listener: socket.socket, waker: Waker, relay: Relay
    ) -> None:
        self._core = core
        self._persistence = persistence
        self._listener = listener
        self._waker = waker
        self._relay = relay
        self._selector = selectors.DefaultSelector()
        self._peers: dict[Session, _Peer] = {}
        self._by_channel: dict[Channel, _Peer] = {}
        self._lobby = Lobby(listener, core.gate.keys.policy, self._turn_away)
        self._unread: dict[_Peer, None] = {}  # Those whose decoder may hold further frames.
        self._backlog = Backlog()
        self._relays: Counter[str] = Counter()  # By user.
        self._relay_queue: deque[tuple[_Peer, Frame]] = deque()
        self._returned: deque[tuple[_Peer, bool]] = deque()
        self._stopping = False

    def stop(self) -> None:
        """From any thread. The loop ends once the journal and the tables have everything."""
        self._stopping = True
        self._waker.wake()

    def run(self) -> None:
        """Until `stop`, or the end of the daemon's tenure."""
        tenure = self._core.system.tenure
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._selector.register(self._waker.reader, selectors.EVENT_READ)
        try:
            more = True
            while not (self._stopping or tenure.heir) and tenure.holds():
                more = self._turn(0 if more else TICK_S)
            self._core.activity.sum_up_strangers(self._core.ledger.wall_ns)
            self._core.system.membership.mark()
            self._persist_until(lambda: self._persistence.is_journaled or not tenure.holds())
            self._deliver()
            tenure.end()
        finally:
            for peer in self._peers.values():
                if peer.lent:
                    peer.channel.blocking().interrupt()
                else:
                    peer.channel.close()
            self._selector.close()
        self._persist_until(lambda: self._persistence.is_settled)  # No caller need wait for the tables.

    def _turn(self, timeout_s: float) -> bool:
        ready = self._selector.select(timeout_s)
        self._core.set_time(now())
        self._persistence.collect()
        for key, events in ready:
            if key.fileobj is self._listener:
                self._accept()
            elif key.data is None:
                self._waker.reader.recv(4096)
            elif key.data.session in self._peers:
                self._exchange(key.data, events)
        while self._returned:
            self._take_back(*self._returned.popleft())
        self._read_in_turn()
        self._deliver()  # What waits for nothing goes out before the bookkeeping.
        while session := self._backlog.overdue(self._core.ledger.now_s):
            self._drop(
                self._peers[session], LimitExceeded(f"a frame took over {FRAME_TIMEOUT_S:g} s to arrive")
            )
        self._lobby.expire()
        more = self._core.step()
        self._persistence.dispatch()
        self._deliver()
        self._core.record_activity()
        return more or any(self._is_listened_to(peer) for peer in self._unread)

    def _persist_until(self, is_done: Callable[[], bool]) -> None:
        self._persistence.dispatch(hurry=True)
        while not is_done():
            time.sleep(0.002)
            self._core.set_time(now())
            self._persistence.collect()
            self._persistence.dispatch(hurry=True)

    # Coming and going

    def _accept(self) -> None:
        for channel in self._lobby.accept():
            peer = _Peer(channel, self._core.open(channel.peer))
            self._peers[peer.session] = self._by_channel[channel] = peer
            self._watch(peer)

    def _turn_away(self, stranger: Channel, error: Error | None) -> None:
        self._drop(self._by_channel[stranger], error)

    def _drop(self, peer: _Peer, error: Error | None) -> None:
        if self._peers.pop(peer.session, None) is None:
            return
        if error and not isinstance(error, Unreachable):
            log.warning("dropped the connection from %s: %s", peer.channel.peer, error)
        self._lobby.leave(peer.channel)
        del self._by_channel[peer.channel]
        self._unread.pop(peer, None)
        self._backlog.forget(peer.session)
        self._core.close(peer.session)
        if peer.events:
            self._selector.unregister(peer.channel.fd)
        if peer.lent:
            peer.channel.blocking().interrupt()  # The socket is closed when it comes back.
        else:
            peer.channel.close(error)

    # Frames in and out

    def _is_listened_to(self, peer: _Peer) -> bool:
        session = peer.session
        backed_up = len(peer.channel.unsent) > UNSENT_PAUSE_BYTES and not session.registration
        return session.takes_requests and not backed_up

    def _watch(self, peer: _Peer) -> None:
        """Read only while no whole frame is waiting, so that a peer cannot pile them up."""
        if peer.session not in self._peers:
            return
        events = 0
        if not peer.lent:
            events |= selectors.EVENT_READ * (peer not in self._unread)
            events |= selectors.EVENT_WRITE * bool(peer.channel.unsent)
        if events != peer.events:
            if not events:
                self._selector.unregister(peer.channel.fd)
            elif peer.events:
                self._selector.modify(peer.channel.fd, events, peer)
            else:
                self._selector.register(peer.channel.fd, events, peer)
            peer.events = events

    def _exchange(self, peer: _Peer, events: int) -> None:
        try:
            if events & selectors.EVENT_WRITE:
                peer.channel.send()
                self._watch(peer)
            if events & selectors.EVENT_READ and peer not in self._unread:
                self._lobby.receive(peer.channel)
                self._unread[peer] = None
        except Error as error:
            self._drop(peer, error)

    def _read_in_turn(self) -> None:
        """Those for whom there is no time left come first in the next turn. Nodes are always heard."""
        deadline_s, late = time.monotonic() + READING_S_PER_TURN, False
        for peer in list(self._unread):
            if not late or peer.session.registration:
                self._read_frames(peer, deadline_s)
                late = time.monotonic() > deadline_s
                if peer in self._unread:
                    self._unread[peer] = self._unread.pop(peer)

    def _read_frames(self, peer: _Peer, deadline_s: float) -> None:
        decoder, session = peer.channel.decoder, peer.session
        before = decoder.buffered_bytes
        for _ in range(FRAMES_PER_TURN):
            if not decoder.buffered_bytes:
                self._unread.pop(peer, None)
            if peer not in self._unread or not self._is_listened_to(peer):
                break
            try:
                frame = decoder.next()
            except Error as error:
                self._drop(peer, error)
                return
            if frame is None:
                del self._unread[peer]
                break
            if is_stranger := session.user is NOBODY:
                session.encrypted, session.certified_names = (
                    peer.channel.encrypted,
                    peer.channel.certified_names(),
                )
            self._core.receive(session, frame.request_id, frame.message)
            if is_stranger and session.user is not NOBODY:
                self._lobby.leave(peer.channel)
                peer.channel.trust()
            if decoder.buffered_bytes and time.monotonic() > deadline_s:
                break
        if ((size := decoder.buffered_bytes) or session in self._backlog.shares) and session in self._peers:
            unfinished, now_s = bool(size) and peer not in self._unread, self._core.ledger.now_s
            try:
                self._backlog.note(session, size, now_s, unfinished=unfinished, advanced=size < before)
            except Error as error:
                self._drop(peer, error)
        self._watch(peer)

    def _deliver(self) -> None:
        # Every waiting message was composed before this instant, so none comes from a stale state.
        if not self._core.system.tenure.holds():
            return
        outbox = self._core.ledger.outbox
        outbox.release(self._core.ledger.durable)
        for delivery in outbox.take():
            if peer := self._peers.get(delivery.session):
                if isinstance(delivery.message, RELAYED):
                    self._relay_queue.append((peer, Frame(delivery.request_id, delivery.message)))
                else:
                    self._send(peer, delivery)
            if delivery.meter:
                delivery.meter.count(time.monotonic() - delivery.asked_s, error_code(delivery.message))
        while outbox.closing:
            session, error = outbox.closing.pop()
            if peer := self._peers.get(session):
                self._drop(peer, error)
        while self._relay_queue:
            self._lend(*self._relay_queue.popleft())

    def _send(self, peer: _Peer, delivery: Delivery) -> None:
        try:
            data = frames.encode(delivery.message, delivery.request_id)
        except Error as error:
            data = frames.encode(Failure.of(error), delivery.request_id)
        try:
            peer.channel.send(data)
            if len(peer.channel.unsent) > UNSENT_MAX_BYTES:
                raise Busy("it does not read what it is sent")
        except Error as error:
            self._drop(peer, error)
        self._watch(peer)

    # Store file and read file

    def _lend(self, peer: _Peer, frame: Frame) -> None:
        if peer.session not in self._peers:
            return
        user = peer.session.user.name
        full = self._relays.total() >= RELAYS_MAX or self._relays[user] >= RELAYS_PER_USER_MAX
        if full or peer.channel.unsent or peer.channel.decoder.buffered_bytes:
            peer.session.busy = False
            busy = Busy(
                f"the daemon relays {RELAYS_MAX} files at once and {RELAYS_PER_USER_MAX} for one user, "
                "each on an idle connection; try again"
            )
            self._send(peer, Delivery(peer.session, frame.request_id, Failure.of(busy)))
            return
        self._relays[user] += 1
        peer.lent = True
        self._watch(peer)

        def work() -> None:
            usable = False
            try:
                self._relay(peer.channel.blocking(), frame, peer.session.credential)
                usable = True
            except OSError as error:
                log.warning("the relay for %s ended: %s", peer.channel.peer, error)
            finally:
                self._returned.append((peer, usable))
                self._waker.wake()

        threading.Thread(target=work, daemon=True).start()

    def _take_back(self, peer: _Peer, usable: bool) -> None:
        self._relays -= Counter([peer.session.user.name])
        peer.lent = peer.session.busy = False
        if usable and peer.session in self._peers:
            self._watch(peer)
        else:
            self._drop(peer, None)
            peer.channel.socket.close()
