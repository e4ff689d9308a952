"""Read files: a paged block map from the daemon, then parallel, verified reads from the nodes."""

import operator
import random
import socket
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import lru_cache
from itertools import islice, takewhile
from typing import NamedTuple

from protocol.coding import NONCE_BYTES, BlockCode
from protocol.errors import Corrupt, Error, Invalid, Unavailable
from protocol.frames import Buffer
from protocol.limits import PAGE_ROWS
from protocol.messages.names import Entry
from protocol.messages.transfer import GOOD, BlockMap, Locate, Span, SpanKey
from protocol.reading import Location, Wanted, batches, read_blocks
from yamafs.client.coding import Recipe
from yamafs.client.transport import Transport, path_pages

READERS = 4
WINDOW_BATCHES = 12
RETRY_PAUSES_S = (0.0, 0.2)
PAST_ANY_END = 1 << 63


class BlockCopy(NamedTuple):
    """Where one copy is. `state` is "good", "down", "corrupt" or "missing"."""

    node: str
    slot: int
    state: str
    host: str
    port: int
    worker_port: int
    rack: str


class Block(NamedTuple):
    """A run of a file's bytes. `number` counts from the file's first block.

    Each copy takes `stored_size` bytes, and `checksum` is the xxh3 of those. `users` is how many blocks
    of files have these very slots, this one included.
    """

    offset: int
    size: int
    checksum: int
    copies: tuple[BlockCopy, ...]
    number: int
    stored_size: int
    users: int


def list_blocks(transport: Transport, path: str, start: int, end: int) -> tuple[Entry, list[Block]]:
    """Only the blocks that the range touches are mapped."""
    blocks: list[Block] = []
    offset, version = start, 0
    while True:
        page = transport.call(Locate([path], offset, version, for_reading=False, length=max(end - offset, 1)))
        entry, slots = page.files[0], iter(page.slots)
        offset = page.spans[0].offset
        sizes = [block.size for block in page.codes or page.blocks]
        for number, (stored_size, checksum, count) in enumerate(
            page.blocks, first := page.spans[0].first_block
        ):
            size, copies = sizes[number - first], []
            for copy in islice(slots, count):
                node = page.nodes[copy.node]
                where = (*transport.nodes.address(node), node.worker_port, node.rack)
                copies.append(BlockCopy(node.name, copy.slot, copy.state, *where))
            users = page.users[number - first]
            blocks.append(Block(offset, size, checksum, tuple(copies), number, stored_size, users))
            offset += size
        version = entry.version
        if offset >= min(end, entry.size):
            return entry, blocks if start < end else []


@lru_cache(maxsize=1024)
def _is_this_machine(host: str) -> bool:
    """Only an address of its own can be bound."""
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.bind((host, 0))
    except (OSError, TypeError, UnicodeError):
        return False
    return True


def wanted_blocks(transport: Transport, page: BlockMap) -> list[Wanted]:
    """A map's blocks. Good copies come first, then those on this machine, then nodes asked for least."""
    asked, slots, wanted = transport.bytes_asked.copy(), iter(page.slots), []
    names = [node.name for node in page.nodes]
    far = [not _is_this_machine(transport.nodes.address(node).host) for node in page.nodes]
    for size, checksum, count in page.blocks:
        copies = [copy for copy in islice(slots, count) if copy.grant]
        copies.sort(
            key=lambda copy: (
                copy.state != GOOD,
                far[copy.node],
                asked.get(names[copy.node], 0),
                random.random(),
            )
        )
        if copies:
            asked[names[copies[0].node]] = asked.get(names[copies[0].node], 0) + size
        wanted.append(Wanted(size, checksum, [Location(page.nodes[c.node], c.slot, c.grant) for c in copies]))
    transport.bytes_asked = asked
    return wanted


def byte_range(offset: int, length: int | None) -> tuple[int, int]:
    """A caller's offset and length, as a start and an end that fit on the wire."""
    offset, length = operator.index(offset), PAST_ANY_END if length is None else operator.index(length)
    if offset < 0 or length < 0:
        raise Invalid(f"a read's offset and length cannot be negative, as {min(offset, length)} is")
    return min(offset, PAST_ANY_END), min(offset + length, PAST_ANY_END)


