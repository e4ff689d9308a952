"""Bound the number of transfers, and with it the gateway's memory."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress

from aiohttp import web

from protocol.errors import Busy
from yamafs.client.api import Client

SEAT_WAIT_S = 30.0


class Seats:
    """Given out in the order of asking, but no one caller can have them all."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._share = max(1, count * 3 // 4)
        self._taken: Counter[Client] = Counter()
        self._waiting: dict[asyncio.Event, Client] = {}

    @asynccontextmanager
    async def take(self, fs: Client) -> AsyncIterator[None]:
        self._waiting[seated := asyncio.Event()] = fs
        self._admit()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(SEAT_WAIT_S):
                    await seated.wait()
            if not seated.is_set():
                raise Busy("the gateway has too many transfers going; try again, or raise GATEWAY_TRANSFERS")
            yield
        finally:
            if self._waiting.pop(seated, None) is None:
                self._taken -= Counter([fs])
                self._admit()

    def _admit(self) -> None:
        for seated, fs in list(self._waiting.items()):
            if self._taken.total() >= self._count:
                return
            if self._taken[fs] < self._share:
                self._taken[fs] += 1
                del self._waiting[seated]
                seated.set()


SEATS = web.AppKey("seats", Seats)


def seat(request: web.Request, fs: Client) -> AbstractAsyncContextManager[None]:
    return request.app[SEATS].take(fs)
