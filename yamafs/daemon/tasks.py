"""Long jobs as generators that the loop advances one slice a turn.

A bare `yield` gives up the turn, and `yield condition` sleeps until the condition holds. Anything
may have changed across a yield, so a job checks again what it relies on.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import islice
from typing import TypeVar

SLICE_ITEMS = 2048

Condition = Callable[[], object]
_T = TypeVar("_T")
Steps = Generator[Condition | None, None, _T]


def slices(items: Iterable[_T], size: int = SLICE_ITEMS) -> Iterator[list[_T]]:
    iterator = iter(items)
    while piece := list(islice(iterator, size)):
        yield piece


class Tasks:
    def __init__(self) -> None:
        self._waiting: dict[Steps[None], Condition | None] = {}
        self._cancelled = False

    def start(self, task: Steps[None]) -> None:
        """The first slice runs at once, so a short job is over when this returns."""
        self._advance(task)

    def later(self, task: Steps[None]) -> None:
        self._waiting[task] = None

    def _advance(self, task: Steps[None]) -> None:
        try:
            condition = next(task)
        except StopIteration:
            return
        if self._cancelled:
            task.close()
        else:
            self._waiting[task] = condition

    def run(self) -> bool:
        """Advance every task that can go on. True if any did, in which case more may be able to."""
        ran = False
        for task, condition in list(self._waiting.items()):
            if task in self._waiting and (condition is None or condition()):
                del self._waiting[task]
                self._advance(task)
                ran = True
        return ran

    def cancel(self) -> None:
        self._cancelled = True
        while self._waiting:
            self._waiting.popitem()[0].close()
