"""Every command, by topic. Importing this package registers them all, in the order that `help` shows."""

from yamafs.console.commands import copying, syncing, names, removing, snapshots  # isort: skip
from yamafs.console.commands import blocks, system, upkeep  # isort: skip
from yamafs.console.commands import rules, access  # isort: skip
from yamafs.console.commands import session  # isort: skip

__all__ = [
    "access",
    "blocks",
    "copying",
    "names",
    "removing",
    "rules",
    "session",
    "snapshots",
    "syncing",
    "system",
    "upkeep",
]
