"""Inputs that are the same on every run, and the cuts that they should get."""

import io
import random

MIB = 1 << 20


def noise(size, seed=0):
    """Bytes that are detected as binary at once, and in which no two blocks are alike."""
    return (b"\0" + random.Random(seed).randbytes(size))[:size]


def readings(size, seed=0):
    """A CSV of exactly `size` bytes, with numbered lines of uneven length."""
    chance, lines, total = random.Random(seed), [], 0
    while total < size:
        lines.append(b"%d,%s\n" % (len(lines), chance.randbytes(chance.randrange(20, 200)).hex().encode()))
        total += len(lines[-1])
    return b"".join(lines)[:size]


def text_cuts(data):
    """The block sizes of a text file, worked out line by line rather than as the client does."""
    sizes = []
    for line in io.BytesIO(data):
        if not sizes or sizes[-1] + len(line) > MIB:
            sizes.append(0)
        sizes[-1] += len(line)
    return sizes


def binary_cuts(data):
    return [min(MIB, len(data) - start) for start in range(0, len(data), MIB)]


def same(one, other):
    """Equality that pytest does not try to explain: a diff of megabytes takes minutes."""
    return one == other
