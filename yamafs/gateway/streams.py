"""Move bytes between HTTP and the client library, a block at a time, with no thread waiting on the caller."""

import asyncio
import logging
from collections.abc import Callable, Generator
from contextlib import contextmanager, suppress

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from protocol import paths
from protocol.errors import Error, Invalid, NotFound
from protocol.frames import Buffer
from protocol.limits import BLOCK_BYTES
from yamafs.client.api import Client
from yamafs.client.writer import FileWriter
from yamafs.gateway.callers import blocking

log = logging.getLogger("yamafs")

SEND_SILENCE_S = 300.0  # Spark keeps a file open while it computes.
RECEIVE_SILENCE_S = 900.0  # A Parquet writer says nothing until it has a whole row group.

Pieces = Generator[Buffer, None, None]


def break_off(request: web.Request, why: object) -> web.StreamResponse:
    """End the connection, which is the one failure that no client can take for content."""
    log.warning("%s %s was broken off: %s", request.method, request.path, why)
    if request.transport:
        request.transport.abort()
    return web.StreamResponse()


@contextmanager
def _closing(pieces: Pieces) -> Generator[None, None, None]:
    try:
        yield
    finally:
        with suppress(ValueError):  # At shutdown, a worker thread may still be inside.
            pieces.close()


async def send(request: web.Request, response: web.StreamResponse, pieces: Pieces) -> None:
    """A failure to get the first piece is raised. After that, all that can be done is to break off."""
    with _closing(pieces):
        piece = await blocking(next, pieces, None)
        try:
            await response.prepare(request)
            while piece is not None:
                async with asyncio.timeout(SEND_SILENCE_S):
                    await response.write(memoryview(piece))
                piece = await blocking(next, pieces, None)
        except Error as error:
            break_off(request, error)
        except TimeoutError:
            break_off(request, "the caller stopped reading")
        except ConnectionError:
            pass  # The caller has had enough. Hadoop seeks in this way.
        except Exception as error:
            log.exception("%s %s failed", request.method, request.path)
            break_off(request, error)


async def drain(request: web.Request, pieces: Pieces, use: Callable[[Buffer], None]) -> None:
    """Hand each piece to `use` in a worker thread, for as long as the caller waits."""

    def step() -> bool:
        if (piece := next(pieces, None)) is not None:
            use(piece)
        return piece is not None

    with _closing(pieces):
        while await blocking(step):
            if not request.transport:
                raise Error("the caller went away")


async def defer_continue(_request: web.Request) -> None:
    """Answer `Expect: 100-continue` only in `receive`, so that a refused or redirected body is not sent."""


def create(
    fs: Client,
    path: str,
    size: int | None,
    *,
    overwrite: bool,
    parents: bool = True,
    copies: int | None = None,
) -> FileWriter:
    try:
        return fs.open(path, "wb" if overwrite else "xb", copies=copies, size=size)
    except NotFound:
        if not parents:
            raise
    fs.mkdir(paths.parent(path), parents=True, exist_ok=True)
    return create(fs, path, size, overwrite=overwrite, parents=False, copies=copies)


async def receive(request: web.Request, begin: Callable[[], FileWriter]) -> None:
    """Store the request's body. Nothing is published unless all of it has arrived."""
    writer = await blocking(begin)
    try:
        _invite_body(request)
        while len(data := await _read_block(request)) == BLOCK_BYTES:
            await blocking(writer.write, data)
        await blocking(_finish, writer, data)
    finally:
        if not writer.closed:
            await blocking(writer.abort)


def _finish(writer: FileWriter, rest: bytes) -> None:
    with writer:
        writer.write(rest)


async def _read_block(request: web.Request) -> bytes:
    parts, missing = [], BLOCK_BYTES
    try:
        while missing:
            if not (part := request.content.read_nowait(missing)):
                async with asyncio.timeout(RECEIVE_SILENCE_S):
                    if not (part := await request.content.read(missing)):
                        break
            parts.append(part)
            missing -= len(part)
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise Invalid("the request's body broke off or stalled, so nothing was stored") from None
    return b"".join(parts)


def _invite_body(request: web.Request) -> None:
    expects = request.headers.get("Expect", "").lower() == "100-continue" and request.version == HttpVersion11
    if expects and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
