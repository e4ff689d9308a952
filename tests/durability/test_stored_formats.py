"""Whatever is on the disk, even under a valid checksum, loads or gives a typed error."""

import json
import struct
import zlib
from contextlib import suppress
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from datanode import index
from metadata import changes, checkpoint, tables
from metadata.checkpoint import Action, Edit
from metadata.facts import Trashed
from metadata.tree import File
from protocol.errors import BadVersion, Corrupt, Error
from protocol.limits import BLOCK_BYTES, SLOTS_MAX
from tests.durability.history import (
    FOLDER,
    History,
    assert_consistent,
    describe,
    items_of,
    load,
    settled,
    some_file,
    table_of,
)
from tests.durability.slots import DATA, good_slots, open_store, put
from tests.support.fake_disk import FakeDisk

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)

NUMBERS = [0, 1, 255, 256, 2**16, 2**31 - 1, 2**32 - 1, 2**32, 2**63, 2**64 - 1]
PIECES = st.one_of(
    st.binary(max_size=4),
    st.sampled_from([b"%d" % number for number in NUMBERS]),
    st.sampled_from([b"\xff" * 4, b"\0" * 4, b"\n", b"/", b"..", b"-", "٣".encode()]),
)
SPLICES = st.lists(
    st.tuples(st.integers(0, 9999), st.none() | st.integers(0, 9), PIECES), min_size=1, max_size=3
)
JSON_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.sampled_from([-1, *NUMBERS, "", "../x", "\ud800", "\0", "Nodo2"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["name", "x"]), inner),
    max_leaves=3,
)


def mutate(data, splices):
    """Each splice is a place, how many bytes go (None: as many as come), and what comes."""
    for place, count, piece in splices:
        place %= len(data) or 1
        data = data[:place] + piece + data[place + (len(piece) if count is None else count) :]
    return data


sample = cache(settled)


def seal_table(body):
    return body + b"SEAL=%016x\n" % xxh3_64_intdigest(body)


def table_body(disk, path):
    return disk.read(path).rpartition(b"SEAL=")[0]


def seal_record(history, body, version=1, count=1):
    rest = struct.pack("<HQII", version, history.state.sequence + 1, count, len(body)) + body
    return b"YJNL" + struct.pack("<Q", xxh3_64_intdigest(rest, history.state.journal_salt)) + rest


def with_record(history, record):
    disk = history.disk.clone()
    path = f"{FOLDER}/journal/{history.state.sequence + 1:016d}"
    disk.write(path, record)
    return disk, path


def seal_sector(body, version=1, generation=99):
    sector = struct.pack("<4sHQH", b"YIDX", version, generation, len(body)) + body
    return sector + struct.pack("<I", zlib.crc32(sector))


def loads_or_is_refused(disk):
    try:
        state = load(disk)
    except (Corrupt, BadVersion):
        return
    assert_consistent(state)
    assert all(len(node.used) <= 1 << 20 for node in state.nodes.values())
    history = History(disk).start()
    history.checkpoint()
    assert load(disk).sequence == state.sequence


def test_a_file_table_reads_back_as_it_was_written():
    history = History(FakeDisk()).start()
    history.work(100)
    names = {number: node.record.name for number, node in history.state.nodes.items()}
    numbers = {name: number for number, name in names.items()}
    files = items_of(history.state, File)
    assert files
    for file in files:
        assert describe(tables.parse_file("", tables.render_file(file, names), numbers)) == describe(file)


@seeded
@given(SPLICES)
def test_a_resealed_file_table(splices):
    disk, path = sample().disk.clone(), table_of(some_file(sample().state))
    disk.write(path, seal_table(mutate(table_body(disk, path), splices)))
    loads_or_is_refused(disk)


def test_a_table_that_names_a_slot_beyond_every_node_is_damaged():
    disk, victim = sample().disk.clone(), some_file(sample().state)
    slot = victim.copies_of(0)[0][1]
    body = table_body(disk, table_of(victim)).replace(b" %d]" % slot, b" %d]" % (SLOTS_MAX - 1), 1)
    disk.write(table_of(victim), seal_table(body))
    (damage,) = load(disk).damaged_files.values()
    assert f"there never was a slot {SLOTS_MAX - 1}" in damage


