"""Text files as a bag of lines."""

import codecs
import io
from collections.abc import Mapping, Sequence
from typing import Any

from dask.bag import Bag
from dask.task_spec import Task
from dask.tokenize import tokenize

from yamafs.dask.locality import prefer_local_workers
from yamafs.dask.runs import DEFAULT_BLOCKSIZE, Run, find_sources, partition_bytes


def read_text(
    path: str | Sequence[str],
    *,
    blocksize: int | str | None = DEFAULT_BLOCKSIZE,
    encoding: str = "utf-8",
    errors: str = "strict",
    newline: str | None = None,
    compression: str | None = "infer",
    storage_options: Mapping[str, Any] | None = None,
) -> Bag:
    """The lines of a file, a folder or a glob, with their ends, as Python's `open` would give them."""
    size_max, encoding = partition_bytes(blocksize), codecs.lookup(encoding).name
    runs: list[Run] = []
    for source in find_sources(path, compression, storage_options):
        why = source.why_not_lines(encoding) or (
            "its lines do not end in LF" if newline not in (None, "", "\n") else ""
        )
        runs += [source.whole(size_max, why)] if why or not source.blocks else source.runs(size_max)
    name = f"yamafs-read-text-{tokenize(runs, encoding, errors, newline)}"
    tasks = [Task((name, n), _read_lines, run, encoding, errors, newline) for n, run in enumerate(runs)]
    prefer_local_workers()
    return Bag({task.key: task for task in tasks}, name, len(tasks))


def _read_lines(run: Run, encoding: str, errors: str, newline: str | None) -> list[str]:
    if run.offset and encoding == "utf-8-sig":
        encoding = "utf-8"  # Past the start of a file, U+FEFF is a character like any other.
    with run.unpacked() as file:
        return list(io.TextIOWrapper(file, encoding, errors, newline))
