"""WebHDFS, Hadoop's REST interface. The gateway plays both its NameNode and its DataNodes."""

import logging

from aiohttp import web

from protocol import errors
from yamafs.gateway.callers import caller
from yamafs.gateway.errors import Unauthenticated
from yamafs.gateway.streams import break_off, defer_continue
from yamafs.gateway.urls import ANY_PATH, Query, path_below
from yamafs.gateway.webhdfs import contents, locations, names, status  # noqa: F401 - they declare the operations
from yamafs.gateway.webhdfs.exceptions import RUNTIME, RemoteException, remote_exception
from yamafs.gateway.webhdfs.operations import PREFIX, Call, find_operation

log = logging.getLogger("yamafs")


def add_to(app: web.Application) -> None:
    app.router.add_route("*", PREFIX + ANY_PATH, _serve, expect_handler=defer_continue)
    app.on_response_prepare.append(_spare_hadoop_the_type)


async def _spare_hadoop_the_type(request: web.Request, response: web.StreamResponse) -> None:
    """The Hadoop in Spark 4.3 lacks the class that parses a Content-Type, but can do without the header."""
    if "X-Hadoop-Accept-EZ" in request.headers:  # Only Hadoop's own client sends this.
        response.headers.popall("Content-Type", None)


async def _serve(request: web.Request) -> web.StreamResponse:
    path, sends_content = "", False
    try:
        query = Query(request)
        name = query.text("op").upper()
        sends_content = name == "OPEN" and query.flag("data")
        fs, path = await caller(request), path_below(request, PREFIX)
        if query.text("doas"):
            raise errors.Denied("the gateway acts only as the token's own user, so it does not take `doas`")
        return await find_operation(request.method, name)(Call(request, query, fs, path))
    except (errors.Error, Unauthenticated, RemoteException) as error:
        failure = remote_exception(error, path)
    except Exception:
        log.exception("%s %s failed", request.method, request.path)
        failure = RemoteException(RUNTIME, "the gateway met an internal error; see its log")
    # After the redirect, fsspec takes any body for the file, whatever the status.
    return break_off(request, failure) if sends_content else failure.response()
