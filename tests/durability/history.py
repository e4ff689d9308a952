"""Seeded histories that use every change record, and a picture of a state to compare others with."""

import random
from array import array

from metadata import changes, tables
from metadata.changes import BlockCopies, FileRow, pack_words
from metadata.checkpoint import take_snapshot
from metadata.clones import Clone, CloneBlocks, CloneFiles
from metadata.facts import DirectoryQuota, NodeRecord, Policy, Trashed, UserQuota
from metadata.store import LocalStore
from metadata.tree import (
    SHELF_INDEX,
    TRASH_INDEX,
    Directory,
    File,
    block_row,
    lineage,
    pack_codes,
    totals,
    walk,
)
from protocol.coding import COMPRESS, DEDUP, ENCRYPT, BlockCode, key_bytes, proof_bytes
from protocol.messages.names import BINARY, CSV_CUTS, TEXT
from tests.support.fake_disk import FakeDisk
from tests.support.quotas import assert_rules_are_sound
from tests.support.sharing import assert_users_are_counted

FOLDER = "/srv/home/metadata"
NODE_SLOTS = 1003
CODINGS = (0, 0, 0, COMPRESS, ENCRYPT, COMPRESS | ENCRYPT, COMPRESS | DEDUP)
ODD_NAMES = ("f", "a b", "año", "-rf", "YJNL", "line\nbreak", "x" * 200)


def items_of(state, kind=object):
    return [item for top in state.tops for item in walk(top) if isinstance(item, kind)]


def path_of(item):
    return tuple(step.name for step in lineage(item))


def describe(item):
    if isinstance(item, Directory):
        return item.index, item.mtime_ns, totals(item)
    blocks = [(item.content(n), item.copies_of(n), item.pinned(n)) for n in range(item.block_count)]
    coding = (item.coding, item.key, item.codes(0, item.block_count), item.stored_size)
    return (
        item.type,
        item.size,
        item.mtime_ns,
        item.owner,
        item.version,
        item.copies,
        item.csv,
        blocks,
        coding,
    )


def picture(state):
    return {
        "run": (state.sequence, state.cluster_id, state.epoch, state.run_id, dict(state.runs)),
        "tree": {path_of(item): describe(item) for item in items_of(state)},
        "nodes": {number: (node.record, node.bitmap()) for number, node in state.nodes.items()},
        "facts": {folder: dict(facts) for folder, facts in state.facts.items()},
        "next directory": state.next_directory_index(),
        "damage": (list(state.damage), list(state.damaged_files.values())),
    }