@seeded
@given(
    st.integers(0, 8),
    st.integers(-3, 9),
    st.sampled_from(["", "..", "a/b", "same", "x" * 255, "año"]),
    st.integers(-3, 9) | st.just(2**31 - 1),
)
def test_a_resealed_directory_record(place, number, name, parent):
    disk = sample().disk.clone()
    record = tables.render_directory(tables.DirectoryRecord(number, name, parent, -1))
    for table, data in zip((tables.DIRECTORIES, tables.DIRECTORY_EXTRAS), record, strict=True):
        disk.open(f"{FOLDER}/{table}").write(place * len(data), data)
    loads_or_is_refused(disk)
    assert len(items_of(load(disk), File)) == len(items_of(sample().state, File))


@seeded
@given(st.binary(min_size=264, max_size=264) | st.binary(), st.binary(max_size=17))
def test_noise_is_no_directory_record(data, extra):
    assert not tables.parse_directory(data, extra)[1]


@seeded
@given(st.data(), st.sampled_from(["summary", "node", "fact"]), JSON_VALUES)
def test_a_resealed_json_table(data, part, value):
    disk = sample().disk.clone()
    table = f"{Trashed.folder}/{sample().state.trash.order[0]}" if part == "fact" else tables.MANIFEST
    values = tables.parse_json(disk.read(f"{FOLDER}/{table}"))
    target = values["nodes"][0] if part == "node" else values
    # A node's size is the one number that nothing can contradict.
    target[data.draw(st.sampled_from(sorted({*target, "format", "other"} - {"total_slots"})))] = value
    disk.write(f"{FOLDER}/{table}", tables.render_json(values))
    loads_or_is_refused(disk)


@seeded
@given(SPLICES)
def test_a_mutated_json_table_is_refused_or_unchanged(splices):
    data = sample().disk.read(f"{FOLDER}/{tables.MANIFEST}")
    with suppress(Corrupt, BadVersion):
        assert tables.parse_json(mutate(data, splices)) == tables.parse_json(data)


def test_deeply_nested_json_is_refused():
    with pytest.raises(Corrupt):
        tables.parse_json(b"[" * 100_000)


@cache
def next_changes():
    """One change of each kind, made just after the sample's last."""
    found, seed = {}, 0
    while len(found) < len(changes.CHANGE_TYPES) - 3:  # All but those that make and drop nodes.
        assert seed < 1000, f"the author makes only {sorted(kind.__name__ for kind in found)}"
        history, made = History(sample().disk.clone(), seed := seed + 1).start(), []

        def commit(change, state=history.state, made=made):
            changes.apply(state, change)
            made.append(change)

        history.author.commit = commit
        history.author.something()
        found.update((type(change), change) for change in made if not isinstance(change, changes.SetNode))
    return [*found.values(), changes.NewCluster("new", 1), changes.DropNode(1)]


@settings(seeded, max_examples=400)
@given(st.data(), SPLICES)
def test_a_resealed_journal_record(data, splices):
    change = data.draw(st.sampled_from(next_changes()))
    packed = mutate(change.pack(), splices)
    body = struct.pack("<HI", change.type_code, len(packed)) + packed
    loads_or_is_refused(with_record(sample(), seal_record(sample(), body))[0])


@seeded
@given(st.binary(max_size=40), st.sampled_from([0, 1, 2**32 - 1]))
def test_noise_in_a_sealed_journal_record(body, count):
    loads_or_is_refused(with_record(sample(), seal_record(sample(), body, count=count))[0])


@settings(seeded, max_examples=400)
@given(SPLICES)
def test_a_resealed_redo_file_edits_nothing_outside_the_folder(splices):
    edits = [
        Edit(Action.MAKE_FOLDER, "a"),
        Edit(Action.PATCH, "a/b", b"data", 264),
        Edit(Action.REMOVE, "a/b"),
    ]
    assert checkpoint.decode_redo(checkpoint.encode_redo(edits), "redo") == edits
    body = mutate(checkpoint.encode_redo(edits)[:-8], splices)
    with suppress(Corrupt, BadVersion):
        for action, path, _, offset in checkpoint.decode_redo(body + xxh3_64_digest(body), "redo"):
            assert Action(action) and offset < 1 << 40
            assert "\0" not in path and not {"", ".", ".."} & set(path.split("/"))


