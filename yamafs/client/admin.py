"""The client's calls for running the system: its state, its nodes, its copies and its metadata."""

import os
import time
from dataclasses import dataclass

from protocol import paths
from protocol.address import Address
from protocol.connection import Connection
from protocol.errors import Invalid, Unreachable
from protocol.limits import COPIES_MAX
from protocol.messages import admin
from protocol.messages.admin import Problem, Status
from yamafs.client.access import AccessCalls
from yamafs.client.copy_out import LocalFile
from yamafs.client.metrics import MetricsCalls
from yamafs.client.transfers import LocalPath
from yamafs.client.transport import call

NODES_WAIT_S = 10.0  # For them to find a daemon that has taken over.


@dataclass(frozen=True)
class CheckReport:
    """What `fsck` looked at, and what it found."""

    files: int
    blocks: int
    problems: list[Problem]


def check_copies(copies: int | None) -> int | None:
    if copies is not None and not 1 <= copies <= COPIES_MAX:
        raise Invalid(f"the number of copies must be from 1 to {COPIES_MAX}")
    return copies


def _position(number: int, what: str) -> int:
    if not 0 <= number < 2**32:
        raise Invalid(f"there is no {what} {number}; they count from 0, as `info` shows them")
    return number


class AdminCalls(AccessCalls, MetricsCalls):
    def status(self) -> Status:
        return self._transport.call(admin.GetStatus())

    def format(self, *, force: bool = False) -> None:
        """Start afresh on the connected nodes. Without `force`, `NotEmpty` if files would be lost."""
        self._transport.call(admin.Format(force))

    def failover(self, to: str = "") -> str:
        """Have a standby take over: the one at this address, or any. Returns its address once it serves."""
        to, before = to and str(Address.parse(to)), self.status()
        old = before.daemons[0].address if before.daemons else ""
        self._transport.call(admin.Failover(old, to))
        deadline = time.monotonic() + NODES_WAIT_S
        while (status := self.status()).state != before.state and status.state == admin.UNSTABLE:
            if time.monotonic() > deadline:
                break
            time.sleep(0.05)
        new = status.daemons[0].address
        if new != to if to else new == old:
            raise Unreachable(f"the standby did not take over, and {new} is active; see `status`")
        return new

    def remove_copy(self, path: str, block: int, copy: int) -> None:
        """Drop one copy of a block, which then keeps that many. The last good one is refused."""
        request = admin.RemoveCopy(paths.normalize(path), _position(block, "block"), _position(copy, "copy"))
        self._transport.call(request)

    def add_copy(self, path: str, block: int, node: str) -> None:
        """Make one more copy of a block on that node. The block then keeps that many."""
        self._transport.call(admin.AddCopy(paths.normalize(path), _position(block, "block"), node))

    def set_copies(self, path: str, copies: int) -> int:
        """Set the number of copies of a file or a tree, and return the number of files."""
        check_copies(copies)
        return self._transport.call(admin.SetCopies(paths.normalize(path), copies)).count

    def add_node(self, name: str, *, force: bool = False) -> None:
        """Admit a node, or end its drain. Without `force`, `NotEmpty` if it would lose unknown data."""
        self._transport.call(admin.AddNode(name, force))

    def drain_node(self, name: str) -> None:
        """Start moving every copy off a node. `status` shows it as "drained" when that is done."""
        self._transport.call(admin.DrainNode(name))

    def remove_node(self, name: str) -> None:
        """Forget a node that is drained, or is down and holds no block's last copy."""
        self._transport.call(admin.RemoveNode(name))

    def repair(self) -> int:
        """Stop waiting for nodes that are down. Returns the number of blocks that are short of copies."""
        return self._transport.call(admin.StartRepair()).count

    def scrub(self, node: str = "") -> int:
        """Have one node, or all, verify every copy. Returns the number of nodes that started."""
        return self._transport.call(admin.StartScrub(node)).count

    def rebalance(self) -> int:
        """Start evening out the nodes' use. Returns roughly how many copies will move."""
        return self._transport.call(admin.StartRebalance()).count

    def fsck(self, path: str = "/", *, deep: bool = False) -> CheckReport:
        """Check tables against bitmaps and nodes; with `deep`, have every copy read."""
        normal = paths.normalize(path)

        def check(connection: Connection) -> CheckReport:
            request = admin.Check(normal, deep)
            problems: list[Problem] = []
            while True:
                page = call(connection, request)
                problems += page.problems
                if not page.more:
                    return CheckReport(page.files, page.blocks, problems)
                request.resume = True

        return self._transport.converse(check)

    def release_held(self) -> int:
        """Accept damaged or restored metadata as it is, and free the slots held for it. Returns how many."""
        return self._transport.call(admin.ReleaseHeld()).count

    def backup(self, local: LocalPath, *, overwrite: bool = False) -> int:
        """Write a consistent copy of the metadata to a local file, and return its size."""

        def fetch(connection: Connection) -> int:
            with LocalFile(os.fspath(local), overwrite=overwrite, mode=0o600) as out:
                offset = 0
                while True:
                    part = call(connection, admin.Backup(offset))
                    out.write(part.data)
                    offset += len(part.data)
                    if offset >= part.size:
                        out.publish(durably=True)
                        return offset

        return self._transport.converse(fetch)
