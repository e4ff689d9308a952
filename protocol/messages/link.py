"""A DataNode's link to the daemon. After `Register`, the daemon asks and the node answers."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import U8, U16, U32, U64
from protocol.frames import Message, Request
from protocol.messages.metrics import Tally
from protocol.messages.session import Done
from protocol.messages.slots import Outcomes, SlotRead
from protocol.messages.transfer import NodeContact


class Register(Request[Done], code=0x40):
    """Who the node is, and the newest daemon state that it has seen. `Admit` or `Wait` follows."""

    name: str
    cluster_id: str
    disk_id: str
    process_id: str
    epoch: U32
    run_id: str
    sequence: U64
    host: str
    port: U16
    total_slots: U32
    disk_free_bytes: U64
    rack: str = ""
    worker_port: U16 = 0
    holds_data: bool = False


class Wait(Message, code=0x41):
    """The node is not part of the system, for this reason. It stays connected."""

    reason: str


class Admit(Message, code=0x42):
    """The node is a member. It takes a new cluster id only if `replaces` is its present one."""

    cluster_id: str
    replaces: str
    epoch: U32
    run_id: str
    sequence: U64
    grant_key: bytes
    now_ms: U64


class Pulse(Message, code=0x43):
    """The daemon's heartbeat, with the clock that grants are timed by."""

    now_ms: U64


class Mark(Message, code=0x4B):
    """How far the daemon's journal is durable. The node remembers it, to tell an older daemon later."""

    epoch: U32
    run_id: str
    sequence: U64


class SlotState(NamedTuple):
    """What a slot holds. A size of 0 means nothing."""

    slot: U32
    size: U32
    checksum: U64
    corrupt: bool


class Heartbeat(Message, code=0x44):
    """The node's heartbeat, with one page of the slots that changed since the last, and its counters."""

    total_slots: U32
    disk_free_bytes: U64
    changes: Sequence[SlotState] = ()
    scrubbing: bool = False
    scrub_percent: U8 = 0
    scrubbed_at_s: U64 = 0
    read_bytes: U64 = 0
    written_bytes: U64 = 0
    checksum_failures: U64 = 0
    tallies: Sequence[Tally] = ()
    disk_used_bytes: U64 = 0


class SlotReport(Message, code=0x45):
    """The slots of a range that hold something."""

    slots: Sequence[SlotState]


class ReportSlots(Request[SlotReport], code=0x46):
    """List one page of slots."""

    first: U32
    count: U32


class FreeSlots(Message, code=0x47):
    """Empty these slots, except those that already have a higher stamp."""

    stamp: U64
    slots: Sequence[U32]


class Fetch(NamedTuple):
    """A block to put in a slot. Its sources are the next `sources` rows."""

    slot: U32
    size: U32
    checksum: U64
    sources: U8


class Source(NamedTuple):
    """A copy to read from. `node` is a position in the message's `nodes`."""

    node: U16
    slot: U32
    grant: bytes


class FetchSlots(Request[Outcomes], code=0x48):
    """Make each slot hold its block durably, from a source or else from the bytes already there."""

    stamp: U64
    fetches: Sequence[Fetch]
    sources: Sequence[Source]
    nodes: Sequence[NodeContact]


class VerifySlots(Request[Outcomes], code=0x49):
    """Read slots from the disk and compare them with the expected content."""

    reads: Sequence[SlotRead]


class ScrubNow(Request[Done], code=0x4A):
    """Start a scrub pass from the first slot."""
