"""Going over a tree's blocks, and counting those that are shared."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from metadata.sharing import User
from metadata.state import State
from metadata.tree import Copy, File, Item, walk
from yamafs.daemon.tasks import SLICE_ITEMS, Steps


class Shared(NamedTuple):
    """A tree's total counts a slot for each user. `repeated` is by how much that is too high.

    `outside` is how many of its slots are also used from elsewhere.
    """

    repeated: int
    outside: int


def blocks_of(*tops: Item) -> Iterator[User]:
    """Every block, each file led by a -1. The tree may change between steps."""
    for item in chain.from_iterable(map(walk, tops)):
        block = -1
        while isinstance(item, File) and item.parent and block < item.block_count:
            yield item, block
            block += 1


def count_shared(state: State, *tops: Item) -> Steps[Shared]:
    """It is exact unless the tree changes meanwhile."""
    seen: Counter[Copy] = Counter()
    repeated = outside = 0
    for number, (file, block) in enumerate(blocks_of(*tops) if state.sharers.blocks else (), 1):
        if block >= 0 and (users := state.user_count(file, block)) > 1:
            copies = file.copies_of(block)
            seen[copies[0]] += 1
            if seen[copies[0]] == 1:
                outside += len(copies)
            else:
                repeated += len(copies)
            if seen[copies[0]] == users:
                outside -= len(copies)
        if number % SLICE_ITEMS == 0:
            yield None
    return Shared(repeated, outside)
