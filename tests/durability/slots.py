"""A slot store on a fake disk, and seeded orders for it."""

import errno
import random

import pytest
from xxhash import xxh3_64_intdigest as checksum_of

from datanode.store import SlotStore
from protocol.errors import Corrupt, Stale
from protocol.limits import BLOCK_BYTES
from tests.support.fake_disk import READS

DATA = "/srv/nodes/Nodo1/data.bin"
SLOTS = 12


def open_store(disk, slots=SLOTS):
    return SlotStore(disk, DATA, "Nodo1", slots * BLOCK_BYTES)


def put(store, slot, stamp, data):
    store.write(slot, stamp, checksum_of(data), data)
    store.confirm([(slot, stamp)])


def good_slots(store):
    return {state.slot for state in store.report(0, store.extent) if not state.corrupt}


class Life:
    """Orders as a daemon would give them, and what the node has promised in return."""

    def __init__(self, disk, seed):
        self.disk, self.rng = disk, random.Random(seed)
        self.stamp = 0
        self.written = {}  # By slot: (stamp, bytes).
        self.confirmed = {}
        self.doubted = set()  # Confirmed, but the node may have it marked as unreadable.
        self.adopting = {}  # The index may forget these, but the bytes must stay.
        self.labels = []
        self.marks = [0]

    def start(self):
        self.store = open_store(self.disk)
        self.labels = [self._label(self.store)]
        return self

    @staticmethod
    def _label(store):
        return store.label.disk_id, store.label.cluster_id, store.label.epoch

    def work(self, steps):
        actions = [self.write] * 4 + [self.confirm] * 3
        actions += [self.free, self.adopt, self.join, self.mark, self.grow, self.misread]
        for _ in range(steps):
            self.rng.choice(actions)()

    def _disown(self, slot):
        for promises in (self.written, self.confirmed, self.adopting):
            promises.pop(slot, None)
        self.doubted.discard(slot)
        self.stamp += 1

    def _some_confirmed(self):
        return self.rng.sample(sorted(self.confirmed), min(len(self.confirmed), 1))

    def write(self):
        slot, data = self.rng.randrange(SLOTS), self.rng.randbytes(self.rng.randint(9, 6000))
        self._disown(slot)
        self.store.write(slot, self.stamp, checksum_of(data), data)
        self.written[slot] = self.stamp, data

    def confirm(self):
        written, self.written = self.written, {}
        self.store.confirm([(slot, stamp) for slot, (stamp, _) in written.items()])
        self.confirmed.update(written)
        self.adopting = {slot: data for slot, data in self.adopting.items() if slot not in written}

    def free(self):
        slots = self.rng.sample(range(SLOTS), 2)
        for slot in slots:
            self._disown(slot)
        self.store.free(slots, self.stamp)

    def adopt(self):
        for slot in self._some_confirmed():
            data = self.confirmed[slot][1]
            self._disown(slot)
            self.adopting[slot] = data
            assert self.store.adopt(slot, self.stamp, len(data), checksum_of(data))
            self.written[slot] = self.stamp, data

    def misread(self):
        for slot in self._some_confirmed():
            data = self.confirmed[slot][1]
            self.doubted.add(slot)
            self.disk.fail(errno.EIO, READS, times=1)
            with pytest.raises(Corrupt):
                self.store.verify(slot, len(data), checksum_of(data))
            self.store.verify(slot, len(data), checksum_of(data))

    def join(self):
        epoch = (self.stamp >> 32) + 1
        self.stamp = epoch << 32
        self.labels.append((self.store.label.disk_id, "cluster", epoch))
        self.store.join("cluster", epoch)
        del self.labels[:-1]

    def mark(self):
        self.marks.append(self.marks[-1] + 1)
        self.store.progress.sequence = self.marks[-1]
        self.store.save_progress()
        del self.marks[:-1]

    def grow(self):
        file = self.disk.open(DATA)
        file.resize(file.size() + BLOCK_BYTES)
        assert self.store.is_intact()

    def check(self, disk):
        store = open_store(disk)
        assert not self.labels or self._label(store) in self.labels
        assert store.progress.sequence in self.marks
        self._check_copies(store, self.confirmed)
        for slot, data in self.adopting.items():
            assert disk.open(DATA).read(slot * BLOCK_BYTES, len(data)) == data
        # A client may ask the restarted node to confirm: a yes must hold, as must a new copy.
        promised = dict(self.confirmed)
        for slot, (stamp, data) in self.written.items():
            try:
                store.confirm([(slot, stamp)])
            except Stale:
                continue
            promised[slot] = stamp, data
        promised[0] = self.stamp + 1, b"after the restart"
        put(store, 0, *promised[0])
        disk.power_cut()
        self._check_copies(open_store(disk), promised)

    def _check_copies(self, store, copies):
        assert good_slots(store) >= copies.keys() - self.doubted
        for slot, (stamp, data) in copies.items():
            for late in (stamp - 1, stamp):
                store.free([slot], late)
                with pytest.raises(Stale):
                    store.write(slot, late, checksum_of(b"late"), b"late")
            assert store.read(slot, len(data), checksum_of(data), stamp) == data
