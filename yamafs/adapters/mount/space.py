"""Room as a user of the mount sees it: for files, with their copies allowed for."""

from typing import NamedTuple

from protocol.messages.admin import LIVE
from yamafs.client.api import Client


class Space(NamedTuple):
    """`available_blocks` is the part of `free_blocks` on live nodes."""

    total_blocks: int
    free_blocks: int
    available_blocks: int
    items: int


def measure_space(fs: Client) -> Space:
    """The trash counts as free, since it is given up before a write would fail."""
    status = fs.status()
    live = sum(node.free_blocks for node in status.nodes if node.state == LIVE)
    return Space(
        status.total_blocks // status.copies,
        (status.free_blocks + status.trash_blocks) // status.copies,
        (live + status.trash_blocks) // status.copies,
        status.files + status.directories,
    )
