"""What copying in and copying out share: progress, and the totals at the end."""

import os
from collections.abc import Callable
from dataclasses import dataclass

LocalPath = str | os.PathLike[str]

# Bytes done so far, and bytes in all if that is known.
Progress = Callable[[int, int | None], None]


@dataclass
class Transferred:
    """What a `put` or a `get` copied."""

    files: int = 0
    directories: int = 0
    size: int = 0


class Meter:
    def __init__(self, progress: Progress | None, total: int | None) -> None:
        self.done = Transferred()
        self._progress = progress
        self._total = total

    def advance(self, size: int) -> None:
        self.done.size += size
        if self._progress:
            self._progress(self.done.size, self._total)
