"""*Store file* and *read file*, for programs that can reach the daemon but not the DataNodes.

Both ends are here. The daemon's end is an ordinary client, run beside the loop with the caller's
own credential.
"""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import IO

from xxhash import xxh3_64_intdigest as checksum_of

from protocol.address import Address
from protocol.connection import Connection
from protocol.errors import Corrupt, Error, ProtocolError
from protocol.frames import Buffer, Frame
from protocol.limits import MIB, PAYLOAD_BYTES_MAX
from protocol.messages.names import Entries, Entry
from protocol.messages.session import Done, Failure
from protocol.messages.transfer import EndOfFile, FileData, ReadFile, StoreFile
from protocol.settings import Settings
from yamafs.client.download import Download
from yamafs.client.transport import Transport, call
from yamafs.client.upload import FileSink, Upload

RELAY_WAVE_BYTES = 3 * MIB  # Several relays share the daemon's memory.


def _send_data(connection: Connection, data: Buffer, request_id: int = 0) -> None:
    connection.send(FileData(checksum_of(data)), request_id, [data])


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
            _send_data(connection, data)
            size += len(data)
        return connection.call(EndOfFile(size)).entries[0]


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


def make_relay(settings: Settings, address: Address) -> Callable[[Connection, Frame, str], None]:
    def relay(connection: Connection, frame: Frame, credential: str) -> None:
        own = dataclasses.replace(settings, filesystem=address.dialable(), token=credential)
        with closing(Transport(own)) as transport:
            if isinstance(frame.message, StoreFile):
                _serve_store(transport, connection, frame.request_id, frame.message)
            elif isinstance(frame.message, ReadFile):
                _serve_read(transport, connection, frame.request_id, frame.message)

    return relay


def _serve_store(transport: Transport, connection: Connection, request_id: int, request: StoreFile) -> None:
    try:
        upload = Upload(transport, [request.path], overwrite=request.overwrite, wave_bytes=RELAY_WAVE_BYTES)
    except Error as error:
        connection.send(Failure.of(error), request_id)
        return
    with upload:
        try:
            sink = FileSink(upload, request.path, request.type or None, request.path, None)
        except Error as error:
            connection.send(Failure.of(error), request_id)
            return
        connection.send(Done(), request_id)
        failure = None
        # After a failure the rest is still read, since the sender listens only at the end.
        while not isinstance(end := (frame := connection.receive()).message, EndOfFile):
            try:
                if not failure:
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
    connection.send(answer, frame.request_id)


def _serve_read(transport: Transport, connection: Connection, request_id: int, request: ReadFile) -> None:
    download = Download(transport, [request.path])
    try:
        entry = download.open()
        connection.send(Entries([entry]), request_id)
        with closing(download.read()) as stream:
            for _, data in stream:
                _send_data(connection, data, request_id)
        connection.send(EndOfFile(entry.size), request_id)
    except Error as error:
        if connection.is_broken:
            raise
        connection.send(Failure.of(error), request_id)
