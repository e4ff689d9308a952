"""The store that several daemons share: a snapshot and a log in etcd, and each daemon's own tables.

etcd is the truth. The tables only spare a restart the download, and are rebuilt when in any doubt.
"""

import dataclasses
import logging
import tempfile
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from metadata import archive
from metadata.changes import Change, apply
from metadata.checkpoint import Snapshot, finish_checkpoint, write_checkpoint
from metadata.etcd import snapshots
from metadata.etcd.client import Etcd
from metadata.etcd.election import Term, View, clock
from metadata.etcd.log import LOG, PAGE_BYTES, Entry, Log, key_at
from metadata.etcd.secret import Secret
from metadata.etcd.snapshots import CHUNK_BYTES, HEAD, SNAPSHOTS, Head
from metadata.inspection import inspect_tables
from metadata.loader import Loader, read_manifest
from metadata.state import State
from protocol.disk import Disk
from protocol.errors import Corrupt, Error, Stale, reason
from protocol.home import Home
from protocol.limits import MIB

log = logging.getLogger(__name__)

LOG_BYTES_MIN = MIB  # A snapshot is due when the log since the last outgrows both this and that snapshot.
SNAPSHOT_RETRY_S = 10.0


class _Diverged(Exception):
    """The tables have changes that etcd never had, or has lost."""


