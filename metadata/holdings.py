"""How much each owner has below each directory. Nothing is kept until somebody asks."""

from collections.abc import Iterator

from metadata.tree import Directory, File, Item

Shares = dict[str, tuple[int, int]]  # Files and bytes, by owner.


def _add(shares: Shares, more: Shares, sign: int) -> None:
    for owner, (files, size) in more.items():
        old_files, old_size = shares.get(owner, (0, 0))
        shares[owner] = old_files + sign * files, old_size + sign * size


class Holdings:
    """Once a directory is counted, so are all below it, and from then on they follow every change."""

    def __init__(self) -> None:
        self.counted: dict[Directory, Shares] = {}

    def of(self, item: Item) -> Shares:
        if isinstance(item, File):
            return {item.owner: (1, item.size)}
        while item not in self.counted:
            for _ in self.count(item):
                pass
        return self.counted[item]

    def count(self, top: Directory) -> Iterator[int]:
        """Count a tree, a directory at a step, and give each step's effort. It may change between steps."""
        stack = [top]
        while stack:
            directory = stack[-1]
            below = [item for item in directory.children.values() if isinstance(item, Directory)]
            if waiting := [item for item in below if item not in self.counted]:
                stack += waiting
            else:
                self.counted[stack.pop()] = self._sum(directory)
            yield 1 + len(directory.children)

    def _sum(self, directory: Directory) -> Shares:
        shares: Shares = {}
        for item in directory.children.values():
            if isinstance(item, File):
                files, size = shares.get(item.owner, (0, 0))
                shares[item.owner] = files + 1, size + item.size
            else:
                _add(shares, self.counted[item], 1)
        return shares

    def moved(self, item: Item, sign: int) -> None:
        """The item has just come into its parent, or is about to leave it."""
        if item.parent in self.counted:
            self._spread(item.parent, self.of(item), sign)

    def resized(self, file: File, change: int) -> None:
        if file.parent in self.counted:
            self._spread(file.parent, {file.owner: (0, change)}, 1)

    def _spread(self, directory: Directory | None, shares: Shares, sign: int) -> None:
        while directory is not None and directory in self.counted:
            _add(self.counted[directory], shares, sign)
            directory = directory.parent
