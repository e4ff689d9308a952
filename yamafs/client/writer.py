"""The file objects for writing. They commit only on a clean close."""

import codecs
import io
import os
import threading
from types import TracebackType
from typing import TYPE_CHECKING

from protocol.errors import Invalid
from protocol.frames import Buffer
from protocol.messages.names import Entry
from yamafs.client.upload import FileSink, Upload, check_mtime

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


def flat(data: "ReadableBuffer") -> Buffer:
    """Any buffer, such as an array of numbers, as a row of bytes."""
    if isinstance(data, bytes):
        return data
    view = memoryview(data)
    return view.cast("B") if view.c_contiguous and view.nbytes else view.tobytes()


class FileWriter(io.BufferedIOBase):
    """The file appears, or grows, at `close`, and `entry` then describes it.

    An exception in a `with` block, or dropping the object, discards what was written.
    Threads may share it. A forked child can neither add to it, publish it nor discard it.
    """

    def __init__(self, upload: Upload, sink: FileSink, path: str, mode: str = "wb") -> None:
        self.name = path
        self.mode = mode
        self.entry: Entry | None = None
        self._upload = upload
        self._sink = sink
        self._failure: BaseException | None = None
        self._lock = threading.RLock()
        self._pid = os.getpid()
        self._mtime_ns: int | None = None

    @property
    def mtime_ns(self) -> int | None:
        """The modification time that `close` gives the file. None, the default, is the time of the commit."""
        return self._mtime_ns

    @mtime_ns.setter
    def mtime_ns(self, mtime_ns: int | None) -> None:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        self._mtime_ns = None if mtime_ns is None else check_mtime(mtime_ns)

    def _check_owner(self) -> None:
        if self._pid != os.getpid():
            raise Invalid(f"{self.name} is being written by the process that opened it, and by no other")

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._sink.size

    def write(self, data: "ReadableBuffer", /) -> int:
        self._check_owner()
        with self._lock:
            return self._write(data)

    def _write(self, data: "ReadableBuffer") -> int:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        if self._failure:
            raise self._failure
        data = flat(data)
        try:
            self._sink.write(data)
        except BaseException as error:
            # Part of the data may be missing now, so a later `close` must not publish the rest.
            self._failure = error
            self._upload.abort()
            raise
        return len(data)

    def close(self) -> None:
        """Commit. When this returns, the file is on every one of its disks."""
        if not self.closed:
            self._check_owner()
            with self._lock:
                self._commit()

    def _commit(self) -> None:
        if self.closed:
            return  # Another thread came first.
        try:
            if self._failure:
                raise self._failure
            self._sink.finish(self._mtime_ns)
            self.entry = self._upload.commit()[0]
        finally:
            self.abort()

    def abort(self) -> None:
        """Close, and publish nothing."""
        if self._pid == os.getpid():
            self._upload.abort()
        super().close()

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if kind is None:
            self.close()
        else:
            self.abort()

    def __del__(self) -> None:
        self._upload.drop()
        super().close()


class TextWriter(io.TextIOWrapper):
    """A text layer that keeps `FileWriter`'s promise. The standard one would commit on any exit."""

    def __init__(self, writer: FileWriter, encoding: str, errors: str | None, newline: str | None) -> None:
        self._writer = writer
        if writer.tell() and codecs.lookup(encoding).name == "utf-8-sig":
            encoding = "utf-8"  # The file has its mark already.
        super().__init__(writer, encoding, errors, newline)
        # On a stream that cannot seek, the standard layer leaves out the mark of UTF-16 and UTF-32.
        self.write("")
        self.flush()
        if not writer.tell():
            writer.write("".encode(self.encoding))

    @property
    def mtime_ns(self) -> int | None:
        return self._writer.mtime_ns

    @mtime_ns.setter
    def mtime_ns(self, mtime_ns: int | None) -> None:
        self._writer.mtime_ns = mtime_ns

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if kind is None:
            self.close()
        else:
            self._writer.abort()

    def __del__(self) -> None:
        self._writer.__del__()
