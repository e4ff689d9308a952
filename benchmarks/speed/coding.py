"""The big text file, in MiB/s of its own size, plain and with each coding."""

from collections.abc import Iterator
from functools import partial

from benchmarks.speed.bench import Bench, digest, digest_of, timed, verify
from protocol.limits import MIB

CODINGS = {
    "plain": {},
    "--compress": {"compress": True},
    "--encrypt": {"encrypt": True},
    "both": {"compress": True, "encrypt": True},
}
WORKS = ("coded write", "coded read", "coded percent")


def measure(bench: Bench) -> None:
    mib, source, key = bench.big_bytes / MIB, bench.big_file("text"), bench.folder / "bench.key"
    bench.cluster.fs.create_key(key)
    fs = bench.cluster.connect(key_file=key)

    def run(name: str) -> None:
        write_s = timed(lambda: fs.put(source, "/coded", **CODINGS[name]))
        verify(digest_of(fs.stream("/coded")), digest(source), "the coded file")
        read_s = timed(lambda: sum(map(len, fs.stream("/coded"))))
        percent = 100 * fs.stat("/coded").stored_size / bench.big_bytes
        for work, value in zip(WORKS, (mib / write_s, mib / read_s, percent), strict=True):
            bench.note(work, name, value)
        fs.remove("/coded", purge=True)

    bench.take_turns([partial(run, name) for name in CODINGS])


def table(medians: dict[str, dict[str, float]]) -> Iterator[str]:
    if set(WORKS) <= medians.keys():
        yield from ("", "| Coding | In, MiB/s | Out, MiB/s | Stored, % |", "|---|---|---|---|")
        for name in CODINGS:
            yield f"| {name} | " + " | ".join(f"{medians[work][name]:,.0f}" for work in WORKS) + " |"
