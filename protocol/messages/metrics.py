"""Watching the system: what the daemon and its nodes have counted, and pictures of the nodes' slots."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import U16, U32, U64
from protocol.frames import Message, Request
from protocol.messages.session import Done

CELLS_MAX = 4096


class Tally(NamedTuple):
    """The requests of one kind. Some were `rejected` as wrong; others `failed` through the system's fault.

    `buckets` holds a U64 for each span of time that `tallies.BOUNDS_S` marks off: how many took that long.
    """

    operation: str
    rejected: U64
    failed: U64
    time_us: U64
    buckets: bytes


class NodeCounters(NamedTuple):
    """What a node has counted since it started. Its tallies are the message's next `tallies` rows."""

    name: str
    read_bytes: U64
    written_bytes: U64
    checksum_failures: U64
    tallies: U16


class CountersPage(Message, code=0x88):
    """The daemon's own tallies, and nodes in name order. If `more` is set, ask again from the last name."""

    daemon: Sequence[Tally]
    nodes: Sequence[NodeCounters]
    tallies: Sequence[Tally]
    more: bool


class GetCounters(Request[CountersPage], code=0x89):
    """One page of the counters. A node that is not connected has none."""

    after: str = ""


class SlotMap(Message, code=0x8A):
    """`count` slots from `first`, in cells of `cell_slots`; the last cell may be short.

    For each cell, how many slots are `taken`, and how many of those have a corrupt or missing copy.
    """

    first: U32
    count: U32
    cell_slots: U32
    taken: Sequence[U32]
    bad: Sequence[U32]


class MapSlots(Request[SlotMap], code=0x8B):
    """Scale a range of a node's slots down to at most `cells` cells. A `count` of 0 means all the rest."""

    node: str
    cells: U16
    first: U32 = 0
    count: U32 = 0


class AskReady(Request[Done], code=0x8D):
    """In place of `Hello`, from anyone: `NotReady` unless the system is stable."""
