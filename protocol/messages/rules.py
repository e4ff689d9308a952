"""Clients to the daemon: quotas, which bound what is stored, and policies, which say how."""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.codec import I64, U64
from protocol.frames import Message, Request
from protocol.messages.session import Done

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


class CheckGrowth(Request[Done], code=0xD3):
    """Refuse now a copy that a quota would stop halfway. The paths need not exist."""

    places: Sequence[Growth]
