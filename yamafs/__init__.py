"""yamafs: a distributed file system for data that is written once and read many times.

The names in `__all__` are the public interface. Everything else is internal.
"""

from protocol.errors import (
    BadVersion,
    Busy,
    Corrupt,
    Denied,
    Error,
    Exists,
    InTheClear,
    InUse,
    Invalid,
    IsADirectory,
    LimitExceeded,
    NoKey,
    NoSpace,
    NotADirectory,
    NotEmpty,
    NotEnoughNodes,
    NotFound,
    NotReady,
    ProtocolError,
    QuotaExceeded,
    ReadOnly,
    Stale,
    TooManyFiles,
    Unavailable,
    Unreachable,
)
from protocol.limits import BLOCK_BYTES
from protocol.messages.access import Invitation
from protocol.messages.admin import NodeStatus, Problem, Status
from protocol.messages.metrics import SlotMap
from protocol.messages.names import Entry, TrashEntry, Usage
from yamafs.client.access import Token
from yamafs.client.admin import CheckReport
from yamafs.client.api import Client, connect
from yamafs.client.download import Block, BlockCopy
from yamafs.client.files import FileReader
from yamafs.client.metrics import Metrics, NodeMetrics, Requests
from yamafs.client.rules import Policy, Quota
from yamafs.client.sync import Synced
from yamafs.client.transfers import Transferred
from yamafs.client.writer import FileWriter

__version__ = "0.1.0"

__all__ = [
    "BLOCK_BYTES",
    "BadVersion",
    "Block",
    "BlockCopy",
    "Busy",
    "CheckReport",
    "Client",
    "Corrupt",
    "Denied",
    "Entry",
    "Error",
    "Exists",
    "FileReader",
    "FileWriter",
    "InTheClear",
    "InUse",
    "Invalid",
    "Invitation",
    "IsADirectory",
    "LimitExceeded",
    "Metrics",
    "NoKey",
    "NoSpace",
    "NodeMetrics",
    "NodeStatus",
    "NotADirectory",
    "NotEmpty",
    "NotEnoughNodes",
    "NotFound",
    "NotReady",
    "Policy",
    "Problem",
    "ProtocolError",
    "Quota",
    "QuotaExceeded",
    "ReadOnly",
    "Requests",
    "SlotMap",
    "Stale",
    "Status",
    "Synced",
    "Token",
    "TooManyFiles",
    "Transferred",
    "TrashEntry",
    "Unavailable",
    "Unreachable",
    "Usage",
    "connect",
]


def __getattr__(name: str) -> object:
    """`yamafs.dask` needs no import of its own, and costs nothing until it is used."""
    if name == "dask":
        import importlib

        return importlib.import_module("yamafs.dask")
    raise AttributeError(f"module 'yamafs' has no attribute {name!r}")
