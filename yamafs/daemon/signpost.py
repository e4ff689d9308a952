"""What answers on a daemon's port while it is not active: it only says where to go."""

import selectors
import socket
import threading
from collections.abc import Callable

from protocol import frames
from protocol.channel import Channel, Lobby
from protocol.errors import Denied, Error, NotActive
from protocol.frames import Message
from protocol.messages.access import GetAuthority
from protocol.messages.metrics import AskReady
from protocol.messages.session import Failure, Hello
from yamafs.daemon.keys import Keys
from yamafs.daemon.loop import Waker

TICK_S = 0.5


class Signpost:
    """Serves, on a thread of its own, from its creation until `close`. It never looks at the state."""

    def __init__(self, listener: socket.socket, keys: Keys, point: Callable[[], NotActive]) -> None:
        self._listener = listener
        self._keys = keys
        self._point = point
        self._lobby = Lobby(listener, keys.policy, self._drop)
        self._selector = selectors.DefaultSelector()
        self._waker = Waker()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="signpost", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing = True
        self._waker.wake()
        self._thread.join()
        self._waker.close()

    def _run(self) -> None:
        with self._selector as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            selector.register(self._waker.reader, selectors.EVENT_READ)
            while not self._closing:
                for key, _ in selector.select(TICK_S):
                    if key.fileobj is self._listener:
                        for channel in self._lobby.accept():
                            selector.register(channel.fd, selectors.EVENT_READ, channel)
                    elif key.data in self._lobby:
                        self._hear(key.data)
                self._lobby.expire()
            for key in list(selector.get_map().values()):
                if key.data:
                    self._drop(key.data, None)

    def _hear(self, channel: Channel) -> None:
        try:
            self._lobby.receive(channel)
            if frame := channel.decoder.next():
                channel.send(frames.encode(self._answer(channel, frame.message), frame.request_id))
                self._drop(channel, None)
        except Error as error:
            self._drop(channel, error)

    def _answer(self, channel: Channel, message: Message) -> Message:
        """Whether a genuine credential still counts is for the active daemon to say."""
        try:
            if isinstance(message, GetAuthority):
                return self._keys.offered_authority()
            if isinstance(message, AskReady):
                raise NotActive("this daemon is not active")
            if not isinstance(message, Hello):
                raise Denied("the first message must be Hello, with a token")
            self._keys.policy.check(channel.encrypted, channel.peer.host)
            self._keys.verify(message.credential)
        except Error as error:
            return Failure.of(error)
        return Failure.of(self._point())

    def _drop(self, channel: Channel, error: Error | None) -> None:
        self._lobby.leave(channel)
        self._selector.unregister(channel.fd)
        channel.close(error)
