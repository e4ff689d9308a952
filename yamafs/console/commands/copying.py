"""Commands that move files' bytes in and out."""

import hashlib
import os
import sys

from protocol import paths
from protocol.errors import Invalid, NotFound
from protocol.messages.names import BINARY, DELIMITERS, TEXT
from protocol.program import UsageError, keep_freed_blocks
from protocol.text import counted, printable, show_size
from yamafs.client.transfers import Transferred
from yamafs.console.context import Console
from yamafs.console.registry import Option, command, whole_number
from yamafs.console.render import ProgressBar, for_terminal

GROUP = "Files"
RECURSIVE = Option("recursive", "r", "copy directories with everything in them")
FORCE = Option("force", "f", "replace existing files")
COMPRESS = Option("compress", "", "store blocks in zstd, where that makes them smaller")
ENCRYPT = Option("encrypt", "", "encrypt blocks here, with the key in KEY_FILE")
DEDUP = Option("dedup", "", "send and store only the blocks that you have not stored this way before")


@command(
    "cpfrom",
    "LOCAL... DIR",
    RECURSIVE,
    FORCE,
    Option("append", "", "add to the end of existing files"),
    Option("text", "", "cut blocks at line ends; a line over 1 MiB is an error"),
    Option("binary", "", "fill every block"),
    Option("csv", "", "cut blocks at record ends, as is done for names in .csv and .tsv"),
    Option("delimiter", "", "the CSV's delimiter, if it is not to be detected: , ; | or tab", "D"),
    Option("copies", "", "keep N copies of each block", "N"),
    COMPRESS,
    ENCRYPT,
    DEDUP,
    group=GROUP,
)
def copy_from(
    console: Console,
    *operands: str,
    recursive: bool = False,
    force: bool = False,
    append: bool = False,
    text: bool = False,
    binary: bool = False,
    csv: bool = False,
    delimiter: str | None = None,
    copies: str | None = None,
    compress: bool | None = None,
    encrypt: bool | None = None,
    dedup: bool | None = None,
) -> None:
    """Copy local files into yamafs.

    If DIR is no directory and does not end in /, it is the new file's name. A LOCAL of - reads
    standard input. Whether a file is text or binary is detected, unless you say.
    """
    *sources, last = operands
    if force and append:
        raise UsageError("choose one of -f and --append")
    if text and binary:
        raise UsageError("choose one of --text and --binary")
    if "-" in sources and len(sources) > 1:
        raise UsageError("- must be the only source")
    count = None if copies is None else whole_number(copies, "--copies")
    target, into = console.remote(last), console.goes_into(last, len(sources))
    if sources == ["-"] and sys.stdin is None:
        raise Invalid("standard input is closed")
    if into and sources == ["-"]:
        raise Invalid(f"standard input has no name; give one, as in `cpfrom - {paths.join(target, 'NAME')}`")
    locals_ = [console.local(source) for source in sources]
    keep_freed_blocks()
    with ProgressBar() as progress:
        done = console.fs.put(
            sys.stdin.buffer if sources == ["-"] else locals_ if into else locals_[0],
            target,
            overwrite=force,
            append=append,
            recursive=recursive,
            type=TEXT if text else BINARY if binary else None,
            csv=(csv or None) if delimiter is None else DELIMITERS.get(delimiter, delimiter),
            copies=count,
            compress=compress,
            encrypt=encrypt,
            dedup=dedup,
            progress=progress,
            notify=progress.notices_of("cpfrom"),
        )
    _sum_up(console, "appended" if append else "stored", done, progress)


@command("cpto", "PATH... LOCAL_DIR", RECURSIVE, FORCE, group=GROUP)
def copy_to(console: Console, *operands: str, recursive: bool = False, force: bool = False) -> None:
    """Copy files out of yamafs.

    If LOCAL_DIR is no directory and does not end in /, it is the new file's name.
    """
    sources, target = [console.remote(path) for path in operands[:-1]], console.local(operands[-1])
    into = os.path.isdir(target)
    if not into and (len(sources) > 1 or target.endswith("/")):
        raise NotFound(f"{target}: no such local directory")
    keep_freed_blocks()
    with ProgressBar() as progress:
        chosen = sources if into else sources[0]
        done = console.fs.get(chosen, target, overwrite=force, recursive=recursive, progress=progress)
    _sum_up(console, "fetched", done, progress)


def _sum_up(console: Console, verb: str, done: Transferred, progress: ProgressBar) -> None:
    console.reassure(
        f"{verb} {counted(done.files, 'file')}, {show_size(done.size)}, in {progress.elapsed_s:.2f} s"
    )


@command("cat", "FILE...", group=GROUP)
def show_contents(console: Console, *files: str) -> None:
    """Write files to standard output.

    On a terminal, control characters are shown escaped.
    """
    keep_freed_blocks()
    for file in files:
        blocks = console.fs.stream(console.remote(file))
        if sys.stdout.isatty():
            sys.stdout.writelines(for_terminal(blocks))
        else:
            sys.stdout.flush()
            sys.stdout.buffer.writelines(blocks)


@command("md5", "FILE...", group=GROUP)
def show_md5(console: Console, *files: str) -> None:
    """Read files and print their MD5, as md5sum does."""
    keep_freed_blocks()
    for file in files:
        path, digest, done = console.remote(file), hashlib.md5(usedforsecurity=False), 0
        size = console.fs.stat(path).size
        with ProgressBar() as progress:
            for block in console.fs.stream(path):
                digest.update(block)
                progress(done := done + len(block), size)
        shown = printable(file.replace("\\", "\\\\"))
        marker = "\\" if shown != file else ""  # md5sum's sign that the name is escaped.
        print(f"{marker}{digest.hexdigest()}  {shown}")
