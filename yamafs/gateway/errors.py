"""How failures look over HTTP."""

from aiohttp import web
from aiohttp.typedefs import Handler

from protocol import errors


class Unauthenticated(Exception):
    """The token is missing, or the daemon does not accept it."""


Failure = errors.Error | Unauthenticated

_STATUSES: dict[type[Failure], int] = {
    errors.Invalid: 400,
    errors.LimitExceeded: 400,
    Unauthenticated: 401,
    errors.Denied: 403,
    errors.NoKey: 403,
    errors.ReadOnly: 403,
    errors.NotFound: 404,
    errors.Exists: 409,
    errors.InUse: 409,
    errors.IsADirectory: 409,
    errors.NotADirectory: 409,
    errors.NotEmpty: 409,
    errors.Stale: 409,
    errors.Busy: 503,
    errors.NotEnoughNodes: 503,
    errors.NotReady: 503,
    errors.Unavailable: 503,
    errors.Unreachable: 503,
    errors.NoSpace: 507,
    errors.QuotaExceeded: 507,
}


def status_of(error: Failure) -> int:
    return next((_STATUSES[kind] for kind in type(error).__mro__ if kind in _STATUSES), 502)


def refusal(status: int, body: object) -> web.Response:
    challenge = {"WWW-Authenticate": 'Bearer realm="yamafs"'} if status == 401 else None
    return web.json_response(body, status=status, headers=challenge)


@web.middleware
async def report_failures(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Whatever the client library raises becomes `{"error": CLASS, "message": TEXT}`."""
    try:
        return await handler(request)
    except (errors.Error, Unauthenticated) as error:
        return refusal(status_of(error), {"error": type(error).__name__, "message": str(error)})
