"""The same work shared among more and more client processes: the total speed of all of them."""

import multiprocessing
import time
from functools import partial

import yamafs
from benchmarks.speed.bench import SMALL_BYTES, Bench, digest_of, verify
from protocol.limits import MIB

CLIENTS = (1, 2, 4, 8, 16)
SMALL_FILES = 1600


class _Part:
    """A stretch of a file, as a stream."""

    def __init__(self, file, start: int, size: int) -> None:
        self._file, self._left = file, size
        file.seek(start)

    def read(self, size: int) -> bytes:
        data = self._file.read(min(size, self._left))
        self._left -= len(data)
        return data


def _client(home: str, source: str, number: int, size: int, small_files: int, barrier) -> None:
    with yamafs.connect(home=home) as fs, open(source, "rb", buffering=0) as file:
        path = f"/crowd/{number}"
        barrier.wait()
        fs.put(_Part(file, number * size, size), path)
        barrier.wait()
        verify(sum(map(len, fs.stream(path))), size, path)
        barrier.wait()
        for small in range(small_files):
            fs.write_bytes(f"{path}.{small}", bytes(SMALL_BYTES))
        barrier.wait()
        part = _Part(file, number * size, size)
        verify(digest_of(fs.stream(path)), digest_of(iter(lambda: part.read(MIB), b"")), path)


def measure(bench: Bench) -> None:
    context = multiprocessing.get_context("spawn")

    def run(clients: int) -> None:
        bench.cluster.fs.mkdir("/crowd")
        barrier, size = context.Barrier(clients + 1, timeout=600), bench.big_bytes // clients
        places = (str(bench.cluster.home), str(bench.big_file("binary")))
        processes = [
            context.Process(target=_client, args=(*places, number, size, SMALL_FILES // clients, barrier))
            for number in range(clients)
        ]
        for process in processes:
            process.start()
        barrier.wait()
        mib = size * clients / MIB
        for work, amount in (("write", mib), ("read", mib), ("create", SMALL_FILES)):
            started = time.perf_counter()
            barrier.wait()
            bench.note(f"{work} by clients", str(clients), amount / (time.perf_counter() - started))
        for process in processes:
            process.join()
            verify(process.exitcode, 0, "a client's status")
        bench.cluster.fs.remove("/crowd", recursive=True, purge=True)

    bench.take_turns([partial(run, clients) for clients in CLIENTS])
