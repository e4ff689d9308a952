"""What machines ask of the gateway: `/metrics`, and the probes, which need no token."""

import asyncio

from aiohttp import web
from prometheus_client.exposition import choose_encoder

from protocol.errors import Error, NotReady
from protocol.messages.admin import Status
from yamafs.client.metrics import Metrics, check_ready
from yamafs.gateway.callers import CALLERS, blocking, caller
from yamafs.gateway.errors import status_of
from yamafs.gateway.metrics import Scrape

# Short of the 10 s that Prometheus waits, so that it blames a hung daemon and not the gateway.
SCRAPE_WAIT_S = 8.0

routes = web.RouteTableDef()
_PROBE = web.AppKey("probe", list[asyncio.Future[str]])


def add_to(app: web.Application) -> None:
    app[_PROBE] = []
    app.add_routes(routes)


@routes.get("/healthz")
async def healthz(_request: web.Request) -> web.Response:
    return web.Response(text="ok\n")


@routes.get("/readyz")
async def readyz(request: web.Request) -> web.Response:
    """Anyone may ask, so those who ask together share one thread and one connection to the daemon."""

    def why_not() -> str:
        try:
            check_ready(request.app[CALLERS].settings)
        except NotReady as error:
            return str(error)
        except Error:
            return "the daemon does not answer"  # The error itself has addresses and paths in it.
        return ""

    probe = request.app[_PROBE]
    if not probe or probe[0].done():
        probe[:] = [asyncio.ensure_future(blocking(why_not))]
    reason = await asyncio.shield(probe[0])
    return web.Response(status=503 if reason else 200, text=f"{reason or 'ok'}\n")


@routes.get("/metrics")
async def metrics(request: web.Request) -> web.Response:
    encode, content_type = choose_encoder(request.headers.get("Accept", ""))
    body = await blocking(encode, Scrape(await _figures(request)))
    response = web.Response(body=body, headers={"Content-Type": content_type})
    response.enable_compression()
    return response


async def _figures(request: web.Request) -> tuple[Status, Metrics] | None:
    try:
        async with asyncio.timeout(SCRAPE_WAIT_S):
            client = await caller(request)
            return await blocking(lambda: (client.status(), client.metrics()))
    except TimeoutError:
        return None
    except Error as error:
        if status_of(error) < 500:
            raise
        return None
