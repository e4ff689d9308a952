"""The log of changes in etcd: one stream of bytes, in keys that are named for their offsets.

So a record of any size fits etcd's limit on a request, and a range of keys bounds the size of an
answer. A record counts once its last piece is there. Readers poll, so compaction cannot lose them
an event as it can a watch.
"""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from metadata import journal
from metadata.changes import Change
from metadata.etcd.client import VALUE_BYTES_MAX, Etcd, Item
from metadata.etcd.election import Term
from metadata.etcd.secret import Secret
from protocol.codec import Record
from protocol.errors import Corrupt, Stale
from protocol.limits import MIB

LOG = "log/"
PAGE_BYTES = MIB

_END = "log0"
_LENGTH = struct.Struct("<Q")


def key_at(offset: int) -> str:
    return f"{LOG}{offset:020d}"


class _Body(Record):
    run_id: str
    record: bytes  # As in the local journal.


class Entry(NamedTuple):
    """The changes of one append, numbered from `first`."""

    run_id: str
    first: int
    last: int
    body: bytes
    end: int

    def changes(self) -> Iterator[Change]:
        return journal.decode_changes(self.body, "the log in etcd")


class Log:
    """`offset` is the end of the last whole record that was read or written."""

    def __init__(self, etcd: Etcd, secret: Secret, origin: str, offset: int) -> None:
        self.offset = offset
        self._etcd = etcd
        self._secret = secret
        self._origin = origin
        self._anchor: Item | None = None  # The piece that ends at `offset`.
        self._last_key = ""  # That piece's, also when we wrote it.
        self._torn: Item | None = None  # The first piece of a record that has no end so far.

    def _place(self) -> str:
        return f"{key_at(self.offset)} of {self._origin}"

    def read(self, revision: int, start: int) -> Iterator[Entry]:
        """The further records that etcd had at a revision, at which the log began at `start`."""
        if self.offset < start:
            raise Stale("the log in etcd was trimmed before this daemon had read it")
        if self._anchor and self.offset > start:
            found = self._etcd.read(self._anchor.key, _END, revision=revision, limit=2, keys_only=True)[0]
            if found[:1] != [self._anchor]:
                raise Stale("the log in etcd is no longer the one that this daemon has read")
            if len(found) == 1:
                self._torn = None
                return
        data, self._torn = bytearray(), None
        for piece in self._pieces(revision):
            self._torn = self._torn or piece
            data += piece.value
            if len(data) >= _LENGTH.size + _LENGTH.unpack_from(data[: _LENGTH.size].ljust(_LENGTH.size))[0]:
                body = self._secret.open_record(_Body, self._place(), bytes(data[_LENGTH.size :]))
                record = next(journal.find_records(0, body.record, "the log in etcd"))
                self.offset += len(data)
                data, self._torn, self._anchor = bytearray(), None, piece._replace(value=b"")
                self._last_key = piece.key
                yield Entry(body.run_id, record.first, record.last, record.body, self.offset)

    def _pieces(self, revision: int) -> Iterator[Item]:
        offset = self.offset
        while page := self._etcd.read(key_at(offset), key_at(offset + PAGE_BYTES), revision=revision)[0]:
            for piece in page:
                if piece.key != key_at(offset) or not piece.value:
                    raise Corrupt(f"{key_at(offset)} is missing from etcd")
                offset += len(piece.value)
                yield piece
        if self._etcd.read(key_at(offset), _END, revision=revision, limit=1, keys_only=True)[0]:
            raise Corrupt(f"{key_at(offset)} is missing from etcd")

    def cut_torn_end(self, term: Term) -> None:
        """After reading to the end. The condition keeps a late repeat from deleting what we append."""
        if torn := self._torn:
            term.write([self._etcd.delete(torn.key, _END)], [self._etcd.unchanged(torn.key, torn)])

    def encode(self, run_id: str, first: int, changes: Sequence[Change]) -> bytes:
        body = _Body(run_id, journal.encode_record(0, first, changes))
        sealed = self._secret.seal(self._place(), body.pack())
        return _LENGTH.pack(len(sealed)) + sealed

    def write(self, term: Term, record: bytes) -> None:
        """After a failure, call again with the very same bytes: some may be there, or yet arrive."""
        last_key = self._last_key
        for start in range(0, len(record), VALUE_BYTES_MAX):
            key, etcd = key_at(self.offset + start), self._etcd
            # An etcd that was restored may still name this term, and lack what the record builds on.
            follows = [etcd.exists(last_key)] if last_key else []
            if not term.write([etcd.put(key, record[start : start + VALUE_BYTES_MAX])], follows):
                term.end("etcd has lost the end of its log")
                raise Stale(f"this daemon is no longer active: {term.ending}")
            last_key = key
        self._last_key = last_key
        self.offset += len(record)  # Durable: now the daemon may answer.
