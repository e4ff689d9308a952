"""When damage makes a replay leave out one addition to a file, no later one may hide the gap."""

from array import array

import pytest

from metadata import changes
from metadata.changes import FileRow, pack_words
from metadata.facts import NodeRecord
from metadata.replay import replay_change
from metadata.state import State
from metadata.tree import ROOT_INDEX, TRASH_INDEX, block_row


def block(slot, checksum=0):
    return pack_words(array("I", block_row(10, checksum, [(1, slot)], 1)))


def add(directory, name, slot):
    return changes.AddFiles(
        [FileRow(directory, name, "text", 10, 0, "ana", slot, 1, block(slot, checksum=1))]
    )


def extend(directory, name, blocks, slot):
    return changes.ExtendFile(directory, name, 10 * blocks, blocks, "text", "", 0, 1, block(slot))


STORIES = {
    "appends": [extend(ROOT_INDEX, "f", 1, 2), extend(ROOT_INDEX, "f", 2, 3)],
    "published draft": [extend(TRASH_INDEX, "1", 1, 2), changes.PublishDraft(ROOT_INDEX, "g", "1", 20, 0)],
    "appended draft": [
        extend(TRASH_INDEX, "1", 1, 2),
        changes.AppendDraft(ROOT_INDEX, "f", 10, 1, "1", 20, 0),
    ],
}


@pytest.mark.parametrize("is_damaged", [False, True])
@pytest.mark.parametrize("story", STORIES)
def test_what_follows_an_addition_is_replayed_only_with_it(story, is_damaged):
    state = State(0)
    for change in (
        changes.SetNode.of(NodeRecord("n", 1, 9)),
        add(ROOT_INDEX, "f", 0),
        add(TRASH_INDEX, "1", 1),
    ):
        changes.apply(state, change)
    changes.apply(state, add(ROOT_INDEX, "squatter", 2 if is_damaged else 8))
    assert [replay_change(state, change, 9) for change in STORIES[story]] == [not is_damaged] * 2
    assert state.root.size == (20 if is_damaged else 40)