class EtcdStore:
    """`load`, then `follow` as a standby, then `lead` and `append`. One store serves one term at most.

    `Stale` means that this store cannot go on, and that a new one can.
    """

    def __init__(self, etcd: Etcd, secret: Secret, home: Home) -> None:
        self.warning = ""
        self.is_copying_tables = False
        self.revision = 0  # etcd's, when the state was last brought up to date.
        self._etcd = etcd
        self._secret = secret
        self._home = home
        self._disk = Disk()
        self._term: Term | None = None
        self._ends: deque[tuple[int, int]] = deque()  # Each record's last sequence number, and its end.
        self._covered = 0  # The log before this offset is all in the tables.
        self._unwritten: deque[Snapshot] = deque()
        self._unsure: tuple[bytes, int] | None = None  # A record that failed, and its number of changes.
        self._taken = 0  # How many changes of a failed append are in the log nevertheless.
        self._snapshot_due_s = 0.0

    def _read_head(self, view: View) -> Head:
        if HEAD not in view.items:
            raise Stale("the state has vanished from etcd")
        head = self._secret.open_record(Head, HEAD, view.items[HEAD].value)
        if head.moved_to:
            raise Stale(f"the state was moved out of etcd, to {head.moved_to}")
        return head

    # As a standby

    def load(self) -> State:
        self.load_tables()
        self.follow(View.read(self._etcd))
        return self.state

    def load_tables(self) -> None:
        """The first half of `load`: a state from which the log leads on."""
        view, home = View.read(self._etcd), self._home
        self._head = head = self._read_head(view)
        try:
            if archive.origin(home) != head.origin:
                raise _Diverged
            if self._load_own_tables(view):
                return
        except _Diverged:
            if folder := archive.set_aside(home):
                log.warning("the tables do not belong to what etcd holds, and are set aside in %s", folder)
        with (
            tempfile.TemporaryFile(dir=home.path) as packed,
            archive.new_replica(home, head.origin) as folder,
        ):
            snapshots.download(self._etcd, self._secret, head, packed)
            packed.seek(0)
            snapshots.unpack(packed, folder)
        self._start_at(head.offset)

    def _start_at(self, offset: int) -> None:
        self._loader = Loader(self._disk, self._home.metadata)
        self.state = self._loader.load()
        self._log = Log(self._etcd, self._secret, self._head.origin, offset)
        self._covered = offset
        self._ends.clear()

    def _load_own_tables(self, view: View) -> bool:
        head = self._head
        try:
            finish_checkpoint(self._disk, self._home.metadata)
            own = read_manifest(self._disk, self._home.metadata).summary
            if own.sequence < head.sequence:
                return False
            self._start_at(head.offset)
        except Corrupt:
            return False
        if self.state.damage or self.state.damaged_files:
            return False
        # A run writes one history, so the run that made the tables' last change vouches for them all.
        run_id = head.run_id if own.sequence == head.sequence else None
        if run_id is None:
            entries = Log(self._etcd, self._secret, head.origin, head.offset).read(view.revision, 0)
            try:
                run_id = next((entry.run_id for entry in entries if entry.last >= own.sequence), None)
            except Corrupt:
                return True  # They know more than the log can still tell. `follow` reports the damage.
        if run_id != own.run_id:
            raise _Diverged
        return True

    def follow(self, view: View) -> None:
        """Apply what the log had gained by then. After a failure, the state has the records before it."""
        head, state = self._read_head(view), self.state
        if head.origin != self._head.origin:
            raise Stale("the state in etcd was replaced")
        self._head = head
        for entry in self._log.read(view.revision, head.log_start):
            if state.in_doubt:
                self._loader.replay(self._news(entry))
            else:
                for change in self._news(entry):
                    apply(state, change)
            self._ends.append((entry.last, entry.end))
        self.revision = view.revision

    def _news(self, entry: Entry) -> Iterator[Change]:
        if (known := self.state.sequence + 1 - entry.first) < 0:
            raise Corrupt(f"change {self.state.sequence + 1} is missing from etcd")
        return islice(entry.changes(), known, None) if entry.last > self.state.sequence else iter(())

    # As the active daemon

    def lead(self, term: Term) -> None:
        """Take in the last of the earlier terms' changes. Nobody else can add to them now."""
        self.follow(View.read(self._etcd))
        self._log.cut_torn_end(term)
        self._term, self._sequence = term, self.state.sequence

    def append(self, changes: Sequence[Change]) -> None:
        assert self._term
        while self._taken < len(changes):
            if self._unsure is None:
                rest = changes[self._taken :]
                self._unsure = self._log.encode(self.state.run_id, self._sequence + 1, rest), len(rest)
            record, count = self._unsure
            self._log.write(self._term, record)
            self._unsure, self._taken, self._sequence = None, self._taken + count, self._sequence + count
            self._ends.append((self._sequence, self._log.offset))
        self._taken = 0

    def make_room(self) -> None:
        """etcd reserves nothing."""

    def checkpoint(self, snapshot: Snapshot) -> None:
        # One that the standby failed to write is still owed when the daemon has become active.
        if not self._unwritten or self._unwritten[-1] is not snapshot:
            self._unwritten.append(snapshot)
        while self._unwritten:
            write_checkpoint(self._disk, self._home.metadata, self._unwritten[0])
            self._unwritten.popleft()
        while self._ends and self._ends[0][0] <= snapshot.sequence:
            self._covered = self._ends.popleft()[1]
        head, term = self._head, self._term
        is_due = self._covered - head.offset > max(LOG_BYTES_MIN, head.chunks * CHUNK_BYTES)
        if term and is_due and term.holds() and clock() >= self._snapshot_due_s:
            self.is_copying_tables, started_s = True, clock()
            try:
                self._publish(term, snapshot)
                self.warning = ""
            except OSError as error:
                self.warning = f"the log in etcd keeps growing, for want of a snapshot: {reason(error)}"
                self._snapshot_due_s = clock() + max(SNAPSHOT_RETRY_S, 10 * (clock() - started_s))
                if term.holds():  # Otherwise the next active daemon writes it.
                    log.error("%s", self.warning)
            finally:
                self.is_copying_tables = False

    def _publish(self, term: Term, snapshot: Snapshot) -> None:
        """Put the tables in etcd, and only then let go of what they replace."""
        etcd, folder = self._etcd, self._home.metadata
        if findings := inspect_tables(self._disk, folder):  # Rot must not spread to every daemon.
            raise Corrupt(f"{findings[0]}; run `fsck`")
        view = View.read(etcd)
        old, as_read = self._read_head(view), [etcd.unchanged(HEAD, view.items[HEAD])]
        number = max(view.revision, old.number + 1)
        abandoned = etcd.delete(snapshots.folder_of(old.number + 1), snapshots.folder_of(number))
        term.write([abandoned], as_read)
        head = dataclasses.replace(
            old,
            number=number,
            chunks=snapshots.upload(etcd, self._secret, term, folder, number),
            sequence=snapshot.sequence,
            run_id=snapshot.manifest.summary.run_id,
            offset=self._covered,
            log_start=old.offset,
        )
        writes = [
            etcd.put(HEAD, self._secret.seal(HEAD, head.pack())),
            etcd.delete(SNAPSHOTS, snapshots.folder_of(number)),
        ]
        term.write(writes, as_read)  # If the condition fails, an attempt whose answer was lost did it.
        self._head = self._read_head(View.read(etcd))
        for end in range(old.log_start + PAGE_BYTES, head.log_start + PAGE_BYTES, PAGE_BYTES):
            # In steps, since etcd takes no beat while it deletes.
            term.write([etcd.delete(LOG, key_at(min(end, head.log_start)))])
        with suppress(Error):  # Someone else may have been first.
            etcd.compact(View.read(etcd).revision)

    def close(self) -> None:
        """The connection to etcd outlives the store."""
