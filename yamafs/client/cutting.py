"""Cut a stream of bytes into blocks, without altering one of them."""

import codecs

from protocol.errors import Invalid
from protocol.frames import Buffer
from protocol.limits import BLOCK_BYTES
from protocol.messages.names import BINARY, TEXT

_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)


class NotText(Exception):
    """Detection has found that the file is binary after all. `long_line` tells the surprising reason."""

    def __init__(self, long_line: bool) -> None:
        self.long_line = long_line


class Cutter:
    """Add up to `room` bytes, then take a block if there is one. A `kind` of None is detected.

    Text is cut after the last newline that fits, and only when more follows: so one byte beyond a
    block is needed before a cut can be made.
    """

    def __init__(self, kind: str | None, label: str) -> None:
        if kind not in (None, TEXT, BINARY):
            raise Invalid(f"the type is '{TEXT}', '{BINARY}', or None to detect it; not {kind!r}")
        self.type = kind or TEXT
        self._detecting = kind is None
        self._label = label
        self._capacity = BLOCK_BYTES + (self.type == TEXT)
        self._held: bytes | bytearray = b""
        self._at_start = True
        self._lines = 0
        self._old_bytes = 0  # Held bytes that are stored already: they are not judged again.

    def resume(self, last_block: bytes) -> None:
        self._held, self._old_bytes, self._at_start = last_block, len(last_block), False

    @property
    def room(self) -> int:
        return self._capacity - len(self._held)

    def add(self, data: Buffer) -> None:
        if not self._held:
            self._held = bytes(data)
        elif len(data) == self.room and isinstance(self._held, bytes):
            self._held += data
        else:
            if isinstance(self._held, bytes):
                self._held = bytearray(self._held)  # Many small writes must not copy it each time.
            self._held += data

    def rest(self) -> Buffer:
        held, self._held = self._held, b""
        return held

    def take(self, *, final: bool) -> Buffer | None:
        held = self._held
        if not held or (self.room and not final):
            return None
        is_wide = self._at_start and held.startswith(_WIDE_MARKS)
        if self._detecting and (held.find(0, self._old_bytes) >= 0 or is_wide):
            raise NotText(long_line=False)
        if len(held) <= BLOCK_BYTES:
            return self.rest()
        end = held.rfind(b"\n", 0, BLOCK_BYTES) + 1
        if not end and self._detecting:
            raise NotText(long_line=True)
        if not end:
            raise Invalid(
                f"{self._label}: line {self._lines + 1} is longer than a block of 1 MiB, so the file "
                "cannot be stored as text; use --binary"
            )
        if not self._detecting:
            self._lines += held.count(b"\n", self._old_bytes, end)
        self._old_bytes = max(self._old_bytes - end, 0)
        view = memoryview(held)
        self._held, self._at_start = bytes(view[end:]), False
        return view[:end]
