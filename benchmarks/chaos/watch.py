"""Ask every daemon, all the time, whether it serves; two that do so at once are both active."""

import itertools
import threading
import time
from contextlib import closing, suppress
from dataclasses import dataclass

from protocol.address import Address
from protocol.credentials import client_token
from protocol.dialer import Dialer
from protocol.errors import Error
from protocol.messages.names import Stat
from protocol.settings import load_settings

PAUSE_S = 0.05
REDIAL_S = 0.2


@dataclass
class Spell:
    """From the first answer on one connection, to the asking of the last question that was answered.

    A daemon that steps down closes its connections, so it was active for all of that time.
    """

    daemon: str
    start_s: float
    end_s: float


class Watch:
    def __init__(self, home, addresses):
        self.spells = []
        self._settings = load_settings({"home": str(home)})
        self._stopping = threading.Event()
        self._threads = [
            threading.Thread(target=self._ask, args=one, daemon=True) for one in addresses.items()
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()

    def _ask(self, name, address):
        dialer = Dialer(self._settings, lambda: client_token(self._settings))
        while not self._stopping.wait(REDIAL_S):
            with suppress(Error), closing(dialer.daemon(Address.parse(address))) as connection:
                connection.call(Stat("/"))
                self.spells.append(spell := Spell(name, time.monotonic(), 0.0))
                while not self._stopping.wait(PAUSE_S):
                    asked_s = time.monotonic()
                    connection.call(Stat("/"))
                    spell.end_s = asked_s

    def overlaps(self):
        return [
            f"{one.daemon} and {other.daemon} both served for {both_s:.3f} s"
            for one, other in itertools.combinations(self.spells, 2)
            if (both_s := min(one.end_s, other.end_s) - max(one.start_s, other.start_s)) > 0
        ]
