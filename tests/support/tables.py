"""Read the state folder as an outside program would: with none of yamafs's own parsers."""

import ctypes
import os
import re


class DirectoryRecord(ctypes.LittleEndianStructure):
    _fields_ = (("index", ctypes.c_int), ("nombre", ctypes.c_char * 255), ("padre", ctypes.c_int))


FREE_RECORD = (-1, "", -1)


def directories(metadata):
    data = (metadata / "directorios.dat").read_bytes()
    count, rest = divmod(len(data), 264)
    assert not rest
    records = (DirectoryRecord * count).from_buffer_copy(data)
    return [(record.index, record.nombre.decode(), record.padre) for record in records]


def keys(path):
    return dict(line.split("=", 1) for line in path.read_text().splitlines())


def file_blocks(table):
    """`(bytes, [(node, slot), ...])` for each block in a file's table."""
    blocks = []
    while size := table.get(f"BLOQUE{len(blocks)}BYTES"):
        copies = []
        while place := table.get(f"BLOQUE{len(blocks)}COPIA{len(copies)}"):
            node, slot = re.fullmatch(r"\[(\w+), (\d+)\]", place).groups()
            copies.append((node, int(slot)))
        blocks.append((int(size), copies))
    return blocks


def bitmap(metadata, node):
    """The number of bits, and those that are set."""
    data = (metadata / "bitmaps" / f"{node}.dat").read_bytes()
    return 8 * len(data), {bit for bit in range(8 * len(data)) if data[bit // 8] >> bit % 8 & 1}


def snapshot(folder):
    """Every file under a folder, with its bytes."""
    return {os.path.relpath(path, folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
