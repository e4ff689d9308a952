"""`rm`, and the trash."""

import shlex

from protocol import paths
from protocol.errors import Invalid, IsADirectory, NotADirectory, NotEmpty
from protocol.program import UsageError
from protocol.snapshots import FOLDER, check_writable
from protocol.text import counted, show_duration, show_size
from yamafs.console.context import Console
from yamafs.console.registry import JSON, Option, Report, command, whole_number
from yamafs.console.render import show_time, table

GROUP = "Removing"


@command(
    "rm",
    "PATH...",
    Option("directory", "d", "remove empty directories"),
    Option("recursive", "r", "remove directories with everything in them"),
    Option("block", "b", "remove one copy of one block: rm -b FILE BLOCK COPY"),
    Option("purge", "", "free the slots now, bypassing the trash"),
    group=GROUP,
)
def remove(
    console: Console,
    *operands: str,
    directory: bool = False,
    recursive: bool = False,
    block: bool = False,
    purge: bool = False,
) -> None:
    """Move files to the trash.

    With -b, blocks and copies count from 0, as `info` shows them. The block then keeps that number
    of copies until `setrep`. Its last good copy is refused.
    """
    if block:
        if len(operands) != 3 or directory or recursive or purge:
            raise UsageError("usage: rm -b FILE BLOCK COPY")
        path, numbers = console.remote(operands[0]), map(whole_number, operands[1:], ("BLOCK", "COPY"))
        console.fs.remove_copy(path, *numbers)
        console.reassure(f"removed copy {operands[2]} of block {operands[1]} of {path}")
        return
    targets = list(dict.fromkeys(console.remote(operand) for operand in operands))
    if len(targets) > 1:
        targets = _plan_removal(console, targets, directory=directory, recursive=recursive)
    for path in targets:
        if directory and not recursive:
            console.fs.rmdir(path)
        elif kept_s := console.fs.remove(path, recursive=recursive, purge=purge):
            undo = f"trash restore {shlex.quote(path)}"
            console.tell(f"moved {path} to the trash for {show_duration(kept_s)}; `{undo}` brings it back")


def _plan_removal(console: Console, targets: list[str], *, directory: bool, recursive: bool) -> list[str]:
    """The paths to remove, in an order that works. One wrong name must not leave the job half done."""
    chosen = set(targets)
    for path in targets:
        is_directory = console.fs.stat(path).is_directory
        if path == "/":
            raise Invalid("/ cannot be removed; `format` empties the whole system")
        check_writable(path)
        if is_directory and (recursive or directory) and console.fs.exists(paths.join(path, FOLDER)):
            raise NotEmpty(f"{path} has snapshots; remove them first with `snapshot rm`")
        if recursive:
            continue
        if is_directory and not directory:
            raise IsADirectory(f"{path} is a directory; use `rm -d` if it is empty, or `rm -r`")
        if directory and not is_directory:
            raise NotADirectory(f"{path} is a file, not a directory")
        if directory and any(paths.join(path, one.name) not in chosen for one in console.fs.scandir(path)):
            raise NotEmpty(f"{path} is not empty; `rm -r` removes it with everything in it")
    if recursive:
        return [path for path in targets if chosen.isdisjoint(paths.ancestors(path))]
    return sorted(targets, reverse=True) if directory else targets


@command("trash ls", "", JSON, group=GROUP)
def list_trash(console: Console) -> Report:
    """List what can be restored, oldest first."""
    entries = list(console.fs.list_trash())
    rows = [
        [e.id, show_time(e.removed_ns), show_time(e.expires_ns), e.type, show_size(e.size), e.path]
        for e in entries
    ]
    header = ["ID", "REMOVED", "KEPT UNTIL", "TYPE", "SIZE", "PATH"]
    return Report(
        lambda: [entry._asdict() for entry in entries],
        lambda: table([header, *rows], right=[4]) if rows else ["the trash is empty"],
    )


@command(
    "trash restore", "REMOVED [DEST]", Option("id", "", "which one, if there are several", "ID"), group=GROUP
)
def restore(console: Console, path: str, new_path: str | None = None, *, id: str = "0") -> None:
    """Bring back what last had the path REMOVED, there or at DEST.

    It may also be something from inside a removed directory. Missing parents are created.
    """
    path, target = console.remote(path), console.remote(path if new_path is None else new_path)
    if new_path is None and FOLDER in paths.split(path):
        raise UsageError(
            f"a snapshot comes back as an ordinary tree; say where: trash restore {shlex.quote(path)} DEST"
        )
    console.fs.restore(path, target, id=whole_number(id, "--id"))
    console.tell(f"restored {target}")


@command("trash empty", group=GROUP)
def empty_trash(console: Console) -> None:
    """Free everything in the trash, for good."""
    console.tell(f"emptied the trash of {counted(console.fs.empty_trash(), 'file')}")
