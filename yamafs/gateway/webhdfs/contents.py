"""Operations on content, in two steps: one finds what can fail and redirects, and one moves the bytes."""

from collections.abc import Callable
from urllib.parse import quote

from aiohttp import web

from protocol import paths
from protocol.errors import NotFound, Unavailable
from protocol.limits import COPIES_MAX
from protocol.messages.admin import LIVE
from protocol.messages.names import Entry
from protocol.messages.transfer import GOOD
from yamafs.client.writer import FileWriter
from yamafs.gateway import streams
from yamafs.gateway.callers import blocking
from yamafs.gateway.files import as_download
from yamafs.gateway.seats import seat
from yamafs.gateway.webhdfs.checksum import FileChecksum
from yamafs.gateway.webhdfs.exceptions import FILE_NOT_FOUND, IO, RemoteException
from yamafs.gateway.webhdfs.operations import Call, operation


async def _redirect(call: Call, check: Callable[[], object]) -> web.StreamResponse:
    """The query is repeated as it came, so a token that came in a header stays out of the URL."""
    request, as_json = call.request, call.query.flag("noredirect")
    await blocking(check)
    origin = f"{'https' if call.is_secure else 'http'}://{request.host}"
    location = f"{origin}{request.rel_url.raw_path}?data=true&{request.rel_url.raw_query_string}"
    if as_json:
        return web.json_response({"Location": location})
    return web.Response(status=307, headers={"Location": location})


def _part(call: Call) -> tuple[Entry, int, int]:
    """The file, and the offset and length that are wanted of it."""
    offset, length = call.query.number("offset") or 0, call.query.number("length")
    entry = call.file()
    if offset > entry.size:
        raise RemoteException(
            IO, f"Offset={offset} out of the range [0, {entry.size}); OPEN, path={call.path}"
        )
    return entry, offset, entry.size - offset if length is None else min(length, entry.size - offset)


def _check_readable(call: Call) -> None:
    entry, offset, length = _part(call)
    call.fs.read_bytes(call.path, offset, 0)  # It is refused whenever a real read would be.
    if not entry.available:
        for block in call.blocks(entry, offset, length):
            if not any(copy.state == GOOD for copy in block.copies):
                raise Unavailable(f"{call.path}: the block at byte {block.offset} has no good copy in reach")


@operation("GET", "OPEN")
async def open_file(call: Call) -> web.StreamResponse:
    if not call.query.flag("data"):
        return await _redirect(call, lambda: _check_readable(call))
    entry, offset, length = await blocking(_part, call)
    response = web.StreamResponse()
    as_download(response, call.path, length)
    async with seat(call.request, call.fs):
        await streams.send(
            call.request, response, call.fs.stream(call.path, offset, length, version=entry.version)
        )
    return response


@operation("GET", "GETFILECHECKSUM")
async def get_file_checksum(call: Call) -> web.StreamResponse:
    if not call.query.flag("data"):
        return await _redirect(call, lambda: _check_readable(call))
    await blocking(call.file)
    checksum = FileChecksum()
    async with seat(call.request, call.fs):
        await streams.drain(call.request, call.fs.stream(call.path), checksum.update)
    return web.json_response({"FileChecksum": checksum.finish()})


def _copies(call: Call) -> int | None:
    """Hadoop asks for 3 unless told otherwise, and HDFS takes that on a smaller cluster too."""
    if (wanted := call.query.number("replication", 1, COPIES_MAX)) is None:
        return None
    status = call.fs.status()
    return min(wanted, max(status.copies, sum(node.state == LIVE for node in status.nodes)))


@operation("PUT", "CREATE")
async def create(call: Call) -> web.StreamResponse:
    fs, path, flags = call.fs, call.path, set(call.query.text("createflag").lower().split(","))
    if "append" in flags:
        raise call.query.invalid("createflag", "for CREATE; send APPEND")
    overwrite = call.query.flag("overwrite") or "overwrite" in flags
    parents, size = call.query.flag("createparent", default=True), call.request.content_length

    def begin(parents: bool) -> FileWriter:
        return streams.create(fs, path, size, overwrite=overwrite, parents=parents, copies=_copies(call))

    def rehearse() -> None:
        try:
            begin(parents=False).abort()
        except NotFound:
            if not parents:
                raise RemoteException(
                    FILE_NOT_FOUND, f"Parent does not exist: {paths.parent(path)}"
                ) from None

    if not call.query.flag("data"):
        return await _redirect(call, rehearse)
    async with seat(call.request, fs):
        await streams.receive(call.request, lambda: begin(parents))
    scheme = "swebhdfs" if call.is_secure else "webhdfs"
    return web.Response(status=201, headers={"Location": f"{scheme}://{call.request.host}{quote(path)}"})


@operation("POST", "APPEND")
async def append(call: Call) -> web.StreamResponse:
    def begin() -> FileWriter:
        call.file()  # The library would create it.
        return call.fs.open(call.path, "ab", size=call.request.content_length)

    if not call.query.flag("data"):
        return await _redirect(call, lambda: begin().abort())
    async with seat(call.request, call.fs):
        await streams.receive(call.request, begin)
    return web.Response()
