"""The admin to the daemon: the system's state, its nodes and its copies."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import U8, U16, U32, U64
from protocol.frames import Message, Request
from protocol.messages.names import Count
from protocol.messages.session import Done

UNFORMATTED, UNSTABLE, STABLE = "unformatted", "unstable", "stable"
LIVE, JOINING, DOWN, DRAINING, DRAINED, WAITING = "live", "joining", "down", "draining", "drained", "waiting"
ACTIVE, STANDBY, LOADING, FAILING = "active", "standby", "loading", "failing"


class NodeStatus(NamedTuple):
    """One DataNode. `note` says why it is waiting, or what else needs the admin's eye."""

    name: str
    state: str
    total_blocks: U32
    free_blocks: U32
    address: str
    rack: str
    worker_port: U16
    disk_free_bytes: U64
    bad_copies: U32
    scrubbing: bool
    scrub_percent: U8
    scrubbed_at_s: U64
    note: str
    disk_used_bytes: U64 = 0


class DaemonStatus(NamedTuple):
    """One of the daemons that share an etcd. `behind` counts the changes that it has yet to take in."""

    address: str
    role: str
    version: str
    behind: U64
    note: str


class Status(Message, code=0x50):
    """The system at a glance. Totals count slots; `waiting` lists connected nodes that are no members."""

    state: str
    files: U64
    directories: U64
    size: U64
    copies: U8
    total_blocks: U64
    free_blocks: U64
    trash_blocks: U64
    held_blocks: U64
    under_replicated: U64
    unavailable: U64
    repairing: U32
    repaired: U64
    rebalancing: bool
    nodes: Sequence[NodeStatus]
    waiting: Sequence[NodeStatus]
    warnings: Sequence[str]
    daemons: Sequence[DaemonStatus] = ()


class GetStatus(Request[Status], code=0x51):
    """Describe the system."""


class Format(Request[Done], code=0x52):
    """Start an empty system on the connected nodes. Without `force`, refuse if data would be lost."""

    force: bool = False


class RemoveCopy(Request[Done], code=0x53):
    """Drop one copy of a block, once another has been verified."""

    path: str
    block: U32
    copy: U32


class AddCopy(Request[Done], code=0x54):
    """Make one more copy of a block, on that node."""

    path: str
    block: U32
    node: str


class SetCopies(Request[Count], code=0x55):
    """Set the number of copies of a file, or of every file in a tree."""

    path: str
    copies: U8


class AddNode(Request[Done], code=0x56):
    """Admit a node, or end its drain. `force` lets it give up data that this system does not know."""

    name: str
    force: bool = False


class DrainNode(Request[Done], code=0x57):
    """Start moving every copy off a node."""

    name: str


class RemoveNode(Request[Done], code=0x58):
    """Forget a node that is empty or gone."""

    name: str


class StartRepair(Request[Count], code=0x59):
    """Rebuild missing copies now, without waiting for nodes to return."""


class StartScrub(Request[Count], code=0x5A):
    """Have one node, or all, verify every copy."""

    node: str = ""


class StartRebalance(Request[Count], code=0x5B):
    """Move copies from fuller nodes to emptier ones. The answer estimates how many."""


class Problem(NamedTuple):
    """One finding. `path` is empty when no file is to blame."""

    path: str
    kind: str
    detail: str


class CheckPage(Message, code=0x5C):
    """Findings, and totals so far. If `more` is set, send `Check` with `resume` on this connection."""

    problems: Sequence[Problem]
    files: U64
    blocks: U64
    more: bool


class Check(Request[CheckPage], code=0x5D):
    """Compare a tree's tables with the bitmaps and the nodes; with `deep`, read every copy."""

    path: str = "/"
    deep: bool = False
    resume: bool = False


class ReleaseHeld(Request[Count], code=0x5E):
    """Accept the metadata as it is, and free the slots that were held because of damage or a restore."""


class BackupPart(Message, code=0x5F):
    """A piece of a backup of `size` bytes."""

    size: U64
    data: bytes


class Backup(Request[BackupPart], code=0x60):
    """At offset 0, take a backup of the metadata. Later offsets read on, on this connection."""

    offset: U64 = 0


class Failover(Request[Done], code=0x90):
    """Have the daemon at `away_from`, if it still is the active one, hand over to `to` or to any standby."""

    away_from: str
    to: str = ""
