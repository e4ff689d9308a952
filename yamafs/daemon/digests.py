"""Find a stored block by its content. The index lives in memory, and follows from the tables.

A table keeps a block's SHA-256 bound to the user who sent it. So nobody can learn what another has
stored, or plant a false digest that another's upload would match. A match lets its uploader read the
block, so the digest is bound to the user's trees too: a name may have had wider ones before.
"""

from collections.abc import Iterator
from hashlib import sha256

from metadata.sharing import User
from metadata.state import State
from metadata.tree import Copy, File
from protocol.coding import DEDUP
from yamafs.daemon import sessions
from yamafs.daemon.tasks import SLICE_ITEMS, Steps


def bound(user: sessions.User, digest: bytes) -> bytes:
    return sha256("\0".join([user.name, *sorted(user.trees), ""]).encode() + digest).digest()


class Digests:
    """It is built when it is first needed, slot by slot, so files that move meanwhile are not missed."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._slots: dict[bytes, tuple[Copy, ...]] = {}  # A block that could not be matched is stored again.
        self._digests: dict[Copy, bytes] = {}
        self._unread: list[tuple[int, int]] | None = None  # A node and the first slot of a slice.

    def build(self) -> Steps[None]:
        """Several may call this at once, and then share the work."""
        nodes, step = self._state.nodes, SLICE_ITEMS // 2
        if self._unread is None:
            ends = {number: node.used.find(1, right=True) + 1 for number, node in nodes.items()}
            self._unread = [(number, first) for number, end in ends.items() for first in range(0, end, step)]
        while self._unread:
            number, first = self._unread.pop()
            for slot in range(first, first + step) if number in nodes else ():
                if owner := nodes[number].owner(slot):
                    self.note(*owner)
            yield None

    def note(self, file: File, block: int) -> None:
        """The block is new, or has other copies than before."""
        if file.coding & DEDUP and self._unread is not None:
            digest, copy = file.codes(block, block + 1)[0].proof, file.copies_of(block)[0]
            if copy not in self._digests:
                self._slots[digest], self._digests[copy] = (copy, *self._slots.get(digest, ())), digest

    def forget(self, copy: Copy) -> None:
        if digest := self._digests.pop(copy, None):
            self._slots[digest] = tuple(other for other in self._slots[digest] if other != copy)
            if not self._slots[digest]:
                del self._slots[digest]

    def find(self, digest: bytes) -> Iterator[User]:
        for node, slot in self._slots.get(digest, ()):
            if owner := self._state.nodes[node].owner(slot):
                yield owner
