"""The node's admitted connections: whose each is, and which must go."""

import logging
import threading
import time
from collections import Counter

from protocol.connection import Connection

log = logging.getLogger(__name__)

SEATS_MAX = 1024
OUTDATED_GRACE_S = 2.0  # For a client in mid-transfer to come back with new grants.


class Seat:
    """`key` is the grant key under which the peer last showed a good ticket or grant."""

    def __init__(self, connection: Connection, user_id: int, key: bytes) -> None:
        self.connection = connection
        self.user_id = user_id
        self.key = key
        self.working = False
        self.used_s = self.current_s = time.monotonic()


class Seats:
    """A seat's thread must `leave` before it closes the connection."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._seats: dict[Seat, None] = {}

    def take(self, seat: Seat) -> None:
        """When all are taken, the user who holds the most gives up the one that has been idle longest."""
        with self._lock:
            if len(self._seats) >= SEATS_MAX:
                held = Counter(other.user_id for other in self._seats)
                idlest = min(self._seats, key=lambda s: (-held[s.user_id], s.working, s.used_s))
                self._evict(idlest, f"all {SEATS_MAX} connections are taken, and its user holds the most")
            self._seats[seat] = None

    def leave(self, seat: Seat) -> None:
        with self._lock:
            self._seats.pop(seat, None)

    def close_outdated(self, key: bytes) -> None:
        now_s = time.monotonic()
        with self._lock:
            for seat in list(self._seats):
                if seat.key == key:
                    seat.current_s = now_s
                elif not seat.working and now_s - seat.current_s > OUTDATED_GRACE_S:
                    self._evict(seat, "its ticket is void")

    def _evict(self, seat: Seat, why: str) -> None:
        del self._seats[seat]
        seat.connection.interrupt()
        log.info("closed the connection from %s: %s", seat.connection.peer, why)
