"""A restart tells the users of one block from a table that claims its slots wrongly."""

from array import array

import pytest

from metadata import changes, tables
from metadata.changes import FileRow, pack_words
from metadata.inspection import inspect_tables
from metadata.tree import ROOT_INDEX, block_row
from tests.durability.history import FOLDER, History, assert_consistent, load
from tests.support.fake_disk import FakeDisk

COPIES = [(1, 0), (2, 0)]


def row(name, version, *blocks):
    words = array("I", [word for checksum, copies in blocks for word in block_row(10, checksum, copies, 2)])
    return FileRow(ROOT_INDEX, name, "text", 10 * len(blocks), 0, "ana", version, 2, pack_words(words))


def history_with(*rows):
    history = History(FakeDisk(0)).start()
    history.author.format()
    history.author.commit(changes.AddFiles(rows))
    history.append()
    return history


def table(name):
    return f"{FOLDER}/{tables.folder_of(ROOT_INDEX)}/{name}"


@pytest.fixture
def shared():
    return history_with(row("a", 1, (7, COPIES), (7, COPIES)), row("b", 2, (7, COPIES)))


def test_users_come_back_from_the_journal_and_from_the_tables(shared):
    for _ in range(2):
        state = load(shared.disk.clone())
        assert state.user_count(state.file(ROOT_INDEX, "b"), 0) == 3 and not state.in_doubt
        assert_consistent(state)
        shared.checkpoint()
    assert inspect_tables(shared.disk, FOLDER) == []


def test_sharing_does_not_show_in_a_table(shared):
    alone = history_with(row("b", 2, (7, COPIES)))
    for history in (shared, alone):
        history.checkpoint()
    assert shared.disk.read(table("b")) == alone.disk.read(table("b"))


@pytest.mark.parametrize(
    "stray",
    [
        pytest.param(row("z", 3, (7, COPIES), (8, [(3, 0), (2, 0)])), id="other content"),
        pytest.param(row("z", 3, (7, [(1, 0), (3, 0)])), id="other copies"),
        pytest.param(row("z", 2, (7, COPIES)), id="a user's table under another name"),
    ],
)
def test_a_stray_table_is_no_user(shared, stray):
    shared.checkpoint()
    words = changes.unpack_words(stray.words)
    file = tables.File("z", "text", stray.size, 0, "ana", stray.version, 2, 2, words)
    shared.disk.write(table("z"), tables.render_file(file, {n: f"Nodo{n}" for n in (1, 2, 3)}))
    state = load(shared.disk)
    assert state.damaged_files and all("claim" in why for why in state.damaged_files.values())
    assert_consistent(state)
    assert any("claim" in finding for finding in inspect_tables(shared.disk, FOLDER))
