"""A torn tail is dropped. Any other damage is named, costs only what it hit, and frees no slot."""

import errno
import random

import pytest

from metadata import changes, journal, tables
from metadata.checkpoint import take_snapshot
from metadata.facts import Trashed
from metadata.inspection import inspect_tables
from metadata.store import LocalStore
from metadata.tree import File
from protocol.errors import Corrupt
from tests.durability.cuts import SEEDS, Cuts
from tests.durability.history import (
    FOLDER,
    History,
    assert_consistent,
    describe,
    items_of,
    load,
    path_of,
    picture,
    settled,
    some_file,
    table_of,
)
from tests.support.fake_disk import READS


def files_of(state):
    return {
        path_of(file): describe(file) for file in items_of(state, File) if file not in state.damaged_files
    }


def bitmaps_of(state):
    return {number: node.bitmap() for number, node in state.nodes.items()}


@pytest.fixture
def three_records(monkeypatch):
    """The disk, its one segment, where the last three records end, and the state after each."""
    monkeypatch.setattr(journal, "SEGMENT_BYTES", 1 << 20)
    history = settled()
    pictures = []
    for _ in range(3):
        history.author.add_directories()
        history.append()
        pictures.append(picture(history.state))
    (name,) = history.disk.names(f"{FOLDER}/journal")
    path = f"{FOLDER}/journal/{name}"
    records = journal.find_records(history.state.journal_salt, history.disk.read(path), path)
    return history.disk, path, [record.end for record in records][-3:], pictures


def test_a_tail_torn_at_any_byte_is_dropped_and_written_over(three_records):
    disk, path, ends, pictures = three_records
    for size in range(ends[1], ends[2]):
        twin = disk.clone()
        twin.open(path).resize(size)
        history = History(twin, size).start()
        assert picture(history.state) == pictures[1]
        history.work(1)
        history.expect(load(twin))


def test_damage_at_any_byte_of_the_journals_middle_is_named(three_records):
    disk, path, ends, _ = three_records
    for offset in range(ends[0], ends[1]):
        twin = disk.clone()
        twin.flip_bit(path, offset)
        with pytest.raises(Corrupt, match=f"damaged in {path} at byte {ends[0]}.*--salvage"):
            load(twin)


def test_a_vanished_segment_is_named():
    history = settled()
    history.work(40)
    names = sorted(history.disk.names(f"{FOLDER}/journal"))
    assert len(names) > 2
    for name in names[:-1]:
        twin = history.disk.clone()
        twin.remove(f"{FOLDER}/journal/{name}")
        with pytest.raises(Corrupt, match="the journal is damaged"):
            load(twin)


@pytest.mark.parametrize("seed", SEEDS)
def test_salvage_keeps_all_before_the_damage_and_stays_in_doubt_even_if_it_is_cut_short(three_records, seed):
    def check(disk):
        load(disk, salvage=True)
        state = load(disk)
        assert picture(state)["tree"] == pictures[0]["tree"]
        assert len(state.damage) == 1 and f"damaged in {path}" in state.damage[0]
        assert disk.read(path.replace("/journal/", "/journal.damaged/")) == damaged

    disk, path, ends, pictures = three_records
    disk.flip_bit(path, ends[0] + 20)
    damaged = disk.read(path)
    cuts = Cuts(disk, seed, lambda disk: load(disk, salvage=True), check)
    load(disk, salvage=True)
    cuts.now()


def test_any_flipped_bit_in_a_file_table_costs_only_that_file_and_holds_its_slots():
    history = settled()
    victim, others = some_file(history.state), files_of(history.state)
    del others[path_of(victim)]
    for offset in range(0, len(history.disk.read(table_of(victim))), 3):
        disk = history.disk.clone()
        disk.flip_bit(table_of(victim), offset, offset % 8)
        state = load(disk)
        assert [path_of(file) for file in state.damaged_files] == [path_of(victim)]
        assert files_of(state) == others
        assert bitmaps_of(state) == bitmaps_of(history.state)


def test_a_table_that_could_not_be_read_is_back_at_the_next_start():
    history = settled()
    disk, before = history.disk, files_of(history.state)
    disk.fail(errno.EIO, READS, table_of(some_file(history.state)))
    assert len(history.start().state.damaged_files) == 1
    history.author.start_epoch()
    history.checkpoint()
    disk.heal()
    state = load(disk)
    assert files_of(state) == before and not state.in_doubt


