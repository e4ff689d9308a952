"""Hold on to the blocks of a deduplicating upload, both those that it matched and those that it wrote.

Each becomes a block of a draft in the trash. As one more user of its slots, the draft keeps them
whatever happens to the other users, and follows them when they are moved. The upload's staged blocks
are only digests, and get their copies from the drafts in the turn that puts them into a table.
"""

from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from metadata.changes import AddFiles, DropFiles, ExtendFile, FileRow, pack_words
from metadata.sharing import User
from metadata.tree import TRASH_INDEX, Copy, File, block_row, pack_codes
from protocol.coding import DEDUP, BlockCode
from protocol.errors import Interrupted, Invalid
from protocol.messages.names import BINARY
from protocol.messages.transfer import StoredBlock
from yamafs.daemon import sessions
from yamafs.daemon.cluster import Cluster
from yamafs.daemon.digests import bound
from yamafs.daemon.tasks import SLICE_ITEMS, Steps, slices
from yamafs.daemon.trash import Trash

USERS_MAX = 4096  # Moving a copy rewrites the table of each user. Past this, a block is stored again.


class _Block(NamedTuple):
    content: tuple[int, int]
    copies: list[Copy]
    code: BlockCode

    @classmethod
    def of(cls, file: File, block: int) -> "_Block":
        return cls(file.content(block), file.copies_of(block), file.codes(block, block + 1)[0])


def _rows(blocks: Sequence[_Block], least_width: int) -> tuple[int, bytes]:
    width = max([least_width, *(len(block.copies) for block in blocks)])
    words = [word for block in blocks for word in block_row(*block.content, block.copies, width)]
    return width, pack_words(array("I", words))


class Pins:
    def __init__(self, cluster: Cluster, trash: Trash, user: sessions.User, copies: int) -> None:
        self._cluster = cluster
        self._trash = trash
        self._user = user
        self._copies = copies
        self._drafts: list[File] = []
        self._held: dict[bytes, User] = {}
        self._matched: list[bytes] = []

    @property
    def count(self) -> int:
        return len(self._held)

    def __getitem__(self, digest: bytes) -> User:
        return self._held[digest]

    def match(self, digests: Sequence[bytes]) -> list[bool]:
        """Hold those that are stored already, and say which they are."""
        digests = [bound(self._user, digest) for digest in digests]
        new = [digest for digest in dict.fromkeys(digests) if digest not in self._held]
        self._hold([block for digest in new if (block := self._stored(digest))])
        return [digest in self._held for digest in digests]

    def _stored(self, digest: bytes) -> _Block | None:
        """Only a block that is as safe as a new one would be."""
        cluster = self._cluster
        for found in cluster.digests.find(digest):
            is_safe = len(cluster.good_copies(*found)) >= self._copies
            if is_safe and cluster.state.user_count(*found) < USERS_MAX:
                self._matched.append(digest)
                return _Block.of(*found)
        return None

    def stage(
        self,
        staged: File,
        placed: dict[int, list[Copy]],
        blocks: Sequence[StoredBlock],
        codes: Sequence[BlockCode],
    ) -> None:
        """A block without a stamp was not sent, since it was matched or came earlier in the upload."""
        codes = [BlockCode(size, bound(self._user, digest)) for size, digest in codes]
        known: set[bytes] = set()
        for block, code in zip(blocks, codes, strict=True):
            if not (block.stamp or code.proof in known or code.proof in self._held):
                raise Invalid("a block without a stamp must be one that this upload has matched or staged")
            known.add(code.proof)
        new: dict[bytes, _Block] = {}
        for (stamp, size, checksum), code in zip(blocks, codes, strict=True):
            copies = placed.pop(stamp, [])
            if code.proof not in self._held and code.proof not in new:
                # Another upload may have stored the same while this one was sending it.
                new[code.proof] = self._stored(code.proof) or _Block((size, checksum), copies, code)
                if new[code.proof].copies is copies:
                    continue
            self._cluster.unreserve(copies)
        self._hold(list(new.values()))
        for code in codes:
            block_held = _Block.of(*self._held[code.proof])
            staged.add_block(block_row(*block_held.content, (), staged.width), block_held.code)

    def _hold(self, blocks: list[_Block]) -> None:
        ledger = self._cluster.ledger
        for piece in slices(blocks):
            if not self._drafts or self._drafts[-1].block_count + len(piece) > SLICE_ITEMS:
                key = self._trash.begin_draft("/")
                origin = (ledger.wall_ns, self._user.name, self._cluster.new_stamp())
                ledger.commit(
                    AddFiles([FileRow(TRASH_INDEX, key, BINARY, 0, *origin, self._copies, b"", "", DEDUP)])
                )
                self._drafts.append(ledger.state.file(TRASH_INDEX, key))
            draft = self._drafts[-1]
            end = (TRASH_INDEX, draft.name, draft.size, first := draft.block_count)
            codes = pack_codes(block.code for block in piece)
            ledger.commit(
                ExtendFile(*end, BINARY, "", ledger.wall_ns, *_rows(piece, self._copies), b"", codes)
            )
            self._held.update(
                (block.code.proof, (draft, number)) for number, block in enumerate(piece, first)
            )

    def rows(self, codes: Sequence[BlockCode]) -> tuple[int, bytes]:
        """The width and the packed rows of these staged blocks, as of this turn."""
        return _rows([_Block.of(*self._held[code.proof]) for code in codes], self._copies)

    def check(self) -> Steps[None]:
        """The client never sent a matched block, so it must not be told that a lost one is stored."""
        for number, piece in enumerate(slices(self._matched)):
            if number:
                yield None
            if not all(self._cluster.good_copies(*self._held[digest]) for digest in piece):
                raise Interrupted(
                    "a block that this upload matched has since lost its last good copy, so nothing of the "
                    "upload is stored; start it again"
                )

    def release(self) -> Iterator[None]:
        for number, draft in enumerate(self._drafts):
            if number:
                yield None
            self._cluster.ledger.commit(DropFiles(TRASH_INDEX, [draft.name]))
            self._trash.end_draft(draft.name)
