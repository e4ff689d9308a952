"""Which daemon is active. etcd decides; this keeps two daemons from ever believing it at once.

Writes are safe by themselves: each is a transaction on the condition that the leader's key still
names its term. Reads need more, since that key can vanish unnoticed and early, by a revoked lease or
a stray delete. So the leader rewrites a beat twice a second, and trusts each for less than the wait
that the beat asks for. A successor must first see one beat stand still for that whole wait. Each
side measures on its own clock, so clocks need not agree.
"""

import json
import logging
import math
import secrets
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from metadata.etcd.client import Etcd, Item, Json
from protocol.errors import Error, NoSpace, Unreachable

log = logging.getLogger(__name__)

NOW = "now/"  # The small keys that every daemon keeps reading.
LEADER = f"{NOW}leader"
BEAT = f"{NOW}beat"
DAEMONS = f"{NOW}daemons/"

POLL_S = 0.2
BEAT_S = 0.5
TRUSTED_SHARE = 0.9
COMPACT_EVERY_S = 300.0


def clock() -> float:
    """Unlike the monotonic clock, this runs on while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Beat(NamedTuple):
    """After a term that was given up in good order, only those who are not its `heir` must wait."""

    term: str = ""
    wait_s: float = 0.0
    heir: str = ""
    over: bool = False

    def render(self) -> bytes:
        return json.dumps(self._asdict()).encode()

    @classmethod
    def of(cls, item: Item | None, usual_wait_s: float) -> Self:
        try:
            values = json.loads(item.value if item else "")
            return cls(str(values["term"]), float(values["wait_s"]), values["heir"], values["over"])
        except (ValueError, KeyError, TypeError):
            return cls("", usual_wait_s)


@dataclass(frozen=True)
class View:
    """The keys under `NOW`, at one revision."""

    items: dict[str, Item] = field(default_factory=dict)
    revision: int = 0

    @classmethod
    def read(cls, etcd: Etcd, timeout_s: float = 0) -> Self:
        items, revision = etcd.read(NOW, timeout_s=timeout_s)
        return cls({item.key: item for item in items}, revision)

    @property
    def daemons(self) -> list[Item]:
        """Oldest write first."""
        found = [item for key, item in self.items.items() if key.startswith(DAEMONS)]
        return sorted(found, key=lambda item: item.revision)

    @property
    def leader_lease(self) -> int:
        return self.items[LEADER].lease if LEADER in self.items else 0


class Term:
    """One spell as the active daemon. Once it is over, it stays so."""

    def __init__(self, etcd: Etcd, name: str, trusted_until_s: float) -> None:
        self.name = name
        self.trusted_until_s = trusted_until_s
        self.ending = ""  # Why it is over.
        self.guard = etcd.holds(LEADER, name.encode())
        self._etcd = etcd

    def holds(self) -> bool:
        """Whether no other daemon can be active at this instant."""
        if clock() >= self.trusted_until_s:
            self.end("etcd did not confirm its lease in time")
        return not self.ending

    def end(self, why: str) -> None:
        self.ending = self.ending or why

    def write(self, writes: Sequence[Json], conditions: Sequence[Json] = ()) -> bool:
        """Try for as long as the term lasts. False if a condition does not hold.

        The writes may be made more than once, and a repeat may come late: they must bear that.
        """
        while self.holds():
            try:
                if self._etcd.transact([self.guard, *conditions], writes):
                    return True
                if (leader := self._etcd.get(LEADER)) and leader.value == self.name.encode():
                    return False
                self.end("its key is gone from etcd")
            except Unreachable:
                time.sleep(POLL_S / 4)
        raise Unreachable(f"this daemon is no longer active: {self.ending}")


class Election:
    """A daemon's lease, and a thread that renews it, beats, and keeps `view` fresh.

    Others see `presence` for as long as the lease lasts. `trouble` says why `view` is old, if it is.
    """

    def __init__(self, etcd: Etcd, lease_s: float, name: str = "") -> None:
        self.view = View()
        self.trouble: Error | None = None
        self.presence = b""
        self._etcd = etcd
        self._name = name
        self._lease_s = lease_s
        self._timeout_s = lease_s / 5  # A hung member must leave time to try the others.
        self._id = secrets.token_hex(8)
        self._lease = 0
        self._term: Term | None = None
        self._heir = ""
        self._renewed_s = self._shown_s = self._beat_seen_s = -math.inf
        self._compaction = (clock(), 0)  # When we last noted a revision, and that revision.
        self._acting = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="election", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        if not self.trouble:
            self.resign()
        if self._lease and not self.trouble:
            with suppress(Error):
                self._etcd.revoke(self._lease, self._timeout_s)

    def campaign(self) -> Term | None:
        """Become the leader, if there is none and the last one can no longer think that it is."""
        if LEADER in self.view.items or self.trouble:
            return None
        with self._acting:
            etcd, item = self._etcd, self.view.items.get(BEAT)
            # In an etcd that has been used, a beat is missing only if someone deleted it.
            is_new = not item and len(self.view.items) == len(self.view.daemons)
            last = Beat(over=True) if is_new else Beat.of(item, self._lease_s)
            is_safe = self._is_ours(last) and not last.over
            is_ours_to_take = is_safe or (last.over and last.heir in ("", self._name))
            if not self._lease or not (is_ours_to_take or clock() - self._beat_seen_s >= last.wait_s):
                return None
            name = f"{self._id}-{secrets.token_hex(8)}"
            term = Term(etcd, name, clock() + TRUSTED_SHARE * self._lease_s)
            if not etcd.transact(
                [etcd.unchanged(LEADER, None), etcd.unchanged(BEAT, item)],
                [etcd.put(LEADER, name.encode(), self._lease), self._beat(term)],
                self._timeout_s,
            ):
                return None
            self._term, self._heir = term, ""
            with suppress(Error):
                self._look()
            return term

    def resign(self, heir: str = "") -> None:
        """End the term, and let the next begin at once. If etcd is away, the thread tells it later."""
        self._heir = heir  # First, since the thread may be the one to tell etcd.
        if term := self._term:
            term.end("it resigned")
        with self._acting, suppress(Error):
            self._look()
            self._tidy()

    def _is_ours(self, beat: Beat) -> bool:
        return beat.term.startswith(self._id)

    def _beat(self, term: Term) -> Json:
        return self._etcd.put(BEAT, Beat(term.name, self._lease_s).render())

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                with self._acting:
                    self._round()
            except Error as error:
                if not self.trouble:
                    log.error("%s", error)
                self.trouble = error
            except Exception as error:  # Without this thread, the daemon would never be active again.
                if not self.trouble:
                    log.exception("cannot make sense of etcd's answer")
                self.trouble = Error(f"{self._etcd} gave an answer that makes no sense ({error!r})")
            else:
                if self.trouble:
                    log.info("etcd answers again")
                self.trouble = None
            self._closing.wait(POLL_S)

    def _round(self) -> None:
        started_s, etcd = clock(), self._etcd
        term = self._term if self._term and self._term.holds() else None
        try:
            if started_s - self._renewed_s >= BEAT_S - POLL_S / 2:
                self._renew(term)
                self._renewed_s = started_s
            self._look()
            self._show()
            self._tidy()
        except NoSpace:
            # No daemon can write, so none can take over either, and the leader may go on serving reads.
            self._look()
            if not term:
                raise
            if (leader := self.view.items.get(LEADER)) and leader.value == term.name.encode():
                term.trusted_until_s = started_s + TRUSTED_SHARE * self._lease_s
        if term and started_s - self._compaction[0] >= COMPACT_EVERY_S:
            revision, self._compaction = self._compaction[1], (started_s, self.view.revision)
            with suppress(Error):  # Someone else may have been first.
                etcd.compact(revision)

    def _renew(self, term: Term | None) -> None:
        etcd = self._etcd
        if not (self._lease and etcd.keep_alive(self._lease, self._timeout_s)):
            if term:
                term.end("its lease in etcd expired")
            self._lease = 0
            self._lease = etcd.grant(math.ceil(self._lease_s), self._timeout_s)
        elif term:
            sent_s = clock()
            if etcd.transact([term.guard], [self._beat(term)], self._timeout_s):
                term.trusted_until_s = sent_s + TRUSTED_SHARE * self._lease_s
            else:
                term.end("its key is gone from etcd")

    def _look(self) -> None:
        view = View.read(self._etcd, self._timeout_s)
        if not self.view.revision or view.items.get(BEAT) != self.view.items.get(BEAT):
            self._beat_seen_s = clock()
        self.view = view

    def _show(self) -> None:
        key = f"{DAEMONS}{self._lease:x}"
        shown = self.view.items.get(key)
        is_due = not shown or (shown.value != self.presence and clock() - self._shown_s >= BEAT_S)
        if self.presence and is_due:
            self._etcd.transact([], [self._etcd.put(key, self.presence, self._lease)], self._timeout_s)
            self._shown_s = clock()

    def _tidy(self) -> None:
        """Give up a term of ours that has ended, or that we won without hearing so."""
        etcd, item = self._etcd, self.view.items.get(BEAT)
        beat, term = Beat.of(item, self._lease_s), self._term
        is_current = term and term.name == beat.term and term.holds()
        if item and self._is_ours(beat) and not beat.over and not is_current:
            # A successor would have rewritten the beat, so the leader's key is ours or absent.
            farewell = beat._replace(heir=self._heir, over=True).render()
            writes = [etcd.delete(LEADER), etcd.put(BEAT, farewell)]
            etcd.transact([etcd.holds(BEAT, item.value)], writes, self._timeout_s)
            self._look()