def test_the_slots_of_a_vanished_table_are_held_across_restarts_until_the_admin_accepts_the_loss():
    history = settled()
    before = bitmaps_of(history.state)
    history.disk.remove(table_of(some_file(history.state)))
    for _ in range(2):
        assert history.start().state.damage == ["1 file table vanished from archivos/"]
        assert bitmaps_of(history.state) == before
        history.author.start_epoch()
        history.checkpoint()
    history.author.end_doubt()
    history.append()
    state = load(history.disk)
    assert not state.in_doubt and not any(node.held.any() for node in state.nodes.values())


def test_an_earlier_release_does_not_cover_later_damage():
    history = settled()
    history.author.end_doubt()
    history.append()
    history.disk.remove(table_of(some_file(history.state)))
    assert bitmaps_of(load(history.disk)) == bitmaps_of(history.state)


def test_a_damaged_file_that_moves_never_turns_into_an_empty_one():
    history = settled()
    victim, disk = some_file(history.state), history.disk
    disk.flip_bit(table_of(victim), 9)
    damaged = disk.read(table_of(victim))
    history.author.commit(changes.MoveItem(victim.parent.index, victim.name, 0, "moved"))
    history.append()
    history.start().checkpoint()
    assert [file.name for file in load(disk).damaged_files] == ["moved"]
    assert disk.read(f"{FOLDER}/archivos/0/moved") == damaged


def test_a_vanished_table_does_not_bring_back_the_files_removed_with_it():
    history = settled()
    directory = max(history.state.directories.values(), key=lambda directory: len(directory.order))
    files = [item for item in directory.page("", 99) if isinstance(item, File)]
    history.disk.remove(table_of(files[0]))
    history.author.commit(changes.DropFiles(directory.index, [file.name for file in files]))
    history.author.add_files(9)
    history.append()
    assert files_of(load(history.disk)) == files_of(history.state)


@pytest.mark.parametrize("table", [tables.DIRECTORIES, tables.DIRECTORY_EXTRAS])
@pytest.mark.parametrize("harm", ["flip", "noise", "truncate", "remove"])
def test_a_damaged_directory_table_is_named_and_loses_no_file(table, harm):
    history = settled()
    disk, path = history.disk, f"{FOLDER}/{table}"
    record_bytes = len(disk.read(path)) // tables.RECORDS_PER_GROWTH
    if harm == "flip":
        disk.flip_bit(path, 2 * record_bytes + 5)
    elif harm == "noise":
        disk.write(path, disk.rng.randbytes(len(disk.read(path))))
    elif harm == "truncate":
        disk.open(path).resize(2 * record_bytes + 7)
    else:
        disk.remove(path)
    contents = sorted(files_of(history.state).values())
    state = history.start().state
    assert f"record 2 of {tables.DIRECTORIES}" in " ".join(state.damage)
    assert sorted(files_of(state).values()) == contents
    history.checkpoint()
    assert inspect_tables(disk, FOLDER) == []
    history.expect(load(disk))


def test_tables_in_a_directory_that_the_directory_table_calls_free_are_found():
    history = settled()
    earlier = {
        name: history.disk.read(f"{FOLDER}/{name}") for name in (tables.DIRECTORIES, tables.DIRECTORY_EXTRAS)
    }
    victim = some_file(history.state)
    history.author.commit(changes.AddDirectory(7, 0, "new", 0))
    history.author.commit(changes.MoveItem(victim.parent.index, victim.name, 7, "found"))
    history.checkpoint()
    for name, data in earlier.items():
        history.disk.write(f"{FOLDER}/{name}", data)
    assert files_of(load(history.disk))["root", "lost+found.7", "found"] == describe(victim)


def test_a_stray_folder_with_a_huge_number_is_named_and_makes_no_directories():
    history = settled()
    history.disk.make_folder(f"{FOLDER}/archivos/99999999")
    state = load(history.disk)
    assert state.damage == ["archivos/99999999/ belongs to no directory"]
    assert state.directories.keys() == history.state.directories.keys()


@pytest.mark.parametrize("content", [b"", b"\0" * 200, b"\xff" * 200])
def test_the_file_tables_win_over_garbled_bitmaps_and_counts(content):
    history = settled()
    for table in ("bitmaps/Nodo1.dat", tables.NODES):
        history.disk.write(f"{FOLDER}/{table}", content)
    assert inspect_tables(history.disk, FOLDER) == [
        "bitmaps/Nodo1.dat disagrees with the file tables",
        "nodos.bin disagrees with the file tables",
    ]
    history.expect(load(history.disk))
    history.start().checkpoint()
    assert inspect_tables(history.disk, FOLDER) == []


