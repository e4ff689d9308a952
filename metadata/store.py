"""Where the state lives: the interface that the daemon uses, and the local journal behind it."""

import secrets
from collections.abc import Sequence
from typing import Protocol

from metadata import tables
from metadata.changes import Change
from metadata.checkpoint import Snapshot, finish_checkpoint, take_snapshot, write_checkpoint
from metadata.journal import Journal
from metadata.loader import Loader
from metadata.state import State
from metadata.tree import ROOT_INDEX
from protocol.disk import Disk
from protocol.errors import Corrupt

DAMAGED_JOURNAL = "journal.damaged"


class Store(Protocol):
    """After `load`, one thread may call `append` and `make_room` while another calls `checkpoint`."""

    is_copying_tables: bool  # The present `checkpoint` will take as long as it takes to read them all.

    def load(self) -> State:
        """The state with every acknowledged change in it."""

    def append(self, changes: Sequence[Change]) -> None:
        """Make the next changes durable, all or none. After a failure, offer the same ones first."""

    def make_room(self) -> None:
        """Prepare for further appends. A failure warns that they will soon fail too."""

    def checkpoint(self, snapshot: Snapshot) -> None:
        """Write the tables. Every change in the snapshot must have been appended."""

    def close(self) -> None: ...


class LocalStore:
    """The tables and the journal in one folder. With `salvage`, a damaged journal is cut at the damage."""

    is_copying_tables = False

    def __init__(self, disk: Disk, folder: str, *, salvage: bool = False) -> None:
        self._disk = disk
        self._folder = folder
        self._salvage = salvage

    def load(self) -> State:
        disk, folder = self._disk, self._folder
        disk.make_folders(folder)
        finish_checkpoint(disk, folder)
        if not {tables.MANIFEST, tables.DIRECTORIES, tables.FILES, tables.JOURNAL} & set(disk.names(folder)):
            state = State(secrets.randbits(64))
            state.dirty.wiped, state.dirty.directories = True, {ROOT_INDEX}
            write_checkpoint(disk, folder, take_snapshot(state))
        loader = Loader(disk, folder)
        state = loader.load()
        self._journal = Journal(disk, f"{folder}/{tables.JOURNAL}", state.journal_salt)
        try:
            loader.replay(self._journal.replay(state.sequence))
        except Corrupt as error:
            if not self._salvage:
                raise
            self._cut_journal(state, str(error).partition(";")[0])
            return self.load()
        return state

    def _cut_journal(self, state: State, damage: str) -> None:
        if damage not in state.damage:  # A salvage that was cut short has noted it already.
            state.damage.append(damage)
        snapshot = take_snapshot(state)
        snapshot.manifest.vouch_for_nodes()
        write_checkpoint(self._disk, self._folder, snapshot)
        self._disk.remove(f"{self._folder}/{DAMAGED_JOURNAL}")
        self._disk.rename(f"{self._folder}/{tables.JOURNAL}", f"{self._folder}/{DAMAGED_JOURNAL}")
        self._disk.sync(self._folder)

    def append(self, changes: Sequence[Change]) -> None:
        self._journal.append(changes)

    def make_room(self) -> None:
        self._journal.make_room()

    def checkpoint(self, snapshot: Snapshot) -> None:
        write_checkpoint(self._disk, self._folder, snapshot)
        self._journal.trim(snapshot.sequence)

    def close(self) -> None:
        self._journal.close()
