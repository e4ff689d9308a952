"""The further users of shared blocks. A block that has one user has no entry here, and costs nothing.

A slot names one user of its block, the owner. All users' tables list the same copies in the same
order, so the first copy identifies the block.
"""

from collections.abc import Iterator

from metadata.tree import Copy, File

User = tuple[File, int]  # A file, and the number that the block has in it.

FEW_USERS = 16


class _Crowd:
    """Many users, by the number of copies that they want, so that no step has to go over them all."""

    __slots__ = ("by_wish",)

    def __init__(self) -> None:
        self.by_wish: dict[int, dict[User, None]] = {}

    def __len__(self) -> int:
        return sum(map(len, self.by_wish.values()))

    def __iter__(self) -> Iterator[User]:
        for users in self.by_wish.values():
            yield from users

    def __contains__(self, user: User) -> bool:
        return any(user in users for users in self.by_wish.values())

    def add(self, user: User, wanted: int) -> None:
        self.by_wish.setdefault(wanted, {})[user] = None

    def remove(self, user: User) -> None:
        wanted = next(wanted for wanted, users in self.by_wish.items() if user in users)
        del self.by_wish[wanted][user]
        if not self.by_wish[wanted]:
            del self.by_wish[wanted]

    def pop(self) -> User:
        wanted, users = next(iter(self.by_wish.items()))
        user = users.popitem()[0]  # Looking for the last key would go over the gaps of all that have left.
        if not users:
            del self.by_wish[wanted]
        return user


def _key(first: Copy) -> int:
    return first[1] << 16 | first[0]  # A third of a tuple's memory.


class Sharers:
    """Blocks go by their first copy. `joined` is as in `NodeSlots`. `changes` counts comings and goings."""

    def __init__(self, joined: dict[File, User]) -> None:
        self.blocks: dict[int, list[User] | _Crowd] = {}
        self.changes = 0
        self._joined = joined

    def _resolve(self, user: User) -> User:
        if user[0] in self._joined:
            file, first = self._joined[user[0]]
            return file, first + user[1]
        return user

    def _entry(self, users: list[User] | _Crowd, user: User) -> User | None:
        """The name under which a user is listed, which is a draft's if the block came with one."""
        if user in users:
            return user
        drafts = (
            (draft, user[1] - first) for draft, (file, first) in self._joined.items() if file is user[0]
        )
        return next((entry for entry in drafts if entry in users), None)

    def count(self, first: Copy) -> int:
        return len(self.blocks.get(_key(first), ()))

    def of(self, first: Copy) -> Iterator[User]:
        return map(self._resolve, self.blocks.get(_key(first), ()))

    def wanted(self, first: Copy) -> int:
        """The most copies that any of them wants."""
        if isinstance(users := self.blocks.get(_key(first)), _Crowd):
            return max(users.by_wish)
        return max((file.wanted(block) for file, block in self.of(first)), default=0)

    def add(self, first: Copy, user: User) -> None:
        self.changes += 1
        users = self.blocks.get(key := _key(first))
        if users is None:
            self.blocks[key] = [user]
        elif isinstance(users, _Crowd):
            users.add(user, user[0].wanted(user[1]))
        elif len(users) < FEW_USERS:
            users.append(user)
        else:
            crowd = self.blocks[key] = _Crowd()
            for file, block in map(self._resolve, (*users, user)):
                crowd.add((file, block), file.wanted(block))

    def remove(self, first: Copy, user: User) -> None:
        users = self.blocks[_key(first)]
        entry = self._entry(users, user)
        assert entry
        users.remove(entry)
        self._left(first)

    def pop(self, first: Copy) -> User:
        entry = self.blocks[_key(first)].pop()
        self._left(first)
        return self._resolve(entry)

    def _left(self, first: Copy) -> None:
        self.changes += 1
        if not self.blocks[_key(first)]:
            del self.blocks[_key(first)]

    def note_wish(self, first: Copy, user: User) -> None:
        """A user may want another number of copies than it did."""
        users = self.blocks.get(_key(first))
        if isinstance(users, _Crowd) and (entry := self._entry(users, user)):
            users.remove(entry)
            users.add(user, user[0].wanted(user[1]))

    def move(self, first: Copy, new_first: Copy) -> None:
        self.blocks[_key(new_first)] = self.blocks.pop(_key(first))