class Author:
    """Makes changes that fit the state, as the daemon does. `commit` must apply each at once."""

    def __init__(self, state, rng, commit):
        self.state, self.rng, self.commit = state, rng, commit

    def something(self):
        actions = [self.add_files] * 3 + [self.add_directories, self.move] * 2
        actions += [self.drop_files, self.drop_directory, self.cut, self.recopy, self.set_copies]
        actions += [self.throw_away, self.bring_back, self.change_nodes, self.start_epoch, self.end_doubt]
        actions += [self.set_time, self.extend, self.publish_draft, self.append_draft]
        actions += [self.clone, self.clone, self.snapshot, self.set_rules, self.deduplicate]
        self.rng.choice(actions)() if self.state.nodes else self.format()

    def _name(self):
        return f"{self.rng.choice(ODD_NAMES)}{self.state.sequence}-{self.rng.getrandbits(32):x}"

    def _pick(self, kind):
        items = [item for item in walk(self.state.root) if isinstance(item, kind) and item.parent]
        return self.rng.sample(items, min(len(items), 1))

    def _directory(self):
        return self.rng.choice([self.state.root, *self._pick(Directory) * 2])

    def start_epoch(self):
        self.commit(changes.StartEpoch(f"run{self.state.sequence}", self.state.epoch + 1))

    def end_doubt(self):
        self.commit(changes.EndDoubt())

    def format(self):
        self.commit(changes.NewCluster(f"cluster{self.state.sequence}", self.state.sequence))
        for number in (1, 2, 3):
            self.commit(changes.SetNode.of(NodeRecord(f"Nodo{number}", number, NODE_SLOTS)))

    def change_nodes(self):
        if 4 in self.state.nodes:
            self.commit(changes.DropNode(4))
        else:
            self.commit(changes.SetNode.of(NodeRecord("Spare", 4, self.rng.randint(1, 99))))

    def add_directories(self, count=1):
        for _ in range(count):
            index = self.state.next_directory_index()
            self.commit(
                changes.AddDirectory(index, self._directory().index, self._name(), self.state.sequence)
            )

    def drop_directory(self):
        for directory in self._pick(Directory):
            self.drop_files(directory)
            if not directory.children:
                self.commit(changes.DropDirectory(directory.index))

    def _free_slots(self):
        return {number: self.state.nodes[number].used.search(0) for number in (1, 2, 3)}

    def _blocks(self, free, coding, width=2):
        """The logical size, the rows, a wrapped key and the codes of a few blocks."""
        rng = self.rng
        sizes, words = [rng.randint(1, 1 << 20) for _ in range(rng.randrange(4))], array("I")
        for size in sizes:
            copies = [(node, next(free[node])) for node in rng.sample((1, 2, 3), width)]
            words.extend(block_row(size, rng.getrandbits(64), copies, width))
        if coding & COMPRESS:
            sizes = [rng.randint(size, 1 << 20) for size in sizes]
        codes = [BlockCode(size, rng.randbytes(proof_bytes(coding))) for size in sizes if coding]
        return sum(sizes), pack_words(words), rng.randbytes(key_bytes(coding)), pack_codes(codes)

    def _row(self, directory, name, free, coding=None):
        coding = self.rng.choice(CODINGS) if coding is None else coding
        rng, (size, words, *coded) = self.rng, self._blocks(free, coding)
        origin = (rng.getrandbits(60), "ana", rng.getrandbits(64))
        return FileRow(
            directory,
            name,
            rng.choice((TEXT, BINARY)),
            size,
            *origin,
            2,
            words,
            rng.choice(CSV_CUTS),
            coding,
            *coded,
        )

    def add_files(self, count=3):
        free = self._free_slots()
        self.commit(
            changes.AddFiles([self._row(self._directory().index, self._name(), free) for _ in range(count)])
        )

    def _end_of(self, file):
        return file.parent.index, file.name, file.size, max(file.block_count - self.rng.randrange(2), 0)

    def extend(self, files=None):
        for file in files or self._pick(File):
            rng, width = self.rng, self.rng.randint(1, 3)
            facts = (rng.choice((TEXT, BINARY)), rng.choice(CSV_CUTS), rng.getrandbits(60))
            content = self._blocks(self._free_slots(), file.coding, width)[1:]
            self.commit(changes.ExtendFile(*self._end_of(file), *facts, width, *content))

    def _draft(self, coding=None):
        entry = Trashed(f"{self.state.sequence:020d}", "/draft", self.state.sequence, doomed=True)
        self.commit(changes.SetFact.of(entry))
        self.commit(changes.AddFiles([self._row(TRASH_INDEX, entry.key, self._free_slots(), coding)]))
        self.extend([draft := self.state.file(TRASH_INDEX, entry.key)])
        return entry.key, draft.size

    def publish_draft(self):
        key, size = self._draft()
        self.commit(changes.PublishDraft(self._directory().index, self._name(), key, size, 7))
        self.commit(changes.DropFact(Trashed.folder, key))

    def append_draft(self):
        for file in self._pick(File):
            key, size = self._draft(file.coding)
            self.commit(changes.AppendDraft(*self._end_of(file), key, size, 8))
            self.commit(changes.DropFact(Trashed.folder, key))

    def _clone(self, file, directory):
        """In two steps, as a long file is."""

        def row(blocks):
            return Clone(file.name, file.version, file.size, blocks, name, version, "eva", 9)

        name, version, half = self._name(), self.rng.getrandbits(64), file.block_count // 2
        self.commit(CloneFiles(file.parent.index, directory.index, [row(half)]))
        end = (directory.children[name].size, max(half - 1, 0))
        self.commit(CloneBlocks(file.parent.index, directory.index, [row(file.block_count)], *end))

    def clone(self):
        for file in self._pick(File):
            self._clone(file, self._directory())

    def snapshot(self):
        state = self.state
        if not state.snapshots_of(state.root):
            self.commit(changes.AddDirectory(state.next_directory_index(), SHELF_INDEX, "0", 0))
        index = state.next_directory_index()
        self.commit(changes.AddDirectory(index, state.snapshots_of(state.root).index, self._name(), 1))
        for file in self._pick(File):
            self._clone(file, state.directories[index])

    def set_rules(self):
        key, limits = str(self._directory().index), (self.rng.getrandbits(40), -1)
        for fact in DirectoryQuota(key, *limits), UserQuota("ana", *limits), Policy(key, 3, COMPRESS, DEDUP):
            self.commit(changes.SetFact.of(fact))
        self.state.holdings.of(self.state.root)

    def deduplicate(self):
        """A new file that has a stored block twice, with more copies than the file wants."""
        for file in self._pick(File):
            if file.block_count:
                content, copies = file.content(0), file.copies_of(0)
                words = pack_words(array("I", block_row(*content, copies, len(copies)) * 2))
                codes = pack_codes([BlockCode(content[0], bytes(32))] * 2)
                head = (self._directory().index, self._name(), BINARY, 2 * content[0], 5, "eva")
                version = self.rng.getrandbits(64)
                self.commit(
                    changes.AddFiles([FileRow(*head, version, 1, words, "", DEDUP, b"", codes, len(copies))])
                )

    def drop_files(self, directory=None):
        directory = directory or self._directory()
        names = [name for name in directory.order if isinstance(directory.children[name], File)]
        self.commit(changes.DropFiles(directory.index, names[:4]))

    def cut(self):
        for file in self._pick(File):
            self.commit(changes.CutFile(file.parent.index, file.name, file.block_count // 2))

    def move(self):
        for item in self._pick(object):
            if item not in lineage(target := self._directory()):
                self.commit(changes.MoveItem(item.parent.index, item.name, target.index, self._name()))

    def recopy(self):
        for file in self._pick(File):
            if file.block_count:
                nodes = self.rng.sample((1, 2, 3), self.rng.randint(1, 3))
                copies = [(node, self.state.nodes[node].used.index(0)) for node in nodes]
                self.commit(changes.SetBlockCopies([BlockCopies.of(file, 0, copies, len(copies))]))

    def set_copies(self):
        for file in self._pick(File):
            self.commit(changes.SetFileCopies(file.parent.index, file.name, self.rng.randint(1, 3)))

    def set_time(self):
        for item in self._pick(object) or [self.state.root]:
            place = (item.index, "") if isinstance(item, Directory) else (item.parent.index, item.name)
            self.commit(changes.SetItemTime(*place, self.rng.randrange(-(2**63), 2**63)))

    def throw_away(self):
        for item in self._pick(object):
            entry = Trashed(f"{self.state.sequence:020d}", f"/{item.name}", self.state.sequence)
            self.commit(changes.MoveItem(item.parent.index, item.name, TRASH_INDEX, entry.key))
            self.commit(changes.SetFact.of(entry))

    def bring_back(self):
        for key in self.state.trash.order[:1]:
            self.commit(changes.MoveItem(TRASH_INDEX, key, self._directory().index, self._name()))
            self.commit(changes.DropFact(Trashed.folder, key))


class History:
    """One daemon's life on a disk. `allowed` has the states that a restart may find just now."""

    def __init__(self, disk, seed=0):
        self.disk = disk
        self.rng = random.Random(seed)
        self.allowed = []
        self.kinds = set()

    def start(self):
        self.store = LocalStore(self.disk, FOLDER)
        self.state = self.store.load()
        self.allowed = [picture(self.state)]  # A daemon acts on what it loads, so it must never be undone.
        self.author = Author(self.state, self.rng, self._commit)
        self._batch = []
        return self

    def expect(self, state):
        assert_users_are_counted(state)
        assert_rules_are_sound(state)
        assert_rules_are_sound(self.state)
        found = picture(state)
        differences = {
            key: (found[key], last) for key, last in self.allowed[-1].items() if found[key] != last
        }
        assert found in self.allowed, f"found and expected: {differences}"

    def _commit(self, change):
        changes.apply(self.state, change)
        self._batch.append(change)
        self.kinds.add(type(change))

    def append(self):
        batch, self._batch = self._batch, []
        if batch:
            self.allowed.append(picture(self.state))
            self.store.append(batch)
            del self.allowed[:-1]
        self.store.make_room()

    def checkpoint(self):
        self.append()
        self.store.checkpoint(take_snapshot(self.state))

    def work(self, appends):
        for _ in range(appends):
            for _ in range(self.rng.randint(1, 3)):
                self.author.something()
            self.append()

    def work_and_checkpoint(self, rounds):
        """The journal runs on between a snapshot and its writing, as it does on the daemon's two lanes."""
        for _ in range(rounds):
            self.work(2)
            snapshot = take_snapshot(self.state)
            self.work(self.rng.randrange(3))
            self.store.checkpoint(snapshot)


def load(disk, **options):
    return LocalStore(disk, FOLDER, **options).load()


def settled(seed=0):
    """A history whose tables are up to date."""
    history = History(FakeDisk(seed), seed).start()
    history.author.format()
    history.author.add_directories(6)
    history.author.add_files(20)
    history.author.throw_away()
    history.checkpoint()
    return history


def table_of(file):
    return f"{FOLDER}/{tables.folder_of(file.parent.index)}/{file.name}"


def some_file(state):
    return next(file for file in items_of(state, File) if file.block_count and path_of(file)[0] == "root")


def assert_consistent(state):
    assert_users_are_counted(state)
    assert sum(top.slots for top in state.tops) == sum(file.slot_count for file in items_of(state, File))
    assert {directory.index for directory in items_of(state, Directory)} == state.directories.keys()
    assert state.facts_of(Trashed).keys() == state.trash.children.keys()
