"""`yamafs gateway`: listen, serve until told to stop, and let requests in flight finish."""

import asyncio
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

from protocol.address import Address, listen
from protocol.extras import needs_extra
from protocol.program import DONE, keep_freed_blocks
from protocol.settings import Settings

with needs_extra("gateway", "the gateway"):
    from aiohttp import web

    from yamafs.gateway.app import make_app

DEFAULT_ADDRESS = Address("127.0.0.1", 9870)  # Where Hadoop's clients look for WebHDFS.
THREADS_MAX = 128
STOP_TIMEOUT_S = 5.0


def run(settings: Settings, address: str | None) -> int:
    keep_freed_blocks()
    with listen(Address.parse(address, DEFAULT_ADDRESS.port) if address else DEFAULT_ADDRESS) as listener:
        asyncio.run(_serve(settings, listener))
    return DONE


async def _serve(settings: Settings, listener: socket.socket) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.set_default_executor(ThreadPoolExecutor(THREADS_MAX, "gateway"))
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    runner = web.AppRunner(
        make_app(settings),
        access_log=None,
        auto_decompress=False,
        max_line_size=32768,
        shutdown_timeout=STOP_TIMEOUT_S,
    )
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        print(f"http://{Address(*listener.getsockname()[:2]).dialable()}/", flush=True)
        await stop.wait()
    finally:
        await runner.cleanup()
