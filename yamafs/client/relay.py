"""*Store file* and *read file*, for programs that can reach the daemon but not the DataNodes.

Both ends are here. The daemon's end is an ordinary client, run beside the loop with the caller's
own credential.
"""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import IO

from xxhash import xxh3_64_intdigest as checksum_of

from protocol.address import Address
from protocol.connection import Connection
from protocol.errors import Corrupt, Error, ProtocolError, Unreachable
from protocol.frames import Buffer, Frame, Message
from protocol.limits import KIB, MIB, PAYLOAD_BYTES_MAX
from protocol.messages.names import Entries, Entry
from protocol.messages.session import Done, Failure
from protocol.messages.transfer import EndOfFile, FileData, ReadFile, StoreFile
from protocol.settings import Settings
from yamafs.client.download import Download
from yamafs.client.transport import Transport, call
from yamafs.client.upload import FileSink, Upload

RELAY_WAVE_BYTES = 3 * MIB  # Several relays share the daemon's memory.
STALL_S = 30.0
PROGRESS_BYTES = 64 * KIB
DRAIN_BYTES_MAX = 16 * MIB


def _checked(frame: Frame) -> Buffer:
    if isinstance(frame.message, Failure):
        raise frame.message.error()
    if not isinstance(frame.message, FileData):
        raise ProtocolError(f"expected FileData or EndOfFile, not {type(frame.message).__name__}")
    if checksum_of(frame.payload) != frame.message.checksum:
        raise Corrupt("a piece of the file was damaged on its way")
    return frame.payload


def _check_size(end: EndOfFile, size: int) -> None:
    if end.size != size:
        raise Corrupt(f"the file was to have {end.size} bytes, and {size} arrived")


# The caller's end. The connection is never reused: it may be left in the middle of a stream.


def store_file(transport: Transport, source: IO[bytes], request: StoreFile) -> Entry:
    with closing(transport.take()) as connection:
        call(connection, request)
        size = 0
        while data := source.read(PAYLOAD_BYTES_MAX):
            with _hearing_why(connection):
                connection.send(FileData(checksum_of(data)), 0, [data])
            size += len(data)
        with _hearing_why(connection):
            connection.ask(end := EndOfFile(size))
        return connection.answer(end)[0].entries[0]


@contextmanager
def _hearing_why(connection: Connection) -> Iterator[None]:
    """A daemon that stops listening says why first."""
    try:
        yield
    except Unreachable:
        connection.silence_max_s = 0
        if isinstance(last := connection.receive().message, Failure):
            raise last.error() from None
        raise


def read_file(transport: Transport, path: str) -> Iterator[bytes]:
    with closing(transport.take()) as connection:
        call(connection, ReadFile(path))
        size = 0
        while not isinstance((frame := connection.receive()).message, EndOfFile):
            yield bytes(_checked(frame))
            size += len(frame.payload)
        assert isinstance(frame.message, EndOfFile)
        _check_size(frame.message, size)


# The daemon's end


class _Caller:
    """A lent connection. It is cut when `STALL_S` of waiting on it have not moved `PROGRESS_BYTES`."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._waited_s = 0.0
        self._moved = 0

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started_s = time.monotonic()
        # A timeout on the socket would start again with each byte that trickles.
        alarm = threading.Timer(STALL_S - self._waited_s, self.connection.interrupt)
        alarm.daemon = True
        alarm.start()
        try:
            yield
        finally:
            alarm.cancel()
            self._waited_s += time.monotonic() - started_s
            if self._waited_s >= STALL_S:
                self.connection.is_broken = True
                raise Unreachable(f"{self.connection.peer} made no progress in {STALL_S:g} s")

    def _credit(self, size: int) -> None:
        self._moved += size
        if self._moved >= PROGRESS_BYTES:
            self._waited_s, self._moved = 0.0, 0

    def receive(self) -> Frame:
        with self._timed():
            frame = self.connection.receive()
        self._credit(len(frame.payload))
        return frame

    def send(self, message: Message, request_id: int, data: Buffer = b"") -> None:
        with self._timed():
            self.connection.send(message, request_id, [data])
        self._credit(len(data))


def make_relay(settings: Settings, address: Address) -> Callable[[Connection, Frame, str], None]:
    def relay(connection: Connection, frame: Frame, credential: str) -> None:
        own = dataclasses.replace(settings, filesystem=(address.dialable(),), daemon_wait=0, token=credential)
        with closing(Transport(own)) as transport:
            transport.keyring.withhold("the daemon never holds a key, so it cannot relay such a file")
            if isinstance(frame.message, StoreFile):
                _serve_store(transport, _Caller(connection), frame.request_id, frame.message)
            elif isinstance(frame.message, ReadFile):
                _serve_read(transport, _Caller(connection), frame.request_id, frame.message)

    return relay


def _serve_store(transport: Transport, caller: _Caller, request_id: int, request: StoreFile) -> None:
    try:
        upload = Upload(transport, [request.path], overwrite=request.overwrite, wave_bytes=RELAY_WAVE_BYTES)
    except Error as error:
        caller.send(Failure.of(error), request_id)
        return
    with upload:
        try:
            sink = FileSink(upload, request.path, request.type or None, request.path, None)
        except Error as error:
            caller.send(Failure.of(error), request_id)
            return
        caller.send(Done(), request_id)
        failure, drained = None, 0
        # After a failure some more is read, since a sender may listen only at the end.
        while not isinstance(end := (frame := caller.receive()).message, EndOfFile):
            if failure:
                drained += max(len(frame.payload), PROGRESS_BYTES)
                if drained > DRAIN_BYTES_MAX:
                    caller.send(Failure.of(failure), 0)
                    raise failure
                continue
            try:
                sink.write(_checked(frame))
            except Error as error:
                failure = error
                upload.abort()
        try:
            if failure:
                raise failure
            _check_size(end, sink.size)
            sink.finish()
            answer: Entries | Failure = Entries(upload.commit())
        except Error as error:
            answer = Failure.of(error)
    caller.send(answer, frame.request_id)


def _serve_read(transport: Transport, caller: _Caller, request_id: int, request: ReadFile) -> None:
    download = Download(transport, [request.path])
    try:
        entry = download.open()
        caller.send(Entries([entry]), request_id)
        with closing(download.read()) as stream:
            for _, data in stream:
                caller.send(FileData(checksum_of(data)), request_id, data)
        caller.send(EndOfFile(entry.size), request_id)
    except Error as error:
        if caller.connection.is_broken:
            raise
        caller.send(Failure.of(error), request_id)
