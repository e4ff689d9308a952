"""`/files/PATH`: plain GET and HEAD with ranges, and PUT."""

import re
from email.utils import formatdate
from urllib.parse import quote

from aiohttp import web

from protocol import paths
from protocol.errors import Exists, Invalid, IsADirectory, NotADirectory, NotFound
from protocol.messages.names import Entry
from yamafs.client.api import Client
from yamafs.gateway import streams
from yamafs.gateway.callers import blocking, caller
from yamafs.gateway.errors import refusal
from yamafs.gateway.seats import seat
from yamafs.gateway.urls import ANY_PATH, Query, path_below

PREFIX = "/files"
_RANGE = re.compile(r"bytes=(\d{0,30})-(\d{0,30})", re.ASCII | re.IGNORECASE)


def add_to(app: web.Application) -> None:
    app.router.add_get(PREFIX + ANY_PATH, _get)
    app.router.add_put(PREFIX + ANY_PATH, _put, expect_handler=streams.defer_continue)


async def _get(request: web.Request) -> web.StreamResponse:
    return await send_file(request, await caller(request), path_below(request, PREFIX))


async def send_file(request: web.Request, fs: Client, path: str) -> web.StreamResponse:
    """Answer a GET or HEAD with one version of a file, always as a download."""
    try:
        entry = await blocking(fs.stat, path)
    except NotADirectory as error:
        raise NotFound(str(error)) from None
    if entry.is_directory:
        raise IsADirectory(f"{path} is a directory; WebHDFS's LISTSTATUS lists it")
    tag = f'"{entry.version:x}-{entry.size:x}"'  # An append keeps the version.
    headers = {"ETag": tag, "Last-Modified": formatdate(entry.mtime_ns // 10**9, usegmt=True)}
    if not _lists(request.headers.get("If-Match", "*"), tag):
        return refusal(412, {"error": "Stale", "message": f"{path} has changed since that ETag was given"})
    if _lists(request.headers.get("If-None-Match", "").replace("W/", ""), tag):
        return web.Response(status=304, headers=headers)

    is_current = request.headers.get("If-Range", tag) in headers.values()
    part = _wanted_part(request.headers.get("Range", ""), entry) if is_current else None
    if part is None:
        response, part = web.StreamResponse(headers=headers), range(entry.size)
    elif part:
        response = web.StreamResponse(status=206, headers=headers)
        response.headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{entry.size}"
    else:
        response = refusal(416, {"error": "Invalid", "message": f"{path} has {entry.size} bytes"})
        response.headers["Content-Range"] = f"bytes */{entry.size}"
        return response
    response.headers["Accept-Ranges"] = "bytes"
    as_download(response, path, len(part))
    if request.method != "HEAD":
        async with seat(request, fs):
            await streams.send(
                request, response, fs.stream(path, part.start, len(part), version=entry.version)
            )
    return response


def as_download(response: web.StreamResponse, path: str, length: int) -> None:
    name = paths.basename(path)
    plain = re.sub(r"[^\w .+-]", "_", name, flags=re.ASCII)
    response.headers["Content-Disposition"] = (
        f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}"
    )
    response.content_type, response.content_length = "application/octet-stream", length


def _lists(header: str, tag: str) -> bool:
    return any(item.strip() in ("*", tag) for item in header.split(","))


def _wanted_part(header: str, entry: Entry) -> range | None:
    """None for the whole file, with which HTTP lets us answer several ranges or a malformed one."""
    if not (match := _RANGE.fullmatch(header.strip())) or not any(match.groups()):
        return None
    first, last = match.groups()
    if not first:
        return range(max(entry.size - int(last), 0), entry.size) if entry.size else None
    if last and int(last) < int(first):
        return None
    return range(int(first), min(int(last) + 1, entry.size) if last else entry.size)


async def _put(request: web.Request) -> web.StreamResponse:
    fs, path = await caller(request), path_below(request, PREFIX)
    if request.path.endswith("/"):
        raise Invalid(f"{path}: the URL must end in the file's name")
    # Ignoring any of these would replace what was meant to be kept.
    for header in ("Content-Range", "If-Match", "If-Unmodified-Since"):
        if header in request.headers:
            raise Invalid(f"PUT stores a whole file, and does not take {header}")
    if (only_new := request.headers.get("If-None-Match")) not in (None, "*"):
        raise Invalid("PUT takes If-None-Match only as *")
    overwrite, size = Query(request).flag("overwrite") and not only_new, request.content_length
    try:
        async with seat(request, fs):
            await streams.receive(request, lambda: streams.create(fs, path, size, overwrite=overwrite))
    except Exists:
        if only_new:
            return refusal(412, {"error": "Exists", "message": f"{path} already exists"})
        raise Exists(f"{path} already exists; add ?overwrite=true to replace it") from None
    return web.Response(status=201)
