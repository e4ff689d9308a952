"""The faults. Each is a context manager: entering it does the harm, and leaving it ends what can end."""

import os
from contextlib import contextmanager, suppress

from benchmarks.chaos.site import DAEMON
from datanode.index import ENTRIES_OFFSET
from protocol.limits import BLOCK_BYTES
from tests.support.healing import index_file, read_index


def flip_bit(path, offset, rng):
    with open(path, "r+b", buffering=0) as file:
        if byte := os.pread(file.fileno(), 1, offset):
            os.pwrite(file.fileno(), bytes([byte[0] ^ 1 << rng.randrange(8)]), offset)


@contextmanager
def kill(site, name, rng):
    site.kill(name)
    yield
    if name == DAEMON:
        site.start_daemon()
    else:
        site.start_node(name, wait=False)


@contextmanager
def freeze(site, name, rng):
    site.freeze(name)
    yield
    site.thaw(name)


@contextmanager
def unplug(site, name, rng):
    site.network.host(name).link_down()
    yield
    site.network.host(name).link_up()


@contextmanager
def cut_one_way(site, name, rng, others):
    """The host's packets to one other are lost, while everyone else still hears both."""
    host, other = site.network.host(name), site.network.host(rng.choice([o for o in others if o != name]))
    host.lose_packets_to(other)
    yield
    host.deliver_packets_to(other)


@contextmanager
def flip_data(site, name, rng):
    with suppress(FileNotFoundError):  # The disk has just been pulled.
        index = read_index(site, name)
        used = [slot for slot in range(index.extent) if index.get(slot).size]
        for slot in rng.sample(used, min(len(used), 3)):
            flip_bit(site.data_file(name), slot * BLOCK_BYTES + rng.randrange(index.get(slot).size), rng)
    yield


@contextmanager
def flip_index(site, name, rng):
    """A node reads its index only when it starts."""
    with kill(site, name, rng):
        if (size := index_file(site, name).stat().st_size) > ENTRIES_OFFSET:
            flip_bit(index_file(site, name), rng.randrange(ENTRIES_OFFSET, size), rng)
        yield


@contextmanager
def pull_disk(site, name, rng):
    site.data_file(name).unlink(missing_ok=True)
    yield


def flip_table(site, rng):
    """Metadata has one copy on disk, so this is survived only if `fsck` runs before the next start."""
    tables = [*site.metadata.glob("archivos/*/*"), *site.metadata.glob("bitmaps/*")]
    with suppress(FileNotFoundError):  # A checkpoint may remove it first.
        table = rng.choice(sorted(tables))
        flip_bit(table, rng.randrange(table.stat().st_size or 1), rng)
