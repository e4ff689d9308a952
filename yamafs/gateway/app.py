"""The web application: every route, and the headers that every answer carries."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress

from aiohttp import web

from protocol.settings import Settings
from yamafs.gateway import dashboard, files, monitoring, oauth, webhdfs
from yamafs.gateway.callers import CALLERS, CLIENT_IDLE_S, Callers
from yamafs.gateway.errors import report_failures
from yamafs.gateway.seats import SEATS, Seats

# Stored files are other people's: by default nothing that is served may run, load or be framed.
_DEFAULT_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'; sandbox",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def make_app(settings: Settings) -> web.Application:
    app = web.Application(middlewares=[report_failures])
    app[CALLERS] = Callers(settings)
    app[SEATS] = Seats(settings.gateway_transfers)
    app.cleanup_ctx.append(_tend_clients)
    app.on_response_prepare.append(_add_headers)
    for part in (dashboard, files, monitoring, oauth, webhdfs):
        part.add_to(app)
    return app


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    if "Expect" in request.headers and not request.content.is_eof():
        # The body was never asked for, so whatever comes next on this connection could be taken for it.
        response.force_close()
        response.headers["Connection"] = "close"
    response.headers["Server"] = "yamafs"
    for name, value in _DEFAULT_HEADERS.items():
        response.headers.setdefault(name, value)


async def _tend_clients(app: web.Application) -> AsyncIterator[None]:
    async def tend() -> None:
        while True:
            await asyncio.sleep(CLIENT_IDLE_S / 2)
            app[CALLERS].drop_idle()

    task = asyncio.create_task(tend())
    yield
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task
    app[CALLERS].close()
