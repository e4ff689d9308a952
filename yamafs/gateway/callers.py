"""Act as the caller: a client for each token, whose calls are made off the event loop."""

import asyncio
import dataclasses
import functools
import time
import weakref
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from aiohttp import web

from protocol.errors import Denied
from protocol.settings import Settings
from yamafs.client.api import Client
from yamafs.gateway.delegation import unwrap
from yamafs.gateway.errors import Unauthenticated
from yamafs.gateway.urls import Query

CLIENTS_MAX = 256
CLIENT_IDLE_S = 60.0
TOKEN_CHECK_S = 1.0

_P = ParamSpec("_P")
_T = TypeVar("_T")


async def blocking(function: Callable[_P, _T], *args: _P.args, **kwargs: _P.kwargs) -> _T:
    """Call the client library, or anything else that waits, in a worker thread."""
    return await asyncio.get_running_loop().run_in_executor(
        None, functools.partial(function, *args, **kwargs)
    )


class Callers:
    """Clients by token, the least recently used first. It belongs to the event loop's thread."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._clients: dict[str, tuple[Client, float]] = {}
        # One that was dropped during a long transfer is taken up again, so a token never has two.
        self._in_use: weakref.WeakValueDictionary[str, Client] = weakref.WeakValueDictionary()

    async def client(self, token: str) -> Client:
        """Only a token that the daemon accepts is kept, so made-up ones push nobody out."""
        if not token:  # A client without one would fall back on the home folder's admin token.
            raise Unauthenticated(
                "a token is needed: send `Authorization: Bearer TOKEN`, or `delegation=TOKEN`"
            )
        known = self._clients.get(token)
        if known and time.monotonic() - known[1] < TOKEN_CHECK_S:
            return known[0]
        if (client := self._in_use.get(token)) is None:
            # Not KEY_FILE: whoever starts a gateway must not lend their own key to its callers by accident.
            own = dataclasses.replace(self.settings, token=token, key_file=self.settings.gateway_key_file)
            client = self._in_use[token] = Client(own)
            if not own.key_file:
                client._transport.keyring.withhold("this gateway has no GATEWAY_KEY_FILE")
        try:
            # The daemon judges every request anyway. This tells a dead token from one with too few rights.
            await blocking(client.whoami)
        except Denied as error:
            self._clients.pop(token, None)
            client.close()
            raise Unauthenticated(str(error)) from None
        self._clients.pop(token, None)
        self._clients[token] = client, time.monotonic()
        self.drop_idle()
        return client

    def drop_idle(self) -> None:
        """Closing a client ends only its idle connections, so requests that still use it go on."""
        while self._clients:
            token, (client, used_at) = next(iter(self._clients.items()))
            if len(self._clients) <= CLIENTS_MAX and time.monotonic() - used_at < CLIENT_IDLE_S:
                return
            del self._clients[token]
            client.close()

    def close(self) -> None:
        while self._clients:
            self._clients.popitem()[1][0].close()


CALLERS = web.AppKey("callers", Callers)


def token_of(request: web.Request) -> str:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return (token if scheme.lower() == "bearer" else unwrap(Query(request).text("delegation"))).strip()


async def caller(request: web.Request) -> Client:
    """The client that acts with this request's token."""
    return await request.app[CALLERS].client(token_of(request))
