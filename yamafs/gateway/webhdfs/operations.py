"""Declare each operation once, and refuse the others."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web

from protocol.errors import NotADirectory, NotFound
from protocol.messages.names import Entry
from yamafs.client.api import Client
from yamafs.gateway.callers import blocking
from yamafs.gateway.urls import Query
from yamafs.gateway.webhdfs.exceptions import FILE_NOT_FOUND, ILLEGAL_ARGUMENT, UNSUPPORTED, RemoteException

PREFIX = "/webhdfs/v1"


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


Operation = Callable[[Call], Awaitable[web.StreamResponse]]
OPERATIONS: dict[str, tuple[str, Operation]] = {}

# The rest of Hadoop's interface, for which yamafs has nothing to stand on.
_UNSUPPORTED_TOPICS = (
    "ACL",
    "XATTR",
    "SNAPSHOT",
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
    "SETOWNER": "a file belongs to the user who stored it",
    "SETPERMISSION": "rights come from the token's role, and files have no permission bits",
    **dict.fromkeys((*_UNSUPPORTED_TOPICS, *_UNSUPPORTED), "it has no such feature"),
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
