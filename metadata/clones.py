"""The changes that copy files by reference. They name the original, so they are small whatever it holds."""

import sys
from collections.abc import Sequence
from typing import NamedTuple

from metadata.changes import Change
from metadata.state import State
from protocol.codec import I32, I64, U32, U64


class Clone(NamedTuple):
    """The first `blocks` of the file `name`. Its `version` and `size` are for a replay to check."""

    name: str
    version: U64
    size: U64
    blocks: U32
    new_name: str
    new_version: U64
    owner: str
    mtime_ns: I64


class CloneFiles(Change, code=48):
    directory: I32
    new_directory: I32
    files: Sequence[Clone]

    def apply(self, state: State) -> None:
        for row in self.files:
            file = state.file(self.directory, row.name).part(0, row.blocks)
            file.reissue(row.new_name, row.new_version, sys.intern(row.owner), row.mtime_ns)
            state.attach(self.new_directory, file)
            state.claim_blocks(file)


class CloneBlocks(Change, code=49):
    """Keep a clone's first `kept` blocks, and take the original's from there. It has `new_size` before."""

    directory: I32
    new_directory: I32
    files: Sequence[Clone]
    new_size: U64
    kept: U32

    def apply(self, state: State) -> None:
        (row,) = self.files
        more = state.file(self.directory, row.name).part(self.kept, row.blocks)
        file = state.file(self.new_directory, row.new_name)
        file.type = more.type
        file.revise(row.mtime_ns, more.csv)
        state.extend(file, self.kept, more)
