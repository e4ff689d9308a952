"""Serve reads at any offset, and read ahead for those that turn out to be sequential."""

import threading
from collections import deque

from protocol.limits import BLOCK_BYTES
from yamafs.client.api import Client

SEQUENTIAL_BYTES = 2 * BLOCK_BYTES
SLACK_BYTES = BLOCK_BYTES // 2  # The kernel sends a few reads at once, and they overtake each other.
RUNS_MAX = 16


class Cursor:
    """One version of a file, up to the size that it had when this was made.

    One run of reads has the read-ahead. Scattered reads fetch only their own blocks, side by side, and
    do not disturb it; a run that grows long takes it over.
    """

    def __init__(self, fs: Client, path: str) -> None:
        self.path = path
        self._reader = fs.open(path, "rb")
        self.entry = self._reader.entry
        self._lock = threading.Lock()
        self._behind: deque[tuple[int, bytes]] = deque(maxlen=2)  # The blocks up to the reader's position.
        self._runs: deque[range] = deque(maxlen=RUNS_MAX)

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self.entry.size)
        with self._lock:
            position = self._reader.tell()
            if (self._behind[0][0] if self._behind else position) <= offset <= position + SLACK_BYTES:
                return self._read_on(offset, end)
            if self._extend_run(offset, end) > SEQUENTIAL_BYTES:
                self._behind.clear()
                self._reader.seek(max(offset - SLACK_BYTES, 0))
                return self._read_on(offset, end)
        return self._reader.read_at(offset, size)

    def _read_on(self, offset: int, end: int) -> bytes:
        blocks = list(self._behind)
        while (start := self._reader.tell()) < end:
            blocks.append((start, self._reader.read1()))
            self._behind.append(blocks[-1])
        parts = [data[max(offset - at, 0) : end - at] for at, data in blocks if offset - len(data) < at < end]
        return b"".join(parts)

    def _extend_run(self, offset: int, end: int) -> int:
        """Return the length of the run that this read belongs to."""
        for run in self._runs:
            if abs(offset - run.stop) <= SLACK_BYTES:
                self._runs.remove(run)
                offset, end = run.start, max(run.stop, end)
                break
        if end - offset <= SEQUENTIAL_BYTES:
            self._runs.append(range(offset, end))
        return end - offset

    def close(self) -> None:
        self._reader.close()
