"""Make a wave of blocks durable on their nodes: send each once, down its chain, then have all confirm."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from protocol.connection import Connection
from protocol.errors import Error
from protocol.frames import Buffer, Request
from protocol.messages.session import Done
from protocol.messages.slots import ConfirmSlots, WriteSlots
from protocol.messages.transfer import NodeContact, SlotGrant, StoredBlock
from protocol.pool import NodePool
from protocol.reading import batches

TURN_WAIT_S = 0.5  # A wave that has met a hung node must not keep the others from finding that out too.


class Placement(NamedTuple):
    stamp: int
    chain: tuple[NodeContact, ...]
    slots: Sequence[SlotGrant]


@dataclass(slots=True, eq=False)
class OutgoingBlock:
    data: Buffer
    checksum: int
    placement: Placement
    failure: Error | None = None

    @property
    def stored(self) -> StoredBlock:
        return StoredBlock(self.placement.stamp, len(self.data), self.checksum)


class _Errand(NamedTuple):
    node: NodeContact
    request: Request[Done]
    payload: list[Buffer]
    blocks: list[OutgoingBlock]


class Turns:
    """An upload's waves send one after another, so that one is synced while the next is on the wire.

    Side by side they would share the link, end together, and leave it idle during all their syncs.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def take(self) -> Iterator[None]:
        is_ours = self._lock.acquire(timeout=TURN_WAIT_S)
        try:
            yield
        finally:
            if is_ours:
                self._lock.release()


def send_wave(
    nodes: NodePool, blocks: list[OutgoingBlock], cancelled: Callable[[], bool], turns: Turns
) -> None:
    """Afterwards each block either has all its copies on disk, or has a `failure`."""
    alone = len(blocks) == 1  # With no others to share a sync, a second round would only add its delay.
    _run(nodes, _writes(blocks, confirm=alone), cancelled, turns.take())
    if not alone:
        written = [block for block in blocks if not block.failure]
        _run(nodes, _confirmations(written), cancelled, nullcontext())


def _writes(blocks: list[OutgoingBlock], *, confirm: bool) -> list[_Errand]:
    by_chain: dict[tuple[NodeContact, ...], list[OutgoingBlock]] = defaultdict(list)
    for block in blocks:
        by_chain[block.placement.chain].append(block)
    errands = []
    for chain, chained in by_chain.items():
        for batch in batches(chained, lambda block: len(block.data)):
            copies = [block.placement.slots[hop] for hop in range(len(chain)) for block in batch]
            slots, grants = [copy.slot for copy in copies], [copy.grant for copy in copies]
            request = WriteSlots([block.stored for block in batch], slots, grants, chain[1:], confirm)
            errands.append(_Errand(chain[0], request, [block.data for block in batch], batch))
    # In the order of placement, the nodes take turns and all are kept busy.
    return sorted(errands, key=lambda errand: errand.blocks[0].placement.stamp)


def _confirmations(blocks: list[OutgoingBlock]) -> list[_Errand]:
    contacts: dict[str, NodeContact] = {}
    by_node: dict[str, list[tuple[int, OutgoingBlock]]] = defaultdict(list)
    for block in blocks:
        for node, copy in zip(block.placement.chain, block.placement.slots, strict=True):
            contacts[node.name] = node
            by_node[node.name].append((copy.slot, block))
    errands = []
    for name, copies in by_node.items():
        request = ConfirmSlots([slot for slot, _ in copies], [block.placement.stamp for _, block in copies])
        errands.append(_Errand(contacts[name], request, [], [block for _, block in copies]))
    return errands


def _run(
    nodes: NodePool, errands: list[_Errand], cancelled: Callable[[], bool], turn: AbstractContextManager[None]
) -> None:
    """Send everything before waiting for anything."""
    connections: dict[str, Connection] = {}
    broken: dict[str, Error] = {}

    def fail(errand: _Errand, error: Error) -> None:
        name = errand.node.name
        nodes.blame(error, name)
        if name not in connections or connections[name].is_broken:
            broken[name] = error
        for block in errand.blocks:
            block.failure = error

    def send(errand: _Errand) -> bool:
        name = errand.node.name
        if cancelled():
            raise Error("the upload was cancelled")
        try:
            if name in broken:
                raise broken[name]
            if name not in connections:
                connections[name] = borrowed.enter_context(nodes.borrow(errand.node))
            connections[name].ask(errand.request, errand.payload)
        except Error as error:
            fail(errand, error)
            return False
        return True

    with ExitStack() as borrowed:
        with turn:
            sent = [errand for errand in errands if send(errand)]
        for errand in sent:
            try:
                if errand.node.name in broken:
                    raise broken[errand.node.name]
                connections[errand.node.name].answer(errand.request)
            except Error as error:
                fail(errand, error)
