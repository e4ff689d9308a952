"""`yamafs gateway`: listen, serve until told to stop, and let requests in flight finish."""

import asyncio
import logging
import os
import signal
import socket
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor

from protocol import tls
from protocol.address import Address, listen
from protocol.channel import raise_descriptor_limit
from protocol.errors import InUse
from protocol.extras import needs_extra
from protocol.limits import KIB
from protocol.logs import start_logging
from protocol.program import DONE, keep_freed_blocks
from protocol.settings import Settings

with needs_extra("gateway", "the gateway"):
    from aiohttp import web
    from aiohttp.http import HttpProcessingError

    from yamafs.gateway.app import make_app

SPARE_THREADS = 64  # Beyond one for each transfer, so that slow disks do not hold up a listing.
STOP_TIMEOUT_S = 5.0
KEEP_ALIVE_S = 620.0  # Longer than load balancers keep theirs.
REQUEST_LINE_BYTES_MAX = 32 * KIB  # Two of the longest paths, percent-encoded, and a token.
RECEIVE_BUFFER_BYTES = 512 * KIB


def run(settings: Settings, *, supervised: bool) -> int:
    """Print the gateway's link once it serves. One that is `supervised` ends with its standard input."""
    raise_descriptor_limit()
    keep_freed_blocks()
    with _listen(settings.gateway_listen, any_port_will_do=supervised) as listener:
        start_logging(settings.home.log("gateway"), screen=not supervised)
        logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
        address, context = Address(*listener.getsockname()[:2]), None
        if tls.is_needed(settings.gateway_tls or settings.tls or tls.AUTO, address.host):
            from yamafs.gateway.https import server_context

            context = server_context(settings, Address(settings.gateway_listen.host, address.port))
        shown = Address(settings.gateway_listen.host, address.port)
        if address.is_wildcard:
            shown = Address(settings.advertise or address.dialable().host, address.port)
        link = f"{'https' if context else 'http'}://{shown}/"
        asyncio.run(_serve(settings, listener, context, link, supervised))
    return DONE


def _listen(address: Address, *, any_port_will_do: bool) -> socket.socket:
    try:
        return listen(address)
    except InUse:
        if not any_port_will_do:
            raise
    return listen(Address(address.host, 0))


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A malformed request is answered with its cause. Logged, it would be a traceback that quotes tokens."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))


async def _serve(
    settings: Settings, listener: socket.socket, context: ssl.SSLContext | None, link: str, supervised: bool
) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.set_default_executor(ThreadPoolExecutor(settings.gateway_transfers + SPARE_THREADS, "gateway"))
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    def watch_parent() -> None:
        if not os.read(sys.stdin.fileno(), KIB):
            loop.remove_reader(sys.stdin)
            stop.set()

    if supervised:
        loop.add_reader(sys.stdin, watch_parent)
    runner = web.AppRunner(
        make_app(settings),
        access_log=None,  # The daemon's audit log has every access, and no URL with a token in it.
        auto_decompress=False,  # A file is stored as it was sent.
        keepalive_timeout=KEEP_ALIVE_S,
        max_line_size=REQUEST_LINE_BYTES_MAX,
        read_bufsize=RECEIVE_BUFFER_BYTES,
        shutdown_timeout=STOP_TIMEOUT_S,
    )
    await runner.setup()
    try:
        await web.SockSite(runner, listener, ssl_context=context, backlog=1024).start()
        print(link, flush=True)
        await stop.wait()
    finally:
        await runner.cleanup()
