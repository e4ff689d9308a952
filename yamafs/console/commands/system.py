"""Commands about the system and its nodes."""

from collections.abc import Iterator, Sequence
from typing import Any

from protocol.limits import BLOCK_BYTES
from protocol.messages.admin import DOWN, LIVE, NodeStatus, Status
from protocol.text import counted, show_size, some
from yamafs.console.context import Console
from yamafs.console.registry import JSON, Option, Report, command
from yamafs.console.render import bar, table, wrapped

GROUP = "System"
YES = Option("yes", "y", "do not ask")


def _slots(count: int) -> str:
    return show_size(count * BLOCK_BYTES)


def _node_data(nodes: Sequence[NodeStatus]) -> list[dict[str, Any]]:
    return [node._asdict() for node in nodes]


def _status_data(status: Status) -> dict[str, Any]:
    nodes = {"nodes": _node_data(status.nodes), "waiting": _node_data(status.waiting)}
    return {**vars(status), **nodes, "daemons": [daemon._asdict() for daemon in status.daemons]}


def _daemon_lines(status: Status) -> Iterator[str]:
    rows = [["DAEMON", "ROLE", "VERSION", ""]]
    for daemon in status.daemons:
        behind = f"{counted(daemon.behind, 'change')} behind" if daemon.behind else ""
        rows.append([daemon.address, daemon.role, daemon.version, daemon.note or behind])
    yield from table(rows)


def _notes(node: NodeStatus) -> str:
    notes = [
        node.note,
        counted(node.bad_copies, "bad copy") if node.bad_copies else "",
        f"scrubbing, {node.scrub_percent}%" if node.scrubbing else "",
    ]
    return "; ".join(filter(None, notes))


def _node_lines(status: Status) -> Iterator[str]:
    nodes = [*status.nodes, *status.waiting]
    if not nodes:
        yield "no DataNode is connected; start some with yamafs-datanode"
        return
    racks = any(node.rack for node in nodes)
    rows = [["NODE", "STATE", *["RACK"] * racks, "ADDRESS", "SLOTS", "FREE", "USED", ""]]
    for node in nodes:
        used = bar(1 - node.free_blocks / node.total_blocks if node.total_blocks else 0)
        counts = (f"{node.total_blocks:,}", f"{node.free_blocks:,}")
        rows.append([node.name, node.state, *[node.rack] * racks, node.address, *counts, used, _notes(node)])
    yield from table(rows, right=[3 + racks, 4 + racks])


def _health(status: Status) -> str:
    parts = [
        f"{counted(status.under_replicated, 'block')} under-replicated" if status.under_replicated else "",
        f"{status.unavailable:,} of them unavailable" if status.unavailable else "",
        f"copying {status.repairing:,}, with {status.repaired:,} done" if status.repairing else "",
        "rebalancing" if status.rebalancing else "",
    ]
    return "; ".join(filter(None, parts)) or "every block has its copies"


@command("status", "", JSON, group=GROUP)
def show_status(console: Console) -> Report:
    """Show the system's state, health, daemons and nodes."""
    status = console.fs.status()

    def lines() -> Iterator[str]:
        files = f"{status.files:,} in {counted(status.directories, 'directory')}, {show_size(status.size)}"
        slots = (
            f"{status.free_blocks:,} free of {status.total_blocks:,}, {status.trash_blocks:,} in the trash"
        )
        facts = [["state", status.state], ["files", files], ["slots", slots], ["health", _health(status)]]
        yield from table([*facts, *(["warning", warning] for warning in status.warnings)])
        yield ""
        if status.daemons:
            yield from _daemon_lines(status)
            yield ""
        yield from _node_lines(status)

    return Report(lambda: _status_data(status), lines)


@command("nodes", "", JSON, group=GROUP)
def show_nodes(console: Console) -> Report:
    """List the DataNodes, and those that wait to be admitted."""
    status = console.fs.status()
    return Report(lambda: _node_data([*status.nodes, *status.waiting]), lambda: _node_lines(status))


@command("df", "", JSON, group=GROUP)
def show_space(console: Console) -> Report:
    """Show used and free space.

    Every copy of a block takes a slot of 1 MiB, however small it is. ON DISK is what a node's data.bin
    really takes, and DISK FREE is the room on the disk under it.
    """
    status = console.fs.status()

    def row(name: str, total: int, free: int, *disk: str) -> list[str]:
        return [
            name,
            _slots(total),
            _slots(total - free),
            _slots(free),
            bar(1 - free / total if total else 0),
            *disk,
        ]

    def lines() -> Iterator[str]:
        rows = [["NODE", "SIZE", "USED", "FREE", "", "ON DISK", "DISK FREE"]]
        for node in status.nodes:
            disk = (
                ("", DOWN)
                if node.state == DOWN
                else map(show_size, (node.disk_used_bytes, node.disk_free_bytes))
            )
            rows.append(row(node.name, node.total_blocks, node.free_blocks, *disk))
        on_disk = show_size(sum(node.disk_used_bytes for node in status.nodes if node.state != DOWN))
        yield from table(
            [*rows, row("total", status.total_blocks, status.free_blocks, on_disk, "")], right=[1, 2, 3, 5, 6]
        )
        free = sum(node.free_blocks for node in status.nodes if node.state == LIVE)
        yield from wrapped(
            f"files hold {show_size(status.size)}; the live nodes have room for about "
            f"{_slots(free // status.copies)} more, at {counted(status.copies, 'copy')}"
            + f"; the trash takes {_slots(status.trash_blocks)}"
            * bool(status.trash_blocks)
        )

    keys = ("size", "copies", "total_blocks", "free_blocks", "trash_blocks", "nodes")
    return Report(lambda: {key: _status_data(status)[key] for key in keys}, lines)


@command("format", "", YES, group=GROUP)
def format_system(console: Console, *, yes: bool = False) -> None:
    """Start an empty system on the connected DataNodes.

    It asks first if files would be lost.
    """
    console.with_consent(lambda force: console.fs.format(force=force), given=yes)
    console.cwd, status = "/", console.fs.status()
    names = some([node.name for node in status.nodes])
    console.tell(f"formatted {names}: {counted(status.total_blocks, 'slot')}, {_slots(status.total_blocks)}")


@command("failover", "[DAEMON]", group=GROUP)
def fail_over(console: Console, daemon: str = "") -> None:
    """Make a standby the active daemon.

    DAEMON is its address, as `status` shows it. Without one, the active daemon chooses.
    """
    console.tell(f"{console.fs.failover(daemon)} is the active daemon")


@command("node add", "NODE", YES, group=GROUP)
def add_node(console: Console, name: str, *, yes: bool = False) -> None:
    """Admit a node after format, or end its drain.

    It asks first if the node holds data that this system does not know.
    """
    console.with_consent(lambda force: console.fs.add_node(name, force=force), given=yes)
    absent = any(node.name == name and node.state == DOWN for node in console.fs.status().nodes)
    console.tell(f"admitted {name}" + "; it joins when it connects" * absent)


@command("node drain", "NODE", group=GROUP)
def drain_node(console: Console, name: str) -> None:
    """Move every copy off a node, in the background."""
    console.fs.drain_node(name)
    console.tell(f"draining {name}; once `nodes` shows it as drained, run `node remove {name}`")


@command("node remove", "NODE", group=GROUP)
def remove_node(console: Console, name: str) -> None:
    """Forget a node that is drained, or gone for good."""
    console.fs.remove_node(name)
    console.tell(f"removed {name}")
