"""Read blocks from whichever copy gives the right bytes. Clients and repairing nodes share this."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

from xxhash import xxh3_64_intdigest as checksum_of

from protocol.errors import Corrupt, Error, ProtocolError, Unavailable, from_code
from protocol.frames import Buffer
from protocol.limits import PAGE_ROWS, PAYLOAD_BYTES_MAX
from protocol.messages.slots import DoubtSlots, ReadSlots, SlotRead
from protocol.messages.transfer import NodeContact
from protocol.pool import NodePool

_T = TypeVar("_T")


class Location(NamedTuple):
    node: NodeContact
    slot: int
    grant: bytes


class Wanted(NamedTuple):
    """A block, with its copies in the order in which to try them."""

    size: int
    checksum: int
    copies: Sequence[Location]


def batches(
    items: Iterable[_T], size_of: Callable[[_T], int], bytes_max: int = PAYLOAD_BYTES_MAX
) -> Iterator[list[_T]]:
    """Runs of items that each fit in one page and in `bytes_max`."""
    batch: list[_T] = []
    total = 0
    for item in items:
        size = size_of(item)
        if batch and (total + size > bytes_max or len(batch) == PAGE_ROWS):
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += size
    if batch:
        yield batch


def read_blocks(nodes: NodePool, blocks: Sequence[Wanted]) -> list[Buffer | Error]:
    """For each block, its verified bytes, or why the last of its copies failed."""
    results: list[Buffer | Error] = [Unavailable("no node that holds it is live")] * len(blocks)
    untried = {position: list(block.copies) for position, block in enumerate(blocks) if block.copies}
    while untried:
        shunned = nodes.shunned()
        by_node: dict[NodeContact, list[tuple[int, SlotRead]]] = defaultdict(list)
        for position, copies in untried.items():
            if shunned:
                copies.sort(key=lambda copy: copy.node.name in shunned)
            node, slot, grant = copies.pop(0)
            by_node[node].append((position, SlotRead(slot, *blocks[position][:2], grant)))
        for node, items in by_node.items():
            outcomes = _read_from(nodes, node, [read for _, read in items])
            for (position, _), outcome in zip(items, outcomes, strict=True):
                results[position] = outcome
                if not isinstance(outcome, Error) or not untried[position]:
                    del untried[position]
    return results


def _read_from(nodes: NodePool, node: NodeContact, reads: list[SlotRead]) -> list[Buffer | Error]:
    outcomes: list[Buffer | Error] = []
    try:
        with nodes.borrow(node) as connection:
            requests = [ReadSlots(batch) for batch in batches(reads, lambda read: read.size)]
            for request in requests:
                connection.ask(request)
            doubted = []
            for request in requests:
                answer, payload = connection.answer(request)
                if len(answer.codes) != len(request.reads):
                    raise ProtocolError(f"{node.name} answered for the wrong number of slots")
                offset = 0
                for read, code in zip(request.reads, answer.codes, strict=True):
                    if code:
                        outcomes.append(from_code(code, f"{node.name}: {answer.text}", node.name))
                        continue
                    data = payload[offset : (offset := offset + read.size)]
                    if len(data) == read.size and checksum_of(data) == read.checksum:
                        outcomes.append(data)
                    else:
                        outcomes.append(Corrupt(f"the copy on {node.name} is corrupt", node.name))
                        doubted.append(read)
            if doubted:
                with suppress(Error):
                    connection.call(DoubtSlots(doubted[:PAGE_ROWS]))
    except Error as error:
        nodes.blame(error, node.name)
        outcomes += [error] * (len(reads) - len(outcomes))
    return outcomes
