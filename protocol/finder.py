"""Find the active daemon among those that the settings name, and those that they point to."""

import math
import queue
import random
import threading
import time
from contextlib import suppress

from protocol.address import Address, is_loopback
from protocol.connection import Connection
from protocol.dialer import Dialer
from protocol.errors import Error, Invalid, NotActive, Unreachable
from protocol.settings import Settings

HEAD_START_S = 0.25  # Of each address over the next, so that a frozen daemon holds nobody up.
PAUSE_FIRST_S = 0.05
PAUSE_MAX_S = 0.5
ROLE_CHANGE_S = 1.0  # A daemon that takes over or steps down drops those whom it was greeting.
REFUSAL_WAIT_S = 3.0  # A refusal may come from a wrong address in the list, so the others get a chance.

_Outcome = tuple[Address, Connection | Exception]


class _Attempts:
    """Connections being opened side by side. Those that nobody takes are closed."""

    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer
        self._outcomes: queue.SimpleQueue[_Outcome] = queue.SimpleQueue()
        self._over = False

    def start(self, address: Address, *, alone: bool) -> None:
        if alone:
            self._dial(address)
        else:
            threading.Thread(target=self._dial, args=(address,), name="yamafs-find", daemon=True).start()

    def _dial(self, address: Address) -> None:
        try:
            self._outcomes.put((address, self._dialer.daemon(address)))
        except Exception as error:
            self._outcomes.put((address, error))
        if self._over:
            self.close()

    def next(self, timeout_s: float) -> _Outcome | None:
        try:
            return self._outcomes.get(timeout=max(timeout_s, 0))
        except queue.Empty:
            return None

    def close(self) -> None:
        self._over = True
        while outcome := self.next(0):
            if isinstance(outcome[1], Connection):
                outcome[1].close()


def _no_daemon(failures: dict[Address, Error]) -> Unreachable:
    texts = [
        f"at {address}, {error}" if isinstance(error, NotActive) else str(error)
        for address, error in failures.items()
    ]
    if any(isinstance(error, NotActive) for error in failures.values()):
        return Unreachable(f"no daemon is active: {'; '.join(texts)}")
    return Unreachable(f"{'; '.join(texts)}; start it with `yamafs`, or check the address")


class Finder:
    """Safe to share between threads. `active` is where a daemon last served us."""

    def __init__(self, settings: Settings, dialer: Dialer) -> None:
        self.active: Address | None = None
        self.has_choice = False
        self._settings = settings
        self._dialer = dialer
        self._pointed_to: dict[Address, Address] = {}  # By the configured daemon that led there.

    def _addresses(self) -> list[Address]:
        """Read anew each time, since the home folder's daemon may come back on another port."""
        named = self._settings.daemon_addresses()
        known = dict.fromkeys([*named, *filter(None, map(self._pointed_to.get, named))])
        self.has_choice = len(known) > 1
        return sorted(known, key=lambda address: address != self.active)

    def connect(self, deadline_s: float = 0.0) -> Connection:
        """Try every address. Go on until the deadline if a daemon stands by, or has served us before."""
        connection = self._search(deadline_s)
        self._choose(connection)
        return connection

    def _choose(self, connection: Connection) -> None:
        assert connection.address
        self.active = connection.address
        self._dialer.daemon_address = connection.address.dialable()

    def is_active(self, connection: Connection) -> bool:
        """Whether a silent daemon is merely slow. This ends as soon as another is found to be active."""
        try:
            found = self._search(0.0)
        except Error as error:
            return not isinstance(error, Unreachable)  # A refusal is a sign of life too.
        try:
            with suppress(OSError):  # One daemon may go by several names.
                if found.socket.getpeername() == connection.socket.getpeername():
                    return True
            self._choose(found)
            return False
        finally:
            found.close()

    def _search(self, deadline_s: float) -> Connection:
        attempts = _Attempts(self._dialer)
        try:
            while True:
                try:
                    return self._race(attempts, deadline_s)
                except Unreachable:  # The home folder names no daemon while that restarts.
                    if not self.active or time.monotonic() >= deadline_s:
                        raise
                time.sleep(PAUSE_FIRST_S)
        finally:
            attempts.close()

    def _race(self, attempts: _Attempts, deadline_s: float) -> Connection:
        """Each address has one attempt at a time, and its next after a pause."""
        started_s, pause_s = time.monotonic(), PAUSE_FIRST_S
        due_s: dict[Address, float] = {}
        failures: dict[Address, Error] = {}
        next_new_s = started_s
        patience_s = math.inf if self.active else ROLE_CHANGE_S * (len(self._addresses()) > 1)
        while True:
            addresses, now_s = self._addresses(), time.monotonic()
            failures = {address: failures[address] for address in addresses if address in failures}
            all_failed = len(failures) == len(addresses)
            for error in failures.values():
                is_refusal = not isinstance(error, Unreachable)
                if is_refusal and (all_failed or now_s - started_s > REFUSAL_WAIT_S):
                    raise error
            if all_failed and now_s >= min(deadline_s, started_s + patience_s):
                raise _no_daemon(failures)

            for address in addresses:
                if due_s.get(address, next_new_s) <= now_s:
                    if address not in due_s:
                        next_new_s = now_s + HEAD_START_S
                    due_s[address] = math.inf
                    attempts.start(address, alone=len(addresses) == 1)
            soonest_s = min(due_s.get(address, next_new_s) for address in addresses)
            if (outcome := attempts.next(min(soonest_s - time.monotonic(), PAUSE_MAX_S))) is None:
                continue
            address, result = outcome
            if isinstance(result, Connection):
                return result
            if not isinstance(result, Error):
                raise result
            failures[address], next_new_s = result, 0.0
            due_s[address] = time.monotonic() + pause_s * random.uniform(0.5, 1)
            pause_s = min(1.5 * pause_s, PAUSE_MAX_S)
            if isinstance(result, NotActive):
                patience_s = math.inf
                self._follow(address, result.node)

    def _follow(self, standby: Address, pointer: str) -> None:
        try:
            target = Address.parse(pointer)
        except Invalid:
            return
        # Another machine's loopback is not ours, and there a credential would go out with no TLS.
        if is_loopback(target.dialable().host) and not is_loopback(standby.dialable().host):
            return
        for named in self._settings.daemon_addresses():
            if standby in (named, self._pointed_to.get(named)):
                self._pointed_to[named] = target
