"""One big file, in MiB/s: written durably, and read with the nodes' caches warm."""

import subprocess
from functools import partial

from benchmarks.speed.bench import OURS, Bench, Peer, digest, digest_of, shell, timed, verify
from protocol.limits import MIB
from tests.support.cluster import YAMAFS, environment

DISK = "two dd"


def _cpfrom(bench: Bench, kind: str, *flags: str) -> float:
    source, fs = bench.big_file(kind), bench.cluster.fs
    seconds = timed(lambda: bench.cluster.run("cpfrom", *flags, source, "/big"))
    verify((fs.stat("/big").type, digest_of(fs.stream("/big"))), (kind, digest(source)), "the big file")
    return bench.big_bytes / MIB / seconds


def measure(bench: Bench) -> None:
    mib, source = bench.big_bytes / MIB, bench.big_file("binary")

    def ours(kind: str) -> None:
        bench.note(f"write {kind}", OURS, _cpfrom(bench, kind))
        if kind == "binary":
            command, env = [*YAMAFS, "cat", "/big"], environment(bench.cluster.home)
            seconds = timed(lambda: subprocess.run(command, env=env, stdout=subprocess.DEVNULL, check=True))
            bench.note("read", OURS, mib / seconds)
        bench.cluster.fs.remove("/big", purge=True)

    def disk() -> None:
        outputs = [bench.folder / f"dd{number}" for number in range(2)]
        words = ["dd", f"if={bench.big_file('binary')}", "bs=1M", "conv=fdatasync", "status=none"]

        def both() -> None:
            processes = [subprocess.Popen([*words, f"of={output}"]) for output in outputs]
            verify([process.wait() for process in processes], [0, 0], "dd's status")

        bench.note("write binary", DISK, mib / timed(both))
        for output in outputs:
            output.unlink()

    def theirs(peer: Peer) -> None:
        target, expected = peer.mount / "big", digest(source)
        words = ("dd", "bs=1M", "status=none")
        seconds = timed(lambda: shell(*words, f"if={source}", f"of={target}", "conv=fsync"))
        bench.note("write binary", peer.name, mib / seconds)
        peer.forget(target)
        verify(digest(target), expected, f"{peer.name}'s big file")  # This also warms its nodes.
        peer.forget(target)
        bench.note("read", peer.name, mib / timed(lambda: shell(*words, f"if={target}", "of=/dev/null")))
        target.unlink()

    bench.take_turns(
        [
            disk,
            partial(ours, "binary"),
            partial(ours, "text"),
            *(partial(theirs, peer) for peer in bench.mounts),
        ]
    )


def measure_copies(bench: Bench) -> None:
    def write(copies: int) -> None:
        bench.note("write by copies", str(copies), _cpfrom(bench, "binary", f"--copies={copies}"))
        bench.cluster.fs.remove("/big", purge=True)

    bench.take_turns([partial(write, copies) for copies in (1, 2, 3)])
