"""Taking snapshots, and going back to them."""

import shlex

from protocol.snapshots import snapshot_path
from protocol.text import counted, show_duration, show_size
from yamafs.console.context import Console
from yamafs.console.registry import JSON, Option, Report, command
from yamafs.console.render import show_time, table

GROUP = "Snapshots"


@command("snapshot create", "DIR NAME", group=GROUP)
def create_snapshot(console: Console, path: str, name: str) -> None:
    """Keep a directory as it is now, at DIR/.snapshot/NAME.

    A snapshot is read-only and takes no slots. Listings do not show it.
    """
    usage = console.fs.create_snapshot(path := console.remote(path), name)
    where = snapshot_path(path, name)
    console.tell(f"{where} keeps {counted(usage.files, 'file')} ({show_size(usage.size)})")


@command("snapshot ls", "[DIR]", JSON, group=GROUP)
def list_snapshots(console: Console, path: str = ".") -> Report:
    """List a directory's snapshots, oldest first."""
    path = console.remote(path)
    found = [
        (entry, console.fs.usage(snapshot_path(path, entry.name)))
        for entry in console.fs.list_snapshots(path)
    ]
    rows = [[show_time(e.mtime_ns), show_size(usage.size), f"{usage.files:,}", e.name] for e, usage in found]
    header = ["TAKEN", "SIZE", "FILES", "NAME"]
    return Report(
        lambda: [
            {"name": e.name, "taken_ns": e.mtime_ns, "size": u.size, "files": u.files} for e, u in found
        ],
        lambda: table([header, *rows], right=[1, 2]) if rows else [f"{path} has no snapshots"],
    )


@command("snapshot restore", "DIR NAME", group=GROUP)
def restore_snapshot(console: Console, path: str, name: str) -> None:
    """Make a directory what it was in a snapshot.

    What it held goes to the trash, and its snapshots stay. For a single file, use `cp`.
    """
    usage = console.fs.restore_snapshot(path := console.remote(path), name)
    console.tell(
        f"restored {counted(usage.files, 'file')} in {path}; `trash ls` shows what is kept of the old"
    )


@command(
    "snapshot rm", "DIR NAME", Option("purge", "", "free the slots now, bypassing the trash"), group=GROUP
)
def remove_snapshot(console: Console, path: str, name: str, *, purge: bool = False) -> None:
    """Move a snapshot to the trash."""
    if kept_s := console.fs.remove_snapshot(path := console.remote(path), name, purge=purge):
        where = snapshot_path(path, name)
        undo = f"trash restore {shlex.quote(where)} DEST"
        console.tell(
            f"moved {where} to the trash for {show_duration(kept_s)}; `{undo}` brings its files back"
        )
