"""A stand-in for the network between a client and its daemon, which breaks at a chosen request."""

import socket
import threading
from contextlib import closing, suppress

from protocol.address import Address
from protocol.connection import Connection


class Wire:
    """Clients connect to `address`. Their requests go, one at a time, to the cluster's present daemon."""

    def __init__(self, cluster):
        self.breaks = 0
        self._cluster = cluster
        self._trap = None
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = str(Address(*self._listener.getsockname()))
        self._mending = threading.Lock()
        self._held = []
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        for daemon, _ in self._held:
            daemon.close()

    def lose_answer(self, kind, then=lambda: None):
        """The next such request is served. Then `then` is called, and the connection breaks."""
        self._trap = kind, True, then

    def lose_request(self, kind, then=lambda: None):
        """Likewise, but the request is held back, and only the client's half of the connection breaks."""
        self._trap = kind, False, then

    def deliver_late(self):
        """Send the request that was held back, and return the daemon's answer."""
        daemon, frame = self._held[-1]
        daemon.send(frame.message, frame.request_id)
        return daemon.receive().message

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=(self._listener.accept()[0],), daemon=True).start()

    def _carry(self, sock):
        with suppress(OSError), closing(Connection(sock, "the client")) as client:
            with self._mending:
                daemon = Connection.open(Address.parse(self._cluster.address), "the daemon")
            with daemon.closed_on_error():
                while True:
                    frame = client.receive()
                    if self._trap and isinstance(frame.message, self._trap[0]):
                        return self._spring(daemon, frame)
                    daemon.send(frame.message, frame.request_id)
                    client.send(daemon.receive().message, frame.request_id)

    def _spring(self, daemon, frame):
        (_, is_served, then), self._trap = self._trap, None
        self._held.append((daemon, frame))
        if is_served:
            self.deliver_late()
        self.breaks += 1
        with self._mending:
            then()
