"""Declare each operation once, and refuse the others."""

import json
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from aiohttp import web

from protocol.errors import NotADirectory, NotFound, Stale
from protocol.limits import BLOCK_BYTES, PAGE_ROWS
from protocol.messages.names import Entry
from yamafs.client.api import Client
from yamafs.client.download import Block
from yamafs.gateway import streams
from yamafs.gateway.callers import blocking
from yamafs.gateway.urls import Query
from yamafs.gateway.webhdfs.exceptions import FILE_NOT_FOUND, ILLEGAL_ARGUMENT, UNSUPPORTED, RemoteException

PREFIX = "/webhdfs/v1"
MAPPED_BYTES_MAX = PAGE_ROWS * BLOCK_BYTES


@dataclass(frozen=True)
class Call:
    request: web.Request
    query: Query
    fs: Client
    path: str

    @property
    def is_secure(self) -> bool:
        """A caller who lies about this, or about the host, only misleads itself."""
        return self.request.secure or self.request.headers.get("X-Forwarded-Proto") == "https"

    def entry(self) -> Entry:
        """To Hadoop, what lies below a file is simply missing."""
        try:
            return self.fs.stat(self.path)
        except NotADirectory as error:
            raise NotFound(str(error)) from None

    def file(self) -> Entry:
        if (entry := self.entry()).is_directory:
            raise RemoteException(FILE_NOT_FOUND, f"Path is not a file: {self.path}")
        return entry

    def blocks(self, entry: Entry, offset: int, length: int | None) -> Iterator[Block]:
        """The blocks of that version which a range touches, with only a page of them in memory."""
        end = entry.size if length is None else min(offset + length, entry.size)
        while offset < end:
            now, page = self.fs.info(self.path, offset, min(end - offset, MAPPED_BYTES_MAX))
            if now.version != entry.version:
                raise Stale(f"{self.path} was replaced while its blocks were being listed")
            yield from page
            offset = page[-1].offset + page[-1].size


Operation = Callable[[Call], Awaitable[web.StreamResponse]]
OPERATIONS: dict[str, tuple[str, Operation]] = {}

# The rest of Hadoop's interface, for which yamafs has nothing to stand on.
_UNSUPPORTED_TOPICS = (
    "ACL",
    "XATTR",
    "POLICY",
    "POLICIES",
    "TRASHROOT",
    "LINK",
    "ECCODECS",
)
_UNSUPPORTED = ("CHECKACCESS", "CONCAT", "GETSERVERDEFAULTS", "GETSTATUS", "TRUNCATE")
_REASONS = {
    "DELEGATIONTOKEN": "tokens are made by `yamafs token create`, and ended by `yamafs token revoke`",
    "QUOTA": "quotas are set by `yamafs quota set`",
    "SNAPSHOT": "snapshots are managed by `yamafs snapshot`, and are read at DIR/.snapshot/NAME",
    "SETOWNER": "a file belongs to the user who stored it",
    "SETPERMISSION": "rights come from the token's role, and files have no permission bits",
    **dict.fromkeys((*_UNSUPPORTED_TOPICS, *_UNSUPPORTED), "the gateway offers no such feature"),
}


def operation(method: str, name: str) -> Callable[[Operation], Operation]:
    def register(handler: Operation) -> Operation:
        assert name not in OPERATIONS
        OPERATIONS[name] = method, handler
        return handler

    return register


def json_operation(method: str, name: str) -> Callable[[Callable[[Call], object]], Operation]:
    """For a handler that runs in a worker thread, and returns the answer's JSON, or None for no body."""

    def register(handler: Callable[[Call], object]) -> Operation:
        async def serve(call: Call) -> web.StreamResponse:
            answer = await blocking(handler, call)
            return web.Response() if answer is None else web.json_response(answer)

        return operation(method, name)(serve)

    return register


async def send_list(
    call: Call, outer: str, inner: str, items: Iterator[object], **fields: object
) -> web.StreamResponse:
    """`{outer: {**fields, inner: [items]}}`, a page at a time, since the list may be of millions."""

    def pieces() -> streams.Pieces:
        lead = json.dumps({outer: {**fields, inner: []}}).removesuffix("]}}")
        page = list(islice(items, PAGE_ROWS))
        while following := list(islice(items, PAGE_ROWS)):
            yield f"{lead}{json.dumps(page)[1:-1]}".encode()
            lead, page = ", ", following
        yield f"{lead}{json.dumps(page)[1:]}}}}}".encode()

    response = web.StreamResponse(headers={"Content-Type": "application/json"})
    await streams.send(call.request, response, pieces())
    return response


def find_operation(method: str, name: str) -> Operation:
    invalid = 'Invalid value for webhdfs parameter "op"'
    if name in OPERATIONS:
        its_method, handler = OPERATIONS[name]
        if method == its_method:
            return handler
        raise RemoteException(ILLEGAL_ARGUMENT, f"{invalid}: {name} is sent with {its_method}, not {method}")
    if reason := next((reason for word, reason in _REASONS.items() if word in name), None):
        raise RemoteException(UNSUPPORTED, f"yamafs does not support {name[:80]}: {reason}")
    raise RemoteException(
        ILLEGAL_ARGUMENT, f"{invalid}: '{name[:80]}' is not one of {', '.join(sorted(OPERATIONS))}"
    )
