"""Clients and other nodes to a DataNode: moving blocks in and out of slots."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import U8, U32, U64
from protocol.frames import Message, Request
from protocol.messages.session import Done
from protocol.messages.transfer import NodeContact, StoredBlock


class WriteSlots(Request[Done], code=0x30):
    """Write the payload's blocks here and pass them along `forward`.

    Nothing is durable yet, unless `confirm` has every node of the chain go on as for `ConfirmSlots`.
    `slots` and `grants` have one item a block for this node, then the same for each further node.
    """

    blocks: Sequence[StoredBlock]
    slots: Sequence[U32]
    grants: Sequence[bytes]
    forward: Sequence[NodeContact] = ()
    confirm: bool = False


class ConfirmSlots(Request[Done], code=0x31):
    """Make earlier writes durable. It fails unless the node still holds every one."""

    slots: Sequence[U32]
    stamps: Sequence[U64]


class SlotRead(NamedTuple):
    """A slot, and the content expected in it."""

    slot: U32
    size: U32
    checksum: U64
    grant: bytes = b""


class Outcomes(Message, code=0x32):
    """For each item asked about, 0 or an error code; `text` explains the first error."""

    codes: Sequence[U8]
    text: str = ""


class ReadSlots(Request[Outcomes], code=0x33):
    """The answer's payload joins the blocks whose code is 0. The reader checks them."""

    reads: Sequence[SlotRead]


class DoubtSlots(Request[Done], code=0x34):
    """These reads gave wrong bytes. The node checks for itself, and tells the daemon."""

    reads: Sequence[SlotRead]
