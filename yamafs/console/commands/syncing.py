"""The command that keeps a local tree and a remote one in step."""

import dataclasses
import sys
from collections.abc import Iterator

from protocol import paths
from protocol.program import keep_freed_blocks
from protocol.text import counted, show_size
from yamafs.console.commands.copying import COMPRESS, DEDUP, ENCRYPT, GROUP
from yamafs.console.context import Console
from yamafs.console.registry import JSON, Option, Report, command, whole_number
from yamafs.console.render import ProgressBar


@command(
    "sync",
    "SOURCE TARGET",
    Option("dry-run", "n", "list what would be copied, and change nothing"),
    Option("copies", "", "keep N copies of each block that is copied in", "N"),
    COMPRESS,
    ENCRYPT,
    DEDUP,
    JSON,
    group=GROUP,
)
def sync(
    console: Console,
    source: str,
    target: str,
    *,
    dry_run: bool = False,
    copies: str | None = None,
    compress: bool | None = None,
    encrypt: bool | None = None,
    dedup: bool | None = None,
) -> Report:
    """Copy only what is new or changed, in or out.

    `sync LOCAL DIR` copies in, and `sync yamafs:DIR LOCAL` copies out. TARGET gets the contents of
    SOURCE, with their modification times. A file is changed if its size or time differs. Nothing is
    removed. Run it again to resume an interrupted copy.
    """
    if source.startswith(paths.SCHEME):
        source, target = paths.SCHEME + console.remote(source), console.local(target)
    else:
        source, target = console.local(source), console.remote(target) + "/" * target.endswith("/")
    count = None if copies is None else whole_number(copies, "--copies")
    keep_freed_blocks()
    with ProgressBar() as progress:
        done = console.fs.sync(
            source,
            target,
            dry_run=dry_run,
            copies=count,
            compress=compress,
            encrypt=encrypt,
            dedup=dedup,
            progress=progress,
            notify=progress.notices_of("sync"),
        )

    def lines() -> Iterator[str]:
        amount = f"{counted(len(done.copied), 'file')}, {show_size(done.size)}"
        if dry_run:
            yield from sorted([*(f"{path.rstrip('/')}/" for path in done.directories), *done.copied])
            yield f"would copy {amount}; {done.unchanged:,} unchanged"
        elif sys.stdout.isatty():
            yield f"copied {amount}, in {progress.elapsed_s:.2f} s; {done.unchanged:,} unchanged"

    return Report(lambda: dataclasses.asdict(done), lines)
