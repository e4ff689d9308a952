"""An upload's connection to the daemon: the slots reserved on it, and keeping its lease alive."""

import copy
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Sequence
from typing import cast

from protocol.coding import DEDUP
from protocol.errors import Error, Interrupted, Stale, Unreachable
from protocol.frames import Answer, Request
from protocol.messages.session import Ping
from protocol.messages.transfer import Abort, Allocate, BeginUpload, Commit, Placements
from yamafs.client.transport import Transport, call
from yamafs.client.waves import Placement

_RENEW_CHECK_S = 0.1


class Lease:
    """Safe to share between an upload's threads. If it is dropped, its socket closes and ends the upload."""

    def __init__(self, transport: Transport, request: BeginUpload) -> None:
        self.ended = False
        self._pid = os.getpid()
        self._transport = transport
        self._lock = threading.RLock()
        self._spare: deque[Placement] = deque()
        self._spare_until = 0.0
        self._to_release: list[int] = []
        self._expected = request.blocks
        self._sizes = request.sizes  # The upload keeps it up to date.
        self._failure: Error | None = (
            None  # Of a renewal, or of the connection. The upload's next step reports it.
        )
        self._connection = transport.take()
        try:
            self._accept(first := self.call(request))
        except Interrupted:
            self.cut_off()
            raise
        except Error:
            transport.give_back(self._connection)
            raise
        except BaseException:
            self._connection.close()
            raise
        self.base = first.files[0] if first.files else None
        self.coding, self.base_key = first.coding, first.key
        if self.coding & DEDUP:
            self._expected = 0
        _Renewer.current().watch(self)

    def call(self, request: Request[Answer]) -> Answer:
        with self._lock:
            if self.ended:
                raise Stale("the upload has ended")
            if self._failure:
                raise copy.copy(self._failure)
            self._spoke_at = time.monotonic()
            was_broken = self._connection.is_broken
            try:
                return call(self._connection, request)
            except Unreachable as error:
                if isinstance(error, Interrupted):  # The daemon's own word: this connection is spent.
                    self._connection.is_broken = True
                    raise
                if not self._transport.is_lost(self._connection, error):
                    raise
                why = str(error)
            if isinstance(request, Commit) and not was_broken:
                answer = self._transport.recall(
                    self._connection, cast("Request[Answer]", request), self._spoke_at
                )
                if answer:
                    return answer
            self._failure = Interrupted(
                f"{why}, so the upload was cut short and nothing of it is stored; start it again"
            )
            raise copy.copy(self._failure)

    def cut_off(self) -> None:
        """After an interruption: wait for a daemon, and make sure that it holds nothing for this upload."""
        self._transport.cut_off(self._connection)

    def _accept(self, answer: Placements) -> None:
        copies = answer.copies
        for number, stamp in enumerate(answer.stamps):
            slots = answer.slots[number * copies : (number + 1) * copies]
            self._spare.append(Placement(stamp, tuple([answer.nodes[slot.node] for slot in slots]), slots))
        self._expected -= len(answer.stamps)
        self._spare_until = self._spoke_at + answer.valid_ms / 2000  # The other half is for the sending.
        self._renew_after_s = answer.lease_ms / 4000

    def place(self, blocks: int) -> list[Placement]:
        with self._lock:
            if time.monotonic() > self._spare_until:
                self.release([], spares_too=True)
            while len(self._spare) < blocks:
                wanted = max(blocks - len(self._spare), self._expected)
                release, self._to_release = self._to_release, []
                size = self._sizes[0] if len(self._sizes) == 1 else 0
                self._accept(self.call(Allocate(wanted, self._transport.nodes.shunned(), release, size)))
            return [self._spare.popleft() for _ in range(blocks)]

    def release(self, stamps: Sequence[int], *, spares_too: bool = False) -> None:
        """Give placements back, with the next request for more."""
        with self._lock:
            self._to_release += stamps
            if spares_too:
                self._to_release += [placement.stamp for placement in self._spare]
                self._expected += len(self._spare)
                self._spare.clear()

    def renew(self) -> None:
        due = not self._failure and time.monotonic() - self._spoke_at > self._renew_after_s
        if due and self._lock.acquire(blocking=False):
            try:
                self.call(Ping())
            except Error as error:
                self._failure = copy.copy(error)  # With no traceback, which would keep this lease alive.
            finally:
                self._lock.release()

    def end(self, *, abort: bool) -> None:
        """With `abort`, the slots are free again by the time this returns, if the daemon can be asked."""
        if self.ended:
            return
        if not self._lock.acquire(timeout=1):
            self.ended = True
            self._connection.interrupt()
            return
        try:
            if abort and self._connection.is_idle:
                self.call(Abort())
            self._transport.give_back(self._connection)
        except Error:
            self._connection.close()
        finally:
            self.ended = True
            self._lock.release()

    def drop(self) -> None:
        """End without a word, as is safe from a finalizer."""
        if not self.ended:
            self.ended = True
            if self._pid == os.getpid():
                self._connection.interrupt()  # Closing is not enough once a forked child has the socket too.
            self._connection.close()


class _Renewer:
    """One thread for the process, alive while there are uploads, so that a slow source loses nothing."""

    _instance: "_Renewer | None" = None

    def __init__(self) -> None:
        self._pid = os.getpid()
        self._lock = threading.Lock()
        self._leases: list[weakref.ref[Lease]] = []
        self._running = False

    @classmethod
    def current(cls) -> "_Renewer":
        if cls._instance is None or cls._instance._pid != os.getpid():
            cls._instance = cls()
        return cls._instance

    def watch(self, lease: Lease) -> None:
        with self._lock:
            self._leases.append(weakref.ref(lease))
            if not self._running:
                self._running = True
                threading.Thread(target=self._run, name="yamafs-leases", daemon=True).start()

    def _run(self) -> None:
        while self._renew_all():
            time.sleep(_RENEW_CHECK_S)

    def _renew_all(self) -> bool:
        with self._lock:
            leases = [lease for reference in self._leases if (lease := reference()) and not lease.ended]
            self._leases = list(map(weakref.ref, leases))
            self._running = bool(leases)
        for lease in leases:
            lease.renew()
        return bool(leases)
