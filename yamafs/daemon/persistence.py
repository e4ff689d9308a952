"""Hand the ledger's changes to the store, on two lanes beside the loop: the journal's and the tables'.

This decides when, and never waits. Changes that gather during one sync share the next.
"""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

from metadata.changes import Change
from metadata.checkpoint import Snapshot, take_snapshot
from metadata.store import Store
from protocol.errors import Error, from_os
from yamafs.daemon.ledger import Ledger

log = logging.getLogger(__name__)

RETRY_S = 0.5
IDLE_S = 0.3
TABLES_AGE_MAX_S = 30.0
TABLES_PER_CHECKPOINT = 10_000

_T = TypeVar("_T")


def _failure(error: OSError, what: str) -> Error:
    if isinstance(error, Error):  # The store's own words.
        return error
    failure = from_os(error, f"the daemon cannot write its {what}")
    return type(failure)(f"{failure}; it goes on by itself once its disk has room and works")


class Persistence:
    """Each lane runs one thing at a time. `wake` is called, from any thread, when one has finished."""

    def __init__(
        self,
        ledger: Ledger,
        store: Store,
        journal_lane: Executor,
        table_lane: Executor,
        wake: Callable[[], None],
    ) -> None:
        self._ledger = ledger
        self._store = store
        self._journal_lane = journal_lane
        self._table_lane = table_lane
        self._wake = wake

        self._batch: list[Change] = []
        self._appending: Future[OSError | None] | None = None
        self._append_due_s = 0.0
        self._no_room: Error | None = None

        self._snapshot: Snapshot | None = None
        self._queued: deque[Snapshot] = deque()  # Taken while the store was copying the tables.
        self._queued_max = 0.0
        self._writing: Future[None] | None = None
        self._write_due_s = 0.0
        self._written = -1
        self._written_s = ledger.now_s
        self._no_tables: Error | None = None
        self._errands: deque[tuple[int, Callable[[], Any], Future[Any]]] = deque()

    def between_checkpoints(self, work: Callable[[], _T]) -> Future[_T]:
        """Run something on the tables' lane, once they show every change made so far."""
        future: Future[_T] = Future()
        self._errands.append((self._ledger.state.sequence, work, future))
        return future

    def collect(self) -> None:
        """Take in what the lanes have finished. Call before the core's step."""
        ledger = self._ledger
        if self._appending and self._appending.done():
            appending, self._appending = self._appending, None
            try:
                no_room = appending.result()
            except OSError as error:
                ledger.stuck = self._note(ledger.stuck, _failure(error, "journal"))
            else:
                ledger.durable += len(self._batch)
                self._batch, ledger.stuck = [], self._note(ledger.stuck, None)
                self._no_room = self._note(self._no_room, _failure(no_room, "journal") if no_room else None)
            self._append_due_s = ledger.now_s + RETRY_S
        if self._writing and self._writing.done():
            writing, self._writing = self._writing, None
            try:
                writing.result()
            except OSError as error:
                self._no_tables = self._note(self._no_tables, _failure(error, "tables"))
                self._write_due_s = ledger.now_s + RETRY_S
            else:
                assert self._snapshot
                self._written, self._written_s = self._snapshot.sequence, ledger.now_s
                self._snapshot = self._queued.popleft() if self._queued else None
                self._queued_max -= 0.5  # Writers go on at half speed while the queue drains.
                self._no_tables = self._note(self._no_tables, None)
        ledger.cramped = self._no_room or self._no_tables

    @staticmethod
    def _note(before: Error | None, now: Error | None) -> Error | None:
        if now and not before:
            log.error("%s", now)
        elif before and not now:
            log.info("the metadata can be written again")
        return now

    def dispatch(self, *, hurry: bool = False) -> None:
        """Start what is due. Call after the core's step, when no request is half applied."""
        self._dispatch_journal()
        self._dispatch_errands()
        self._dispatch_tables(hurry or bool(self._errands))

    def _submit(self, lane: Executor, work: Callable[[], _T]) -> Future[_T]:
        future = lane.submit(work)
        future.add_done_callback(lambda _: self._wake())
        return future

    def _dispatch_journal(self) -> None:
        ledger = self._ledger
        retry = ledger.now_s >= self._append_due_s and (ledger.stuck or self._no_room)
        if self._appending or not (retry or (ledger.unjournaled and not ledger.stuck)):
            return
        batch = self._batch = self._batch + ledger.unjournaled
        ledger.unjournaled = []

        def append() -> OSError | None:
            if batch:
                self._store.append(batch)
            try:
                self._store.make_room()
            except OSError as error:
                return error
            return None

        self._appending = self._submit(self._journal_lane, append)

    def _dispatch_tables(self, hurry: bool) -> None:
        ledger, dirty = self._ledger, self._ledger.state.dirty
        if not dirty.anything:
            self._written_s = ledger.now_s
        elif self._snapshot is None and (
            hurry
            or ledger.now_s - ledger.changed_s >= IDLE_S
            or ledger.now_s - self._written_s >= TABLES_AGE_MAX_S
            or len(dirty) >= TABLES_PER_CHECKPOINT
        ):
            self._snapshot = take_snapshot(ledger.state)
        elif len(dirty) >= TABLES_PER_CHECKPOINT:
            if self._store.is_copying_tables:
                self._queued_max = len(self._queued) + 1
            if len(self._queued) + 1 <= self._queued_max:
                self._queued.append(take_snapshot(ledger.state))
        snapshot = self._snapshot
        if (
            snapshot
            and not self._writing
            and snapshot.sequence <= ledger.durable
            and ledger.now_s >= self._write_due_s
        ):
            self._writing = self._submit(self._table_lane, lambda: self._store.checkpoint(snapshot))

    def _dispatch_errands(self) -> None:
        failure = self._ledger.stuck or self._no_tables
        while self._errands and (failure or (self._errands[0][0] <= self._written and not self._writing)):
            _, work, future = self._errands.popleft()
            if failure:
                future.set_exception(failure)
            else:
                self._submit(self._table_lane, lambda work=work, future=future: _run_into(future, work))  # type: ignore[misc]

    @property
    def is_journaled(self) -> bool:
        """Whether every change is durable, or cannot be made so for now."""
        return not self._appending and bool(self._ledger.stuck or not self._ledger.unjournaled)

    @property
    def is_settled(self) -> bool:
        """Whether everything is in the tables, or cannot be put there for now."""
        ledger = self._ledger
        if self._appending or self._writing:
            return False
        pending = ledger.unjournaled or self._snapshot or ledger.state.dirty.anything
        return bool(ledger.stuck or (self._no_tables and not ledger.unjournaled) or not pending)


def _run_into(future: Future[_T], work: Callable[[], _T]) -> None:
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
