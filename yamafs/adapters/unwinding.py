"""Tell whether a `close()` comes from a `with` block that is being left by an exception.

`fsspec.open`, pandas and `io.TextIOWrapper` all exit by a plain `close()`, so a file beneath them is never
told. An exception that is merely being handled is no sign: a `close()` in an `except` clause is meant.
The one difference is the instruction that calls `__exit__`, which is another when the block has failed.
"""

import inspect
import sys
from collections.abc import Iterator
from opcode import opname


def _failing_exits() -> Iterator[tuple[int, int]]:
    """Each place on the stack that is calling `__exit__` with an exception."""
    frame = inspect.currentframe()
    while frame:
        if frame.f_lasti >= 0 and opname[frame.f_code.co_code[frame.f_lasti]] == "WITH_EXCEPT_START":
            yield id(frame), frame.f_lasti
        frame = frame.f_back


class _Probe:
    """Instructions are no promise of the language, so this interpreter is tried out."""

    def __enter__(self) -> None:
        self._before = set(_failing_exits())

    def __exit__(self, *_: object) -> bool:
        self.noticed = not self._before.issuperset(_failing_exits())
        return True


def _exits_can_be_told() -> bool:
    clean, failing = _Probe(), _Probe()
    try:
        with clean:
            pass
        with failing:
            raise KeyError
    except (AttributeError, IndexError):
        return False
    return failing.noticed and not clean.noticed


EXITS_CAN_BE_TOLD = _exits_can_be_told()


class FailureWatch:
    """Only what fails after it was made counts, since an `__exit__` may well write a file of its own."""

    def __init__(self) -> None:
        self._exception = sys.exception()
        self._exits = set(_failing_exits()) if self._exception and EXITS_CAN_BE_TOLD else set()

    def has_failed(self) -> bool | None:
        """None if there is a new exception, and this interpreter does not show what is being done with it."""
        if (exception := sys.exception()) is None:
            return False
        if not EXITS_CAN_BE_TOLD:
            return False if exception is self._exception else None
        return not self._exits.issuperset(_failing_exits())