@pytest.mark.parametrize("harm", ["flip", "empty", "remove"])
def test_a_damaged_manifest_stops_the_start_and_nothing_is_touched(harm):
    disk, path = settled().disk, f"{FOLDER}/{tables.MANIFEST}"
    if harm == "flip":
        disk.flip_bit(path, disk.read(path).index(b"Nodo2"))
    elif harm == "empty":
        disk.write(path, b"")
    else:
        disk.remove(path)
    operations = set()
    disk.observer = lambda kind, _: operations.add(kind)
    with pytest.raises(Corrupt, match=f"{path} cannot be loaded.*--restore"):
        load(disk, salvage=True)
    assert operations <= {"read", "sync", "synced"}


def test_a_damaged_trash_entry_keeps_its_files():
    history = settled()
    (key,) = history.state.trash.children
    history.disk.flip_bit(f"{FOLDER}/{Trashed.folder}/{key}", 30)
    state = load(history.disk)
    assert key in state.damage[0] and state.facts_of(Trashed)[key].path == f"/lost+found.{key}"
    assert files_of(state) == files_of(history.state)


def test_a_vanished_trash_entry_is_named_by_a_check_and_by_a_start():
    history = settled()
    history.disk.remove(f"{FOLDER}/{Trashed.folder}/{history.state.trash.order[0]}")
    expected = ["1 record vanished from trash-entries/"]
    assert inspect_tables(history.disk, FOLDER) == load(history.disk).damage == expected


def test_a_folder_of_tables_removed_under_the_daemon_stops_no_checkpoint():
    history = settled()
    history.disk.remove(f"{FOLDER}/{tables.FILES}")
    file = some_file(history.state)
    history.author.commit(changes.SetFileCopies(file.parent.index, file.name, 3))
    history.checkpoint()
    state = load(history.disk)
    assert files_of(state)[path_of(file)] == describe(file)
    assert "file tables vanished" in state.damage[0]


def test_a_journal_removed_under_the_daemon_is_started_anew():
    history = settled()
    for _ in range(2):
        history.disk.remove(f"{FOLDER}/{tables.JOURNAL}")
        history.checkpoint()
    history.work(1)
    history.disk.power_cut()
    history.expect(load(history.disk))


def test_an_old_table_does_not_hide_that_another_has_vanished():
    history = settled()
    old = some_file(history.state)
    path, table = table_of(old), history.disk.read(table_of(old))
    history.author.commit(changes.DropFiles(old.parent.index, [old.name]))
    history.checkpoint()
    history.disk.remove(table_of(some_file(history.state)))
    history.disk.write(path, table)
    assert load(history.disk).damage == ["archivos/ holds other tables than the daemon last wrote"]


def stored_files(disk, folder=FOLDER):
    for name in disk.names(folder):
        try:
            yield from stored_files(disk, f"{folder}/{name}")
        except NotADirectoryError:
            yield f"{folder}/{name}"


@pytest.mark.parametrize("seed", SEEDS)
def test_a_journal_replayed_over_any_damage_leaves_a_consistent_state_and_no_made_up_file(seed):
    rng, history = random.Random(seed), settled(seed)
    earlier = history.disk.clone()
    history.work(10)
    history.checkpoint()
    history.work(25)
    true_files = {file.version: file for file in items_of(history.state, File)}
    for _ in range(60):
        disk = history.disk.clone()
        paths = [
            path for path in stored_files(disk) if "/journal/" not in path and tables.MANIFEST not in path
        ]
        for path in rng.sample(paths, 4):
            if rng.random() < 0.3:
                disk.remove(path)
            else:
                disk.flip_bit(path, rng.randrange(min(len(disk.read(path)), 2000)), rng.randrange(8))
        stale = rng.choice([path for path in stored_files(earlier) if "/archivos/0/" in path])
        disk.write(stale, earlier.read(stale))
        store = LocalStore(disk, FOLDER)
        state = store.load()
        assert_consistent(state)
        assert state.in_doubt or true_files.keys() <= {file.version for file in items_of(state, File)}
        store.checkpoint(take_snapshot(state))
        again = load(disk)
        assert_consistent(again)
        assert all(file.version for file in items_of(again, File) if file not in again.damaged_files)
        assert again.in_doubt or not state.damage
