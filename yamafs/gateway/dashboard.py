"""The dashboard's pages, the door to its calls, and its downloads.

There are no cookies. The page keeps the token and sends it in a header, which no other site can have
the browser do, so no request needs a check of its origin.
"""

import json
import secrets
import time
from importlib.resources import files
from pathlib import PurePath
from typing import NamedTuple

from aiohttp import web
from aiohttp.typedefs import Handler

from protocol.errors import Invalid, IsADirectory, NotFound, Unavailable
from yamafs.gateway.callers import CALLERS, blocking, caller, token_of
from yamafs.gateway.calls import CALLS, perform
from yamafs.gateway.files import send_file

TICKET_S = 30.0
TICKETS_MAX = 1024
ARGUMENTS_BYTES_MAX = 64 << 10

_TYPES = {".css": "text/css", ".html": "text/html", ".js": "text/javascript", ".svg": "image/svg+xml"}
# With trusted types and no policy, the browser refuses to turn any string into markup or script.
_PAGE_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)


class Ticket(NamedTuple):
    """One download. A browser can stream only a link to disk, and its history must not get the token."""

    token: str
    path: str
    expires_s: float


_TICKETS = web.AppKey("tickets", dict[str, Ticket])


def add_to(app: web.Application) -> None:
    app[_TICKETS] = {}
    for file in (files(__package__) / "static").iterdir():
        if content_type := _TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/static/{file.name}"
            app.router.add_get(path, _serving(file.read_bytes(), content_type))
    app.router.add_post("/api/download", _issue_ticket)
    app.router.add_post(f"/api/{{name:{'|'.join(CALLS)}}}", _call)
    app.router.add_get("/download/{ticket}", _download, allow_head=False)


def _serving(body: bytes, content_type: str) -> Handler:
    headers = {"Content-Security-Policy": _PAGE_POLICY, "Cross-Origin-Opener-Policy": "same-origin"}

    async def serve(_request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=headers)

    return serve


async def _arguments(request: web.Request) -> dict[str, str]:
    body = await request.clone(client_max_size=ARGUMENTS_BYTES_MAX).read()
    try:
        arguments = json.loads(body)
        "".join([*arguments, *arguments.values()]).encode()
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise Invalid("the body must be a JSON object of strings, in valid Unicode") from None
    return dict(arguments)


async def _call(request: web.Request) -> web.Response:
    fs = await caller(request)
    answer = await blocking(perform, request.match_info["name"], fs, await _arguments(request))
    return web.json_response(answer)


async def _issue_ticket(request: web.Request) -> web.Response:
    fs = await caller(request)
    path = (await _arguments(request)).get("path", "")
    # The page can show a failure now. Later it would be only a failed download.
    entry = await blocking(fs.stat, path)
    if entry.is_directory:
        raise IsADirectory(f"{path} is a directory; only files can be downloaded")
    if not entry.available:
        raise Unavailable(f"{path} cannot be downloaded: some of its blocks have no good copy in reach")
    await blocking(fs.read_bytes, path, 0, 1)
    tickets, name = request.app[_TICKETS], secrets.token_urlsafe()
    tickets[name] = Ticket(token_of(request), path, time.monotonic() + TICKET_S)
    if len(tickets) > TICKETS_MAX:
        del tickets[next(iter(tickets))]
    return web.json_response({"link": f"download/{name}"})


async def _download(request: web.Request) -> web.StreamResponse:
    ticket = request.app[_TICKETS].pop(request.match_info["ticket"], None)
    if ticket is None or ticket.expires_s < time.monotonic():
        raise NotFound("this link was used, or has expired; start the download again from the dashboard")
    return await send_file(request, await request.app[CALLERS].client(ticket.token), ticket.path)
