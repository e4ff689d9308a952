"""HDFS's file checksum, which is the only kind that Hadoop's WebHDFS client accepts."""

import hashlib
import struct
import zlib

from protocol.frames import Buffer
from protocol.limits import MIB

CHUNK_BYTES = 512
HDFS_BLOCK_BYTES = 128 * MIB


class FileChecksum:
    """An MD5 of each HDFS block's MD5 of its chunks' CRC32s. Where our own blocks end plays no part."""

    def __init__(self) -> None:
        self._rest = b""
        self._chunks = 0
        self._block = hashlib.md5(usedforsecurity=False)
        self._digests: list[bytes] = []

    def update(self, data: Buffer) -> None:
        view = memoryview(self._rest + bytes(data))
        while len(view) >= CHUNK_BYTES:
            size = min(len(view) - len(view) % CHUNK_BYTES, HDFS_BLOCK_BYTES - self._chunks * CHUNK_BYTES)
            self._add(view[:size])
            view = view[size:]
            if self._chunks * CHUNK_BYTES == HDFS_BLOCK_BYTES:
                self._end_block()
        self._rest = bytes(view)

    def _add(self, view: Buffer) -> None:
        crcs = [zlib.crc32(view[start : start + CHUNK_BYTES]) for start in range(0, len(view), CHUNK_BYTES)]
        self._block.update(struct.pack(f">{len(crcs)}I", *crcs))
        self._chunks += len(crcs)

    def _end_block(self) -> None:
        self._digests.append(self._block.digest())
        self._block, self._chunks = hashlib.md5(usedforsecurity=False), 0

    def finish(self) -> dict[str, object]:
        self._add(self._rest)
        if self._chunks:
            self._end_block()
        digests = b"".join(self._digests)
        # HDFS hashes its whole buffer, which starts at 32 bytes and doubles, unused end included.
        padded = digests.ljust(max(32, 1 << (len(digests) - 1).bit_length()), b"\0")
        chunk_bytes = CHUNK_BYTES if digests else 0
        block_chunks = HDFS_BLOCK_BYTES // CHUNK_BYTES if len(self._digests) > 1 else 0
        value = (
            struct.pack(">IQ", chunk_bytes, block_chunks)
            + hashlib.md5(padded, usedforsecurity=False).digest()
        )
        algorithm = f"MD5-of-{block_chunks}MD5-of-{chunk_bytes}CRC32"
        return {"algorithm": algorithm, "bytes": value.hex(), "length": len(value)}
