"""Operations that say where a file's blocks are."""

from collections.abc import Iterable, Iterator

from aiohttp import web

from protocol.address import Address
from protocol.messages.names import Entry
from protocol.messages.transfer import CORRUPT, GOOD
from yamafs.client.download import Block, BlockCopy
from yamafs.gateway.callers import blocking
from yamafs.gateway.webhdfs.operations import Call, operation, send_list

BLOCK_POOL = "yamafs"


def _blocks(call: Call, entry: Entry) -> Iterator[Block]:
    return call.blocks(entry, call.query.number("offset") or 0, call.query.number("length"))


def _holders(block: Block) -> list[BlockCopy]:
    return [copy for copy in block.copies if copy.state == GOOD]


def _is_corrupt(copies: Iterable[BlockCopy]) -> bool:
    return {copy.state for copy in copies} == {CORRUPT}


def _rack(copy: BlockCopy) -> str:
    return f"/{copy.rack or 'default-rack'}"


def _block_location(block: Block) -> object:
    holders = _holders(block)
    names = [str(Address(copy.host, copy.port)) for copy in holders]
    return {
        "cachedHosts": [],
        "corrupt": _is_corrupt(block.copies),
        "hosts": [copy.host for copy in holders],
        "length": block.size,
        "names": names,
        "offset": block.offset,
        "storageTypes": ["DISK"] * len(holders),
        "topologyPaths": [f"{_rack(copy)}/{name}" for copy, name in zip(holders, names, strict=True)],
    }


@operation("GET", "GETFILEBLOCKLOCATIONS")
async def get_file_block_locations(call: Call) -> web.StreamResponse:
    locations = map(_block_location, _blocks(call, await blocking(call.file)))
    return await send_list(call, "BlockLocations", "BlockLocation", locations)


def _located_block(block: Block) -> object:
    nodes = [
        {"ipAddr": copy.host, "hostName": copy.host, "storageID": copy.node, "networkLocation": _rack(copy)}
        | {"xferPort": copy.port, "infoPort": 0, "ipcPort": 0}
        for copy in _holders(block)
    ]
    return {
        "block": {
            "blockPoolId": BLOCK_POOL,
            "blockId": block.offset,
            "numBytes": block.size,
            "generationStamp": 0,
        },
        "startOffset": block.offset,
        "isCorrupt": _is_corrupt(block.copies),
        "locations": nodes,
    }


@operation("GET", "GET_BLOCK_LOCATIONS")
async def get_block_locations(call: Call) -> web.StreamResponse:
    """The same in the form that Hadoop 3.3.4, and so Spark 3, asks for."""
    entry = await blocking(call.file)
    state = {"fileLength": entry.size, "isUnderConstruction": False, "isLastBlockComplete": True}
    return await send_list(
        call, "LocatedBlocks", "locatedBlocks", map(_located_block, _blocks(call, entry)), **state
    )