def node_disk():
    disk = FakeDisk()
    store = open_store(disk)
    store.join("cluster", 0)
    for slot in range(3):
        put(store, slot, 1, b"block")
    store.close()
    return disk, store


@seeded
@given(SPLICES, st.booleans(), st.sampled_from([99, 2**64 - 1]))
def test_a_resealed_index_header(splices, is_label, generation):
    disk, store = node_disk()
    body = mutate((store.label if is_label else store.progress).pack(), splices)
    disk.open(f"{DATA}.index").write(0 if is_label else 1024, seal_sector(body, generation=generation))
    try:
        store = open_store(disk)
    except Error as error:
        assert DATA in str(error)
        return
    store.join("cluster", 5)
    store.progress.scrub_slot += 1
    store.save_progress()
    assert good_slots(store) == {0, 1, 2}


def test_a_scrub_cannot_resume_past_the_last_slot():
    disk, store = node_disk()
    store.progress.scrub_slot = 2**32 - 1
    disk.open(f"{DATA}.index").write(1024, seal_sector(store.progress.pack(), generation=99))
    assert open_store(disk).progress.scrub_slot == 3


@seeded
@given(st.binary(min_size=27, max_size=27), st.booleans())
def test_a_garbled_index_entry_costs_only_its_slot(raw, resealed):
    disk, _ = node_disk()
    entry = raw + struct.pack("<I", zlib.crc32(raw, 1) ^ (not resealed))
    disk.open(f"{DATA}.index").write(index.ENTRIES_OFFSET + index.ENTRY_BYTES, entry)
    store = open_store(disk)
    assert good_slots(store) >= {0, 2}
    assert all(state.size <= BLOCK_BYTES for state in store.report(0, 9))
    assert resealed or good_slots(store) == {0, 2}


def newer_file_table(disk):
    path = table_of(some_file(sample().state))
    disk.write(path, seal_table(b"NEW=1\n" + table_body(disk, path).replace(b"FORMAT=1", b"FORMAT=2")))
    return path


def newer_json(disk, table=tables.MANIFEST):
    disk.write(f"{FOLDER}/{table}", json.dumps({"format": 2}).encode())
    return f"{FOLDER}/{table}"


def newer_fact(disk):
    return newer_json(disk, f"{Trashed.folder}/{sample().state.trash.order[0]}")


def newer_redo(disk):
    disk.write(path := f"{FOLDER}/{tables.REDO}", b"YRDO\2\0new" + xxh3_64_digest(b"YRDO\2\0new"))
    return path


def newer_journal(disk):
    disk.write(path := with_record(sample(), b"")[1], seal_record(sample(), b"new", version=2))
    return path


@pytest.mark.parametrize("plant", [newer_file_table, newer_json, newer_fact, newer_redo, newer_journal])
def test_a_newer_format_is_refused_by_name_and_left_alone_even_by_salvage(plant):
    disk = sample().disk.clone()
    path = plant(disk)
    planted = disk.read(path)
    with pytest.raises(BadVersion, match="format version 2") as refusal:
        load(disk, salvage=True)
    assert path in str(refusal.value) and disk.read(path) == planted


def test_a_newer_kind_of_change_is_refused_by_name():
    disk, path = with_record(sample(), seal_record(sample(), struct.pack("<HI", 999, 0)))
    with pytest.raises(BadVersion, match=f"{path} holds change type 999"):
        load(disk, salvage=True)


def test_a_newer_index_is_refused_by_name_and_left_alone():
    disk, _ = node_disk()
    disk.open(f"{DATA}.index").write(0, seal_sector(b"new", version=2))
    planted = disk.read(f"{DATA}.index")
    with pytest.raises(BadVersion, match=f"{DATA}.index has format version 2"):
        open_store(disk)
    assert disk.read(f"{DATA}.index") == planted
