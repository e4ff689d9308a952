"""Commands that check, mend and back up."""

from collections.abc import Iterator

from protocol.text import counted, show_size
from yamafs.console.context import Console
from yamafs.console.registry import JSON, Option, Report, command
from yamafs.console.render import table

GROUP = "Upkeep"


@command(
    "fsck",
    "[PATH]",
    Option("deep", "", "have the nodes read every copy"),
    Option("release", "", "first accept damaged or restored metadata, and free the slots held for it"),
    JSON,
    group=GROUP,
)
def check(console: Console, path: str = "/", *, deep: bool = False, release: bool = False) -> Report:
    """Check the tables against the bitmaps and the nodes, and name the files with damage."""
    path = console.remote(path)
    released = console.fs.release_held() if release else 0
    report = console.fs.fsck(path, deep=deep)
    problems, files = report.problems, sorted({problem.path for problem in report.problems} - {""})

    def lines() -> Iterator[str]:
        if release:
            yield f"released {counted(released, 'slot')}"
        yield from table([problem.kind, problem.path or "-", problem.detail] for problem in problems)
        checked = f"checked {counted(report.files, 'file')} and {counted(report.blocks, 'block')}"
        yield checked + ": no damage" * (not problems)

    def data() -> dict[str, object]:
        found = [problem._asdict() for problem in problems]
        counts = {"files": report.files, "blocks": report.blocks, "released": released}
        return {"ok": not problems, **counts, "affected": files, "problems": found}

    failure = f"found {counted(len(problems), 'problem')}, affecting {counted(len(files), 'file')}"
    return Report(data, lines, failure if problems else "")


@command("repair", group=GROUP)
def repair(console: Console) -> None:
    """Rebuild missing copies now, without waiting for nodes that are down."""
    blocks = console.fs.repair()
    console.tell(
        f"repairing {counted(blocks, 'block')}; `status` shows the progress"
        if blocks
        else "nothing to repair"
    )


@command("scrub", "[NODE]", group=GROUP)
def scrub(console: Console, node: str = "") -> None:
    """Have the nodes verify every copy, in the background."""
    console.tell(f"scrubbing {counted(console.fs.scrub(node), 'node')}; `nodes` shows the progress")


@command("rebalance", group=GROUP)
def rebalance(console: Console) -> None:
    """Even out the nodes' use, in the background."""
    copies = console.fs.rebalance()
    console.tell(
        f"moving about {counted(copies, 'copy')}; `status` shows the progress" if copies else "nodes are even"
    )


@command("backup", "LOCAL_FILE", Option("force", "f", "replace an existing file"), group=GROUP)
def backup(console: Console, file: str, *, force: bool = False) -> None:
    """Save a consistent copy of the metadata, for `yamafs --restore`."""
    size = console.fs.backup(console.local(file), overwrite=force)
    console.tell(f"saved the metadata to {file} ({show_size(size)})")
