"""`POST /oauth2/token`: OAuth 2's client credentials grant, from which Hadoop gets its bearer token."""

from urllib.parse import parse_qsl

from aiohttp import web

from yamafs.gateway.callers import CALLERS
from yamafs.gateway.errors import Unauthenticated, refusal

ASK_AGAIN_S = 3600


def add_to(app: web.Application) -> None:
    app.router.add_post("/oauth2/token", _grant)


async def _grant(request: web.Request) -> web.StreamResponse:
    """The secret is a yamafs token, and is handed back as it is. So nobody gains anything here."""
    form = dict(parse_qsl((await request.read()).decode(errors="replace")))
    if form.get("grant_type") != "client_credentials":
        return refusal(400, {"error": "unsupported_grant_type"})
    try:
        await request.app[CALLERS].client(token := form.get("client_secret", "").strip())
    except Unauthenticated as error:
        return refusal(401, {"error": "invalid_client", "error_description": str(error)})
    return web.json_response({"access_token": token, "token_type": "Bearer", "expires_in": ASK_AGAIN_S})
