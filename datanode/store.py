"""Slots in `data.bin`, guarded by stamps. The index vouches only for bytes that are durable."""

import dataclasses
import logging
import os
import secrets
import threading
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from itertools import islice

from xxhash import xxh3_64_intdigest as checksum_of

from datanode.index import Entry, Label, Progress, SlotIndex
from protocol.disk import Disk, DiskFile
from protocol.errors import Corrupt, Error, InUse, Invalid, NotFound, Stale, from_os
from protocol.frames import Buffer
from protocol.limits import BLOCK_BYTES, SLOTS_MAX
from protocol.messages.link import SlotState

log = logging.getLogger(__name__)

SPOT_CHECK_SLOTS = 16
CHANGES_MAX = 1 << 20
_STRIPES = 64
_WRITE_BACK_BYTES_MIN = BLOCK_BYTES // 4  # Smaller blocks are cheaper to write out together.


class SlotStore:
    """Safe to use from many threads.

    A slot's stripe lock keeps its stamp check and its bytes together. `_lock` guards the
    bookkeeping and is taken last; `_sync_lock` is taken first, and then `_index_lock`. The kernel
    reports a failed sync only once, so those two let one thread at a time sync each file.
    """

    def __init__(self, disk: Disk, path: str, name: str, size: int = 0) -> None:
        """Open `data.bin`, or create it with `size` bytes."""
        self.path = path
        self.name = name
        self.closed = False
        self.read_bytes = self.written_bytes = self.found_corrupt = 0
        self._lock = threading.Lock()
        self._sync_lock = threading.Lock()
        self._write_lock = threading.Lock()  # The kernel takes one write at a time; the others would spin.
        self._index_lock = threading.Lock()
        self._stripes = [threading.Lock() for _ in range(_STRIPES)]
        self._pending: dict[int, Entry] = {}  # Written, and not yet durable.
        self._unpunched: set[int] = set()  # Freed, with the old bytes still there.
        self._changed: dict[int, None] = {}
        self._sync_failures = 0
        self._saved_progress = Progress()
        try:
            with ExitStack() as undo:
                self._open(disk, size, undo)
                undo.pop_all()
        except OSError as error:
            raise from_os(error, f"cannot use {path}") from None
        self.spot_check()

    def _open(self, disk: Disk, size: int, undo: ExitStack) -> None:
        index_path, folder = f"{self.path}.index", os.path.dirname(self.path)
        if not (size or disk.exists(self.path) or disk.exists(index_path)):
            raise NotFound(f"{self.path} does not exist; give --size, such as --size 100G, to create it")
        disk.make_folders(folder)
        self._data = self._own(disk, self.path, undo)
        self._index_file = self._own(disk, index_path, undo)
        self._index = index = SlotIndex(self._index_file)
        label = index.label
        if label and label.cluster_id and label.name != self.name:
            raise InUse(f"{self.path} belongs to {label.name}; use that name, or another data file")
        found = self._data.size()
        # An index that outlived its data must not vouch for what is no longer there.
        index.cut(found // BLOCK_BYTES if label else 0)
        if found < BLOCK_BYTES:
            size = size or (label.total_slots * BLOCK_BYTES if label else 0)
            if not size or (found and not label):
                raise Invalid(f"{self.path} is smaller than one slot of 1 MiB; remove it and give --size")
            self._data.resize(size)
            label = label and dataclasses.replace(label, disk_id=secrets.token_hex(8))
        self._data.sync()
        disk.sync(folder)
        label = label or Label(self.name, secrets.token_hex(8), 0)
        label = dataclasses.replace(label, name=self.name, total_slots=self._slots_on_disk())
        if label != index.label:
            index.write_label(label)
        self.label = label
        self.progress = index.progress
        self.progress.scrub_slot = min(self.progress.scrub_slot, index.extent)
        self._stamp_floor = label.epoch << 32

    def _own(self, disk: Disk, path: str, undo: ExitStack) -> DiskFile:
        file = disk.open(path, create=True)
        undo.callback(file.close)
        if not file.lock():
            raise InUse(f"{self.path} is in use by another DataNode; give each node its own --data")
        return file

    def _slots_on_disk(self) -> int:
        return min(self._data.size() // BLOCK_BYTES, SLOTS_MAX)

    def close(self) -> None:
        """Waits for the operations under way, so that none can meet a reused descriptor."""
        with self._sync_lock, self._index_lock, ExitStack() as locks:
            for lock in (*self._stripes, self._lock):
                locks.enter_context(lock)
            self.closed = True
            self._data.close()
            self._index_file.close()

    # Identity

    def join(self, cluster_id: str, epoch: int) -> None:
        """Serve this daemon from now on. Writes that earlier ones ordered are refused."""
        self.relabel(cluster_id=cluster_id, epoch=epoch)
        self._stamp_floor = epoch << 32

    def relabel(self, **values: str | int) -> None:
        with self._index_lock:
            label = dataclasses.replace(self.label, **values)  # type: ignore[arg-type]
            if label != self.label:
                self._index.write_label(label)
                self.label = label

    def save_progress(self) -> None:
        if self.progress != self._saved_progress:
            with self._index_lock:
                progress = dataclasses.replace(self.progress)
                self._index.write_progress(progress)
                self._saved_progress = progress

    def is_intact(self) -> bool:
        """Whether the files are still the ones that were opened. Growth of `data.bin` is taken up."""
        slots = self._slots_on_disk()
        if slots < self.label.total_slots or self._data.is_unlinked() or self._index_file.is_unlinked():
            return False
        if slots > self.label.total_slots:
            with self._sync_lock:
                self._sync({})
            self.relabel(total_slots=slots)
        return True

    def disk_used_bytes(self) -> int:
        return self._data.used_bytes()

    def disk_free_bytes(self) -> int:
        return self._data.free_bytes()

    # Writing

    def _entry(self, slot: int) -> Entry:
        with self._lock:
            return self._pending.get(slot) or self._index.get(slot)

    def write(self, slot: int, stamp: int, checksum: int, data: Buffer) -> None:
        new = Entry(stamp, checksum, len(data))
        with self._stripes[slot % _STRIPES]:
            old = self._entry(slot)
            if old == new:
                return
            self._check_order(slot, old, new)
            failures, written = self._sync_failures, Entry(stamp)
            try:
                if self._slots_on_disk() < self.label.total_slots:
                    raise Error(f"{self.path} was truncated", self.name)  # Writing would hide the hole.
                if old.size > len(data) or slot in self._unpunched:
                    self._data.punch(slot * BLOCK_BYTES, BLOCK_BYTES)
                with self._write_lock:
                    self._data.write(slot * BLOCK_BYTES, data)
                if len(data) >= _WRITE_BACK_BYTES_MIN:
                    self._data.start_writing_back(slot * BLOCK_BYTES, len(data))
                written = new
                self.written_bytes += new.size
            except OSError as error:
                raise from_os(error, f"{self.name} cannot write to {self.path}", self.name) from None
            finally:
                with self._lock:
                    self._pending[slot] = written if failures == self._sync_failures else Entry(stamp)

    def adopt(self, slot: int, stamp: int, size: int, checksum: int) -> bool:
        """Like `write`, if the disk already has this content there, whatever the index says.

        The bytes are left alone: they may be the block's last copy, and a rewrite could be torn.
        """
        new = Entry(stamp, checksum, size)
        with self._stripes[slot % _STRIPES]:
            self._check_order(slot, self._entry(slot), new)
            failures = self._sync_failures
            found = self._is_on_disk(slot, size, checksum)
            with self._lock:
                if found := found and failures == self._sync_failures:
                    self._pending[slot] = new
        return found

    def _check_order(self, slot: int, old: Entry, new: Entry) -> None:
        if slot >= self.label.total_slots or not 0 < new.size <= BLOCK_BYTES:
            raise Invalid(f"{self.name} has no slot {slot} for {new.size} bytes", self.name)
        if new.stamp <= old.stamp or new.stamp < self._stamp_floor:
            raise Stale(f"slot {slot} of {self.name} has a newer owner", self.name)

    def confirm(self, writes: Sequence[tuple[int, int]]) -> None:
        """Make these slots durable, as written under these stamps. Callers that queue share a sync."""
        with self._sync_lock:
            with self._lock:
                batch = dict(self._pending) if any(slot in self._pending for slot, _ in writes) else {}
            if batch:
                self._sync(batch)
            with self._lock:
                for slot, stamp in writes:
                    entry = self._index.get(slot)
                    if entry.stamp != stamp or not entry.size or slot in self._pending:
                        raise Stale(f"{self.name} no longer holds what was written to slot {slot}", self.name)

    def _sync(self, batch: dict[int, Entry]) -> None:
        try:
            self._data.sync()
            if self._slots_on_disk() < self.label.total_slots or self._data.is_unlinked():
                raise Error(f"{self.path} was replaced", self.name)
            # A crash here leaves bytes that the index does not vouch for; their slots count as unwritten.
            with self._index_lock:
                with self._lock:
                    batch = {slot: entry for slot, entry in batch.items() if self._pending.get(slot) is entry}
                    self._index.put(batch)
                self._index.sync()  # Durable: now we may answer.
        except OSError as error:
            # After a failed sync the kernel may drop the data and let the next sync succeed.
            with self._lock:
                self._sync_failures += 1
                self._pending = {slot: Entry(entry.stamp) for slot, entry in self._pending.items()}
            raise from_os(error, f"{self.name} cannot sync {self.path}", self.name) from None
        with self._lock:
            for slot, entry in batch.items():
                if self._pending.get(slot) is entry:
                    del self._pending[slot]
            self._note_changes(batch)

    def free(self, slots: Iterable[int], stamp: int) -> None:
        """The index goes first: if a power cut left it vouching for holes, the disk would look wiped.

        A failing index stops nothing, since freeing may be the cure for a full disk.
        """
        freed = []
        for slot in slots:
            with self._stripes[slot % _STRIPES]:
                if slot < self.label.total_slots and stamp > self._entry(slot).stamp:
                    freed.append(slot)
                    with self._lock, suppress(OSError):
                        self._unpunched.add(slot)
                        self._pending.pop(slot, None)
                        self._index.put({slot: Entry(stamp)})
        if freed:
            with self._index_lock, suppress(OSError):
                self._index.sync()
        for slot in freed:
            with self._stripes[slot % _STRIPES]:
                if not self._entry(slot).size:
                    self._data.punch(slot * BLOCK_BYTES, BLOCK_BYTES)
                self._unpunched.discard(slot)

    # Reading

    def read(self, slot: int, size: int, checksum: int, newest_stamp: int) -> bytes:
        """The slot's bytes, if it is meant to hold this content. The reader checks them."""
        with self._stripes[slot % _STRIPES]:
            entry = self._entry(slot)
            if (entry.size, entry.checksum) != (size, checksum) or not size or entry.stamp > newest_stamp:
                raise Stale(f"slot {slot} no longer holds that block", self.name)
            self.read_bytes += size
            try:
                return self._data.read(slot * BLOCK_BYTES, size)
            except OSError as error:
                self._mark(slot, entry, corrupt=True)
                raise from_os(error, f"cannot read slot {slot}", self.name) from None

    def _is_on_disk(self, slot: int, size: int, checksum: int) -> bool:
        try:
            self._data.forget(slot * BLOCK_BYTES, BLOCK_BYTES)
            data = self._data.read(slot * BLOCK_BYTES, size)
        except OSError:
            return False
        return len(data) == size and checksum_of(data) == checksum

    def verify(self, slot: int, size: int, checksum: int) -> None:
        """Check a confirmed copy on the disk, and remember the verdict."""
        with self._stripes[slot % _STRIPES]:
            with self._lock:
                entry = self._index.get(slot)
                if (entry.size, entry.checksum) != (size, checksum) or not size or slot in self._pending:
                    raise Stale(f"slot {slot} does not hold that block", self.name)
            corrupt = not self._is_on_disk(slot, size, checksum)
            self._mark(slot, entry, corrupt=corrupt)
        if corrupt:
            raise Corrupt(f"the copy in slot {slot} is corrupt or unreadable", self.name)

    def _mark(self, slot: int, entry: Entry, *, corrupt: bool, quietly: bool = False) -> None:
        with self._lock, suppress(OSError):
            if entry.corrupt != corrupt and slot not in self._pending and not self.closed:
                if not quietly:
                    log.warning("slot %d is %s", slot, "corrupt or unreadable" if corrupt else "good again")
                self.found_corrupt += corrupt
                self._note_changes([slot])
                self._index.mark(slot, corrupt=corrupt)

    def spot_check(self) -> None:
        """Try a few copies. If all are bad the disk was wiped under its index: doubt every one."""
        extent = self._index.extent
        starts = range(0, extent, max(1, extent // SPOT_CHECK_SLOTS))
        pages = (self.report(start, min(starts.step, 256)) for start in starts)
        sample = [state for page in pages for state in islice((s for s in page if not s.corrupt), 1)]
        failures = 0
        for state in sample:
            try:
                return self.verify(*state[:3])
            except Corrupt:
                failures += 1
            except Stale:
                continue  # Freed since the report.
        if failures >= SPOT_CHECK_SLOTS // 2:
            log.error("%s does not hold what its index says; every copy is in doubt", self.path)
            for slot in range(extent):
                with self._stripes[slot % _STRIPES]:
                    if (entry := self._entry(slot)).size:
                        self._mark(slot, entry, corrupt=True, quietly=True)
        return None

    def looks_wiped(self) -> bool:
        return self._index.extent > 0 and self._data.is_hollow()

    # Reporting

    @property
    def extent(self) -> int:
        return self._index.extent

    def holds_data(self) -> bool:
        return any(self._entry(slot).size for slot in range(self.extent))

    def _state(self, slot: int) -> SlotState:
        entry = self._index.get(slot)
        if pending := self._pending.get(slot):
            # Not durable, so no good copy; but not empty either, or the daemon could not free it.
            return SlotState(slot, pending.size or entry.size, pending.checksum or entry.checksum, True)
        return SlotState(slot, entry.size, entry.checksum, entry.corrupt)

    def report(self, first: int, count: int) -> list[SlotState]:
        """The slots in a range that hold something."""
        with self._lock:
            end = min(first + count, max(self._index.extent, max(self._pending, default=0) + 1))
            return [state for slot in range(first, end) if (state := self._state(slot)).size]

    def _note_changes(self, slots: Iterable[int]) -> None:
        # Past the bound the daemon has long been away, and will ask for a full report on its return.
        if len(self._changed) < CHANGES_MAX:
            self._changed.update(dict.fromkeys(slots))

    def take_changes(self, limit: int) -> list[SlotState]:
        """A slot that is being written again waits for its sync, or its new copy would be taken for bad."""
        with self._lock:
            slots = list(islice((slot for slot in self._changed if slot not in self._pending), limit))
            for slot in slots:
                del self._changed[slot]
            return [self._state(slot) for slot in slots]
