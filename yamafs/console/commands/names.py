"""Commands that look at the tree and rearrange it."""

from collections.abc import Iterator, Sequence
from typing import Any

from protocol import paths
from protocol.errors import Exists, Invalid, IsADirectory
from protocol.messages.names import Entry
from protocol.program import say
from protocol.text import counted, show_size
from yamafs.console.context import Console
from yamafs.console.registry import JSON, Option, Report, command
from yamafs.console.render import show_time, table

GROUP = "Files"


def _label(entry: Entry) -> str:
    return entry.name + "/" * entry.is_directory + " (unavailable)" * (not entry.available)


def _entries(console: Console, path: str) -> list[Entry]:
    entry = console.fs.stat(path)
    return list(console.fs.scandir(path)) if entry.is_directory else [entry]


@command("ls", "[PATH]", Option("long", "l", "show type, copies, owner, size and time"), JSON, group=GROUP)
def list_directory(console: Console, path: str = ".", *, long: bool = False) -> Report:
    """List a directory."""
    entries = _entries(console, console.remote(path))

    def row(entry: Entry) -> list[str]:
        facts = [f"x{entry.copies}", entry.owner, show_size(entry.size)]
        return [
            entry.type,
            *(["-"] * 3 if entry.is_directory else facts),
            show_time(entry.mtime_ns),
            _label(entry),
        ]

    return Report(
        lambda: [entry._asdict() for entry in entries],
        lambda: table(map(row, entries), right=[3]) if long else map(_label, entries),
    )


@command("tree", "[DIR]", JSON, group=GROUP)
def show_tree(console: Console, path: str = ".") -> Report:
    """Draw a directory and everything in it."""
    top = console.remote(path)

    def nested(path: str, entry: Entry) -> dict[str, Any]:
        if not entry.is_directory:
            return entry._asdict()
        children = [nested(paths.join(path, child.name), child) for child in console.fs.scandir(path)]
        return {**entry._asdict(), "children": children}

    def branches(path: str, indent: str) -> Iterator[str]:
        entries = list(console.fs.scandir(path))
        for entry in entries:
            fork, stem = ("└── ", "    ") if entry is entries[-1] else ("├── ", "│   ")
            yield f"{indent}{fork}{_label(entry)}" + f"  {show_size(entry.size)}" * (not entry.is_directory)
            if entry.is_directory:
                yield from branches(paths.join(path, entry.name), indent + stem)

    def lines() -> Iterator[str]:
        yield top
        if entry.is_directory:
            yield from branches(top, "")

    entry = console.fs.stat(top)
    return Report(lambda: nested(top, entry), lines)


@command("du", "[PATH]", JSON, group=GROUP)
def show_usage(console: Console, path: str = ".") -> Report:
    """Total up a tree, and each directory at its top.

    SHARED is how many of its slots are also used from elsewhere, so that removing it would not free them.
    """
    top = console.remote(path)
    parts = [paths.join(top, entry.name) for entry in _entries(console, top) if entry.is_directory]
    usages = {part: console.fs.usage(part, distinct=True) for part in (*parts, top)}
    rows = [
        [show_size(usage.size), f"{usage.files:,}", f"{usage.slots:,}", f"{usage.shared:,}", part]
        for part, usage in usages.items()
    ]
    totals = [{"path": part, **vars(usage)} for part, usage in usages.items()]
    return Report(
        lambda: {**totals[-1], "children": totals[:-1]},
        lambda: table([["SIZE", "FILES", "SLOTS", "SHARED", "PATH"], *rows], right=[0, 1, 2, 3]),
    )


@command(
    "mkdir",
    "DIR...",
    Option("parents", "p", "create missing parents; an existing DIR is no error"),
    group=GROUP,
)
def make_directory(console: Console, *directories: str, parents: bool = False) -> None:
    """Create directories."""
    wanted = [console.remote(directory) for directory in directories]
    present = [path for path in wanted if parents and console.fs.isdir(path)]
    console.fs.mkdir(wanted, parents=parents, exist_ok=parents)
    for path in present:
        say(f"mkdir: {path} already exists")


@command("rename", "PATH NAME", group=GROUP)
def rename(console: Console, path: str, name: str) -> None:
    """Give a file or directory another name, in the same directory."""
    if "/" in name or name in ("", ".", ".."):
        raise Invalid(f"'{name}' is no name; use `mv` to move something to another directory")
    path = console.remote(path)
    console.fs.rename(path, paths.join(paths.parent(path), name))


@command("mv", "PATH... DEST", Option("force", "f", "replace an existing file"), group=GROUP)
def move(console: Console, *operands: str, force: bool = False) -> None:
    """Move files or directories into the directory DEST, or one of them to the path DEST."""
    target, moves = _destinations(console, operands, "moved", force=force)
    for source, new_path in sorted(moves.items(), reverse=True):  # What is inside another source goes first.
        console.fs.rename(source, new_path, overwrite=force)
    console.reassure(f"moved {counted(len(moves), 'item')} to {target}")


@command(
    "cp",
    "PATH... DEST",
    Option("recursive", "r", "copy directories with everything in them"),
    Option("force", "f", "replace an existing file"),
    group=GROUP,
)
def copy(console: Console, *operands: str, recursive: bool = False, force: bool = False) -> None:
    """Copy within yamafs: into the directory DEST, or one PATH to the path DEST.

    A copy shares the original's blocks, so it moves no data and takes no slots.
    """
    target, copies = _destinations(console, operands, "copied", force=force)
    for source in () if recursive or len(copies) == 1 else copies:
        if console.fs.isdir(source):
            raise IsADirectory(f"{source} is a directory; `cp -r` copies it with its contents")
    made = [console.fs.copy(*pair, recursive=recursive, overwrite=force) for pair in copies.items()]
    console.reassure(f"copied {counted(sum(usage.files for usage in made), 'file')} to {target}")


def _destinations(
    console: Console, operands: Sequence[str], verb: str, *, force: bool
) -> tuple[str, dict[str, str]]:
    """The last operand, and the new path of each of the others."""
    *sources, target = [console.remote(operand) for operand in operands]
    into = console.goes_into(operands[-1], len(sources))
    moves = {source: paths.join(target, paths.basename(source)) if into else target for source in sources}
    if len(moves) > 1:
        _check_moves(console, moves, verb, force)
    return target, moves


def _check_moves(console: Console, moves: dict[str, str], verb: str, force: bool) -> None:
    """One wrong name must not leave the job half done."""
    taken = set()
    for source, new_path in moves.items():
        is_directory = console.fs.stat(source).is_directory
        if paths.within(paths.parent(new_path), source):
            raise Invalid(f"{source} cannot be {verb} into itself")
        if new_path in taken:
            raise Exists(f"{new_path} would be {verb} from two sources")
        taken.add(new_path)
        replaces = force and not is_directory and not console.fs.isdir(new_path)
        if new_path != source and not replaces and console.fs.exists(new_path):
            raise Exists(f"{new_path} already exists")
