"""Find a stored block by its content. The index lives in memory, and follows from the tables.

A table keeps a block's SHA-256 bound to the user who sent it. So nobody can learn what another has
stored, or plant a false digest that another's upload would match.
"""

from hashlib import sha256

from metadata.sharing import User
from metadata.state import State
from metadata.tree import Copy, File
from protocol.coding import DEDUP
from yamafs.daemon.tasks import SLICE_ITEMS, Steps


def bound(user: str, digest: bytes) -> bytes:
    return sha256(user.encode() + b"\0" + digest).digest()


class Digests:
    """It is built when it is first needed, slot by slot, so files that move meanwhile are not missed."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._slots: dict[bytes, Copy] = {}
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
            if old := self._slots.get(digest):
                del self._digests[old]
            self._slots[digest], self._digests[copy] = copy, digest

    def forget(self, copy: Copy) -> None:
        if digest := self._digests.pop(copy, None):
            del self._slots[digest]

    def find(self, digest: bytes) -> User | None:
        copy = self._slots.get(digest)
        return self._state.nodes[copy[0]].owner(copy[1]) if copy else None