class Piece(NamedTuple):
    """One block of file number `file`. An empty file has one piece, with no block."""

    file: int
    offset: int
    entry: Entry
    number: int
    block: Wanted | None
    recipe: Recipe | None = None  # If the file is coded.

    @property
    def size(self) -> int:
        if not self.block:
            return 0
        return min(self.recipe.code.size if self.recipe else self.block.size, self.entry.size - self.offset)

    @property
    def is_last(self) -> bool:
        return self.offset + self.size >= self.entry.size


def _until_error(pieces: Iterator[Piece], errors: list[Error]) -> Iterator[Piece]:
    """Maps are asked for ahead of time. A file's error must wait until the files before it are delivered."""
    try:
        yield from pieces
    except Error as error:
        errors.append(error)


def _content(piece: Piece, data: Buffer | Error) -> Buffer | Error:
    """From a block's verified, stored bytes to what the reader gets."""
    if isinstance(data, Error):
        return data
    if piece.recipe:
        try:
            data = piece.recipe.decode(data)
        except Corrupt as error:
            return error
    return data if len(data) == piece.size else data[: piece.size]


class Download:
    """The files at these paths, each in the version and at the size that are first seen of it.

    A `version` is the one that the first file must have. Several threads may read one opened file.
    """

    def __init__(self, transport: Transport, paths: Sequence[str], version: int | None = None) -> None:
        if version is not None and not 0 < operator.index(version) < 1 << 64:
            raise Invalid(f"{version} is no version; take it from the file's `stat`")
        self._transport = transport
        self._paths = paths
        self._page: list[Piece] = []
        self._version = version or 0
        self._begun: dict[int, Entry] = {}  # Each file that is read in part.
        self._is_open = False

    def open(self) -> Entry:
        """Look up the first file now, and hold to its version."""
        entry = self._load(0, 0)[0].entry
        self._begun[0], self._is_open = entry, True
        return entry

    def _load(
        self, file: int, offset: int, seen: Entry | None = None, end: int = PAST_ANY_END
    ) -> list[Piece]:
        seen = seen or self._begun.get(file)
        version = seen.version if seen else 0 if file else self._version
        paths = next(path_pages(self._paths[file : file + PAGE_ROWS]))
        # An opened file will be read again, so it maps a whole page even for a short range.
        length = 0 if self._is_open or end == PAST_ANY_END else max(end - offset, 1)
        page = self._transport.call(Locate(paths, offset, version, length=length))
        blocks, pieces = iter(wanted_blocks(self._transport, page)), list[Piece]()
        codes, keys = iter(page.codes), iter(page.keys)
        for position, (entry, span) in enumerate(zip(page.files, page.spans, strict=True), file):
            recipes = None
            if entry.coding:
                own, key = list(islice(codes, span.blocks)), next(keys) if entry.encrypted else None
                try:
                    recipes = self._recipes(position, entry, span, own, key, 0 if pieces else offset)
                except Error:
                    if pieces:
                        break  # The caller hears of it when this file comes first.
                    raise
            offset, count = span.offset, len(pieces)
            if seen and position == file:
                entry = seen  # What was appended since is left out.
            for number, block in enumerate(islice(blocks, span.blocks), span.first_block):
                recipe = recipes[number - span.first_block] if recipes else None
                if offset < entry.size:
                    pieces.append(Piece(position, offset, entry, number, block, recipe))
                offset += recipe.code.size if recipe else block.size
            if len(pieces) == count:
                pieces.append(Piece(position, entry.size, entry, span.first_block, None))
        self._page = pieces
        return pieces

    def _recipes(
        self, file: int, entry: Entry, span: Span, codes: list[BlockCode], lock: SpanKey | None, asked: int
    ) -> list[Recipe]:
        """An encrypted block vouches for its own place, and the wrapped key for the file's end."""
        path, offset, recipes = self._paths[file], span.offset, []
        key, end = self._transport.keyring.unlock(path, entry, lock.key) if lock else (None, None)
        previous = lock.previous[:NONCE_BYTES] if lock else b""
        for code in codes:
            recipes.append(Recipe(code, offset, previous, key))
            offset, previous = offset + code.size, code.proof[:NONCE_BYTES]
        is_short = len(codes) != span.blocks or (asked < entry.size and not span.offset <= asked < offset)
        if is_short or (end and codes and offset >= end.size and (offset, previous) != end[:2]):
            raise Corrupt(f"{path}: its blocks are not the ones that were written")
        return recipes

    def _pieces(self, file: int, offset: int, end: int) -> Iterator[Piece]:
        seen = None
        while file < len(self._paths) and offset < end:
            page = self._page
            start = bisect_right(page, (file, offset), key=lambda piece: piece[:2]) - 1
            known = page[start] if start >= 0 else None
            if known and known.file == file and offset < known.offset + max(known.size, 1):
                pieces = page[start:]
            else:
                pieces = self._load(file, offset, seen, end)
            yield from pieces if end == PAST_ANY_END else takewhile(lambda piece: piece.offset < end, pieces)
            last = pieces[-1]
            ahead = (last.file, last.offset + last.size, last.entry)
            file, offset, seen = (last.file + 1, 0, None) if last.is_last else ahead

    def read_range(self, start: int, end: int) -> Generator[Buffer, None, None]:
        """The bytes of the only file from `start` to `end`, or as many of them as it has."""
        if start == end:
            self._load(0, start, end=end)  # A missing or replaced file is an error all the same.
            return
        with closing(self.read(start, end)) as pieces:
            for piece, data in pieces:
                is_whole = start <= piece.offset and piece.offset + piece.size <= end
                yield (
                    data if is_whole else memoryview(data)[max(start - piece.offset, 0) : end - piece.offset]
                )

    def read_files(self) -> Generator[bytes, None, None]:
        """Each file's whole content."""
        parts = []
        with closing(self.read()) as pieces:
            for piece, data in pieces:
                parts.append(data)
                if piece.is_last:
                    content, parts = b"".join(parts), []
                    yield content

    def read(
        self, offset: int = 0, end: int = PAST_ANY_END, *, eager: bool = True
    ) -> Generator[tuple[Piece, Buffer], None, None]:
        """Every block in order, from the one that holds `offset`. A single file may be given an `end`.

        Unless `eager`, reading ahead starts only once the caller turns out to read on. A block that
        fails is looked up again, since its copies may have moved or its grants expired, or an append
        may have replaced it.
        """
        file, pauses, failed = 0, iter(RETRY_PAUSES_S), 0
        while True:
            refusals: list[Error] = []
            with closing(
                self._fetch(_until_error(self._pieces(file, offset, end), refusals), eager)
            ) as fetched:
                for piece, data in fetched:
                    if isinstance(data, Error):
                        break
                    if not piece.is_last:
                        self._begun[piece.file] = piece.entry
                    pauses = iter(RETRY_PAUSES_S)
                    yield piece, data
                else:
                    if refusals:
                        raise refusals.pop()
                    return
            if isinstance(data, Corrupt) and not data.node:  # Any other copy would decode no better.
                raise Corrupt(f"{self._paths[piece.file]}: block {piece.number} is damaged: {data}")
            if piece.block and piece.block.checksum != failed:
                pauses, failed = iter(RETRY_PAUSES_S), piece.block.checksum
            if (pause_s := next(pauses, None)) is None:
                path = self._paths[piece.file]
                raise Unavailable(
                    f"{path}: block {piece.number} cannot be read: {data}; `info` shows its copies"
                )
            time.sleep(pause_s)
            # After an append, the byte that was asked for may be in the next block.
            offset = max(offset, piece.offset) if piece.file == file else piece.offset
            file, self._page = piece.file, []

    def _fetch_batch(self, batch: list[Piece]) -> list[tuple[Piece, Buffer | Error]]:
        contents = iter(read_blocks(self._transport.nodes, [piece.block for piece in batch if piece.block]))
        return [(piece, _content(piece, next(contents)) if piece.block else b"") for piece in batch]

    def _fetch(
        self, pieces: Iterator[Piece], eager: bool
    ) -> Generator[tuple[Piece, Buffer | Error], None, None]:
        upcoming = batches(pieces, lambda piece: piece.size)
        # Small files and single reads are over before a thread would have started.
        for batch in islice(upcoming, 1 if eager else 2):
            yield from self._fetch_batch(batch)
        window, readers = WINDOW_BATCHES if eager else 2, None
        flying: deque[Future[list[tuple[Piece, Buffer | Error]]]] = deque()
        try:
            while True:
                for batch in islice(upcoming, window - len(flying)):
                    readers = readers or ThreadPoolExecutor(READERS, "yamafs-read")
                    flying.append(readers.submit(self._fetch_batch, batch))
                if not flying:
                    return
                yield from flying.popleft().result()
                window = min(window + 1, WINDOW_BATCHES)
        finally:
            if readers:
                readers.shutdown(wait=False, cancel_futures=True)
