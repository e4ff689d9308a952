"""Commands about one file's blocks and copies."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from protocol import paths
from protocol.coding import coding_names
from protocol.messages.names import DELIMITERS, LINES, Entry
from protocol.messages.transfer import GOOD
from protocol.text import counted, show_size, some
from yamafs.client.download import Block, BlockCopy
from yamafs.console.context import Console
from yamafs.console.registry import JSON, Report, command, whole_number
from yamafs.console.render import show_time, table

GROUP = "Blocks"
MAP_NODES_MAX = 6


@command("info", "FILE", JSON, group=GROUP)
def show_info(console: Console, file: str) -> Report:
    """Show a file's size, type and availability, and where each block's copies are."""
    path = console.remote(file)
    entry, blocks = console.fs.info(path)

    def data() -> dict[str, Any]:
        rows = [
            {
                "offset": block.offset,
                "bytes": block.size,
                "stored_bytes": block.stored_size,
                "users": block.users,
                "checksum": f"{block.checksum:016x}",
                "copies": [
                    {"node": copy.node, "slot": copy.slot, "state": copy.state} for copy in block.copies
                ],
            }
            for block in blocks
        ]
        space = {"coding": coding_names(entry.coding), "stored_size": entry.stored_size, **_space(blocks)}
        return {"path": path, "parent": paths.parent(path), **entry._asdict(), **space, "blocks": rows}

    return Report(data, lambda: _info_lines(path, entry, blocks))


def _space(blocks: list[Block]) -> dict[str, int]:
    """What all the copies take, and how many of those slots other files use too. Repeats count once."""
    uses = Counter(block.copies for block in blocks)
    distinct = {block.copies: block for block in blocks}.values()
    return {
        "slots": sum(len(block.copies) for block in distinct),
        "disk_bytes": sum(block.stored_size * len(block.copies) for block in distinct),
        "shared": sum(len(block.copies) for block in distinct if block.users > uses[block.copies]),
    }


def _place(copy: BlockCopy) -> str:
    return f"{copy.node}[{copy.slot}]" + f" {copy.state}" * (copy.state != GOOD)


def _type_of(entry: Entry) -> str:
    if entry.csv == LINES:
        return "text; CSV cut at line ends, since its records could not be told apart"
    if entry.csv:
        delimiter = "".join(
            f", {name}-separated" for name, sign in DELIMITERS.items() if sign == entry.delimiter
        )
        return f"text; CSV cut at record ends{delimiter}"
    return entry.type


def _info_lines(path: str, entry: Entry, blocks: list[Block]) -> Iterator[str]:
    lost = [str(n) for n, block in enumerate(blocks) if all(copy.state != GOOD for copy in block.copies)]
    state = f"unavailable: no good copy in reach of block {some(lost)}" if lost else "available"
    slots, disk_bytes, shared = _space(blocks).values()
    sharing = f"; {shared:,} shared with other files" * bool(shared)
    coding = ", ".join(coding_names(entry.coding))
    if entry.saved:
        coding += (
            f"; a copy takes {show_size(entry.stored_size)}, {entry.stored_size / entry.size:.1%} of the size"
        )
    yield from table(
        [
            ["path", path],
            ["parent", paths.parent(path)],
            ["size", f"{show_size(entry.size)} ({entry.size} bytes) in {counted(len(blocks), 'block')}"],
            ["space", f"{counted(slots, 'slot')}, holding {show_size(disk_bytes)}{sharing}"],
            ["type", _type_of(entry)],
            *[["coding", coding]] * bool(coding),
            ["stored", f"{show_time(entry.mtime_ns)} by {entry.owner}, {counted(entry.copies, 'copy')}"],
            ["state", state],
        ]
    )
    if not blocks:
        return
    counts = Counter(copy.node for block in blocks for copy in block.copies)
    mapped = sorted(counts) if len(counts) <= MAP_NODES_MAX else []
    width = max(len(block.copies) for block in blocks)
    sizes = ["BYTES", "STORED"][: 1 + bool(entry.saved)]
    rows: list[list[object]] = [["BLOCK", *sizes, *mapped, *(f"COPY {number}" for number in range(width))]]
    for number, block in enumerate(blocks):
        marks = {copy.node: "#" if copy.state == GOOD else "!" for copy in block.copies}
        dots = [marks.get(node, ".").center(len(node)) for node in mapped]
        rows.append(
            [number, *(block.size, block.stored_size)[: len(sizes)], *dots, *map(_place, block.copies)]
        )
    yield ""
    yield from table(rows, right=list(range(1 + len(sizes))))
    yield "copies, as node[slot]: " + ", ".join(
        f"{count} on {node}" for node, count in sorted(counts.items())
    )


@command("cpblock", "FILE BLOCK NODE", group=GROUP)
def copy_block(console: Console, file: str, block: str, node: str) -> None:
    """Make one more copy of a block, on that node.

    The block then keeps that number of copies until `setrep`.
    """
    path = console.remote(file)
    console.fs.add_copy(path, whole_number(block, "BLOCK"), node)
    console.reassure(f"copied block {block} of {path} to {node}")


@command("setrep", "N PATH", group=GROUP)
def set_copies(console: Console, copies: str, path: str) -> None:
    """Keep N copies of a file, or of every file in a tree.

    The copies are made or dropped in the background; `status` shows the progress.
    """
    count = whole_number(copies, "N")
    files = console.fs.set_copies(console.remote(path), count)
    console.tell(f"set {counted(files, 'file')} to {counted(count, 'copy')}")
