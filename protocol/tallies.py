"""Count requests and how long they take, cheaply enough to do it for every one."""

import struct
from bisect import bisect_left
from collections.abc import Sequence

from protocol import errors
from protocol.frames import Message
from protocol.messages.metrics import Tally
from protocol.messages.session import Failure

# Part of the protocol: a tally's buckets do not name their bounds.
BOUNDS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0)
BUCKETS = struct.Struct(f"<{len(BOUNDS_S) + 1}Q")
NODE_OPERATIONS = ("ReadSlots", "WriteSlots", "ConfirmSlots")

# The errors that a sound system does not give, whatever it is asked.
_FAULTS = frozenset(
    kind.code
    for kind in (
        errors.Error,
        errors.NoSpace,
        errors.NotEnoughNodes,
        errors.NotReady,
        errors.Unavailable,
        errors.Corrupt,
        errors.Unreachable,
    )
)


def error_code(answer: Message) -> int:
    return answer.code if isinstance(answer, Failure) else 0


def are_a_nodes(tallies: Sequence[Tally]) -> bool:
    """Whether a heartbeat's tallies may be kept and passed on: no node can choose their number or names."""
    shape = [(tally.operation, len(tally.buckets)) for tally in tallies[: len(NODE_OPERATIONS) + 1]]
    return shape == [(operation, BUCKETS.size) for operation in NODE_OPERATIONS]


class Meter:
    """One kind of request. It needs no lock: CPython switches threads only at calls and loops."""

    __slots__ = ("_buckets", "_failed", "_rejected", "_time_s")

    def __init__(self) -> None:
        self._buckets = [0] * (len(BOUNDS_S) + 1)
        self._rejected = self._failed = 0
        self._time_s = 0.0

    def count(self, took_s: float, code: int) -> None:
        """`code` is that of the error, or 0."""
        self._buckets[bisect_left(BOUNDS_S, took_s)] += 1
        self._time_s += took_s
        if code in _FAULTS:
            self._failed += 1
        elif code:
            self._rejected += 1

    def tally(self, operation: str) -> Tally:
        time_us = int(self._time_s * 1e6)
        return Tally(operation, self._rejected, self._failed, time_us, BUCKETS.pack(*self._buckets))
