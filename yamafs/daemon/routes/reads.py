"""Block maps: where a file's copies are, with the grants to read them."""

from array import array
from bisect import bisect_right
from functools import lru_cache
from itertools import accumulate

from metadata.tree import File
from protocol.coding import BlockCode
from protocol.errors import Corrupt, Error, IsADirectory, NotADirectory, NotFound, Stale
from protocol.limits import BLOCK_BYTES, PAGE_ROWS
from protocol.messages import transfer
from protocol.messages.admin import STABLE
from protocol.messages.names import Entry
from protocol.messages.transfer import BlockMap, Locate, MappedBlock, ReadFile, SlotGrant, Span, SpanKey
from yamafs.daemon.cluster import Cluster, Contacts
from yamafs.daemon.lookup import describe, find_file
from yamafs.daemon.members import CORRUPT, GOOD, MISSING, UNKNOWN
from yamafs.daemon.routes.registry import WHEN_FORMATTED, Effect, check_page, its_path, route
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System

_STATES = {GOOD: transfer.GOOD, CORRUPT: transfer.CORRUPT, MISSING: transfer.MISSING, UNKNOWN: transfer.DOWN}


class MapBuilder:
    def __init__(self, cluster: Cluster, user: str, *, with_grants: bool) -> None:
        self._cluster = cluster
        self._with_grants = with_grants
        self._contacts = Contacts(cluster, user)
        self.blocks: list[MappedBlock] = []
        self._slots: list[SlotGrant] = []
        self._codes: list[BlockCode] = []
        self._keys: list[SpanKey] = []
        self._users: list[int] = []

    def add(self, file: File, blocks: range) -> None:
        contacts = self._contacts
        if file.coding:
            self._codes += file.codes(blocks.start, blocks.stop)
        if file.key:
            before = file.codes(max(blocks.start - 1, 0), blocks.start)
            self._keys.append(SpanKey(file.key, before[0].proof if before else b""))
        if not self._with_grants:
            self._users += [self._cluster.state.user_count(file, block) for block in blocks]
        for block in blocks:
            content, copies = file.content(block), file.copies_of(block)
            self.blocks.append(MappedBlock(*content, len(copies)))
            for node, slot in copies:
                member = self._cluster.members[node]
                grant = (
                    contacts.read_grant(member, slot, *content) if self._with_grants and member.link else b""
                )
                self._slots.append(
                    SlotGrant(contacts.position(member), slot, grant, _STATES[member.condition[slot]])
                )

    def finish(self, files: list[Entry], spans: list[Span], stamps: list[int]) -> BlockMap:
        places = (self.blocks, self._slots, self._contacts.nodes)
        return BlockMap(files, spans, *places, stamps, self._codes, self._keys, self._users)


@lru_cache(maxsize=4)
def _known_starts(file: File) -> "array[int]":
    """An append moves no block's start, so these only ever need extending."""
    return array("Q", [0])


def forget_files() -> None:
    """A file in the cache would keep the whole of a dropped state alive."""
    _known_starts.cache_clear()


def _block_at(file: File, offset: int) -> tuple[int, int]:
    """The block that holds a byte, and where that block starts."""
    if offset == 0:
        return 0, 0
    if offset >= file.size:
        return file.block_count, file.size
    last = file.block_count - 1
    last_start = file.size - file.block_sizes(last, last + 1)[0]
    if offset >= last_start:
        return last, last_start
    if last_start == last * BLOCK_BYTES:
        return offset // BLOCK_BYTES, offset - offset % BLOCK_BYTES
    starts = _known_starts(file)
    if len(starts) <= last:
        sizes = file.block_sizes(len(starts) - 1, last)
        starts.extend(accumulate(sizes, initial=starts.pop()))
    block = bisect_right(starts, offset) - 1
    return block, starts[block]


def _readable(system: System, path: str, version: int) -> File:
    try:
        file = find_file(system.state, path)
    except (NotFound, NotADirectory, IsADirectory):
        if not version:
            raise
        raise Stale(f"{path} was removed or moved while it was being read") from None
    if version not in (0, file.version):
        raise Stale(f"{path} was replaced while it was being read; open it again")
    if damage := system.state.damaged_files.get(file):
        raise Corrupt(f"{path}: {damage}")
    return file


@route(Locate, Role.READER, Effect.OPENS, lambda request: request.paths, WHEN_FORMATTED)
def locate(system: System, session: Session, request: Locate) -> BlockMap:
    check_page(request.paths, PAGE_ROWS, "paths")
    if request.for_reading and system.membership.phase != STABLE:
        raise system.membership.not_ready()
    builder = MapBuilder(system.cluster, session.user.name, with_grants=request.for_reading)
    files: list[Entry] = []
    spans: list[Span] = []
    for path in request.paths:
        try:
            file = _readable(system, path, 0 if files else request.version)
        except Error:
            if files:
                break  # The client hears of it when this path comes first.
            raise
        first, offset = _block_at(file, 0 if files else request.offset)
        last = _block_at(file, request.offset + request.length - 1)[0] if request.length else file.block_count
        count = min(file.block_count - first, last + 1 - first, PAGE_ROWS - len(builder.blocks))
        builder.add(file, range(first, first + count))
        files.append(describe(system.state, file))
        spans.append(Span(first, offset, count))
        if request.length or len(builder.blocks) == PAGE_ROWS:
            break
    return builder.finish(files, spans, [])


@route(ReadFile, Role.READER, Effect.OPENS, its_path)
def read_file(system: System, session: Session, request: ReadFile) -> ReadFile:
    """Answering with the request itself lends the connection to a relay, which is a client like any other."""
    return request
