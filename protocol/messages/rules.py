"""Clients to the daemon: quotas, which bound what is stored, and policies, which say how."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import I64, U8, U64
from protocol.frames import Message, Request

UNLIMITED, UNCHANGED = -1, -2


class QuotaRow(NamedTuple):
    """The limits and the use of a directory or else of a user. A limit of -1 is none."""

    path: str
    user: str
    size_limit: I64
    files_limit: I64
    size: U64
    files: U64


class QuotaPage(Message, code=0xD0):
    """Quotas. Unless `resume` is empty, ask again after it."""

    quotas: Sequence[QuotaRow]
    resume: str = ""


class SetQuota(Request[QuotaPage], code=0xD1):
    """Limit a directory, or else a user. A limit of -1 is lifted, and one of -2 stays as it is."""

    path: str
    user: str
    size: I64
    files: I64


class ListQuotas(Request[QuotaPage], code=0xD2):
    """One page of the quotas that the caller may see; with `path`, of those that bind the caller there."""

    path: str = ""
    after: str = ""


class Growth(NamedTuple):
    """What a copy will add at or below `path`, less what it will replace."""

    path: str
    files: I64
    size: I64


class Storage(NamedTuple):
    """How a new file is stored."""

    copies: U8
    coding: U8


class Storages(Message, code=0xD3):
    """One for each place that was asked about."""

    storages: Sequence[Storage]


class Survey(Request[Storages], code=0xD4):
    """Refuse now a copy that a quota or a policy would stop halfway. The paths need not exist."""

    places: Sequence[Growth]
    copies: U8 = 0
    coding: U8 = 0
    declined: U8 = 0


class PolicyRow(NamedTuple):
    """What one directory says. Copies of 0, and codings that are neither on nor off, are inherited."""

    path: str
    copies: U8
    on: U8
    off: U8


class Policies(Message, code=0xD5):
    """Those of a directory and the ones above it, nearest first, and the system's number of copies."""

    policies: Sequence[PolicyRow]
    copies: U8


class GetPolicy(Request[Policies], code=0xD6):
    """Describe the defaults of a directory."""

    path: str


class SetPolicy(Request[Policies], code=0xD7):
    """Change the defaults of a directory. With `clear`, it first forgets those that it has."""

    path: str
    copies: U8 = 0
    on: U8 = 0
    off: U8 = 0
    clear: bool = False
