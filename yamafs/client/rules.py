"""The client's calls for quotas and policies."""

import operator
from typing import NamedTuple

from protocol import paths
from protocol.coding import NAMES
from protocol.errors import Invalid
from protocol.messages import rules
from protocol.messages.rules import UNCHANGED, UNLIMITED
from yamafs.client.admin import check_copies
from yamafs.client.coding import choose
from yamafs.client.transport import Transport


class Quota(NamedTuple):
    """The limits of the directory `path` or else of `user`, None where there is none, and what is used."""

    path: str | None
    user: str | None
    size_limit: int | None
    files_limit: int | None
    size: int
    files: int


def _quota(row: rules.QuotaRow) -> Quota:
    size, files = (None if limit == UNLIMITED else limit for limit in (row.size_limit, row.files_limit))
    return Quota(row.path or None, row.user or None, size, files, row.size, row.files)


class Policy(NamedTuple):
    """How new files in a directory are stored. `set_by` has the directory behind each that a policy sets."""

    copies: int
    compress: bool
    dedup: bool
    encrypt: bool
    set_by: dict[str, str]


def _policy(answer: rules.Policies) -> Policy:
    copies, codings, set_by = answer.copies, dict.fromkeys(NAMES.values(), False), {}
    for row in reversed(answer.policies):
        if row.copies:
            copies, set_by["copies"] = row.copies, row.path
        for flag, name in NAMES.items():
            if flag & (row.on | row.off):
                codings[name], set_by[name] = bool(flag & row.on), row.path
    if codings["encrypt"] and codings["dedup"]:
        codings["dedup"], set_by["dedup"] = False, set_by["encrypt"]
    return Policy(copies, codings["compress"], codings["dedup"], codings["encrypt"], set_by)


def _limit(value: int | None) -> int:
    if value is None:
        return UNCHANGED
    if not UNLIMITED <= operator.index(value) < 2**63:
        raise Invalid(f"a limit is from 0 to {2**63 - 1}, or -1 for none")
    return value


class RuleCalls:
    _transport: Transport

    def policy(self, path: str) -> Policy:
        """The defaults of a directory: its own, then those of the directories above, then the system's."""
        return _policy(self._transport.call(rules.GetPolicy(paths.normalize(path))))

    def set_policy(
        self,
        path: str,
        *,
        copies: int | None = None,
        compress: bool | None = None,
        dedup: bool | None = None,
        encrypt: bool | None = None,
        clear: bool = False,
    ) -> Policy:
        """Change the defaults that are given, for files written from now on. `clear` forgets the others."""
        on, off = choose(compress, encrypt, dedup)
        request = rules.SetPolicy(paths.normalize(path), check_copies(copies) or 0, on, off, clear)
        return _policy(self._transport.call(request))

    def set_quota(
        self,
        path: str | None = None,
        *,
        user: str | None = None,
        size: int | None = None,
        files: int | None = None,
    ) -> Quota | None:
        """Limit the bytes or the files of a directory or a user, and return the quota that results.

        A limit that is not given stays as it is, and -1 lifts it.
        """
        if size is None and files is None:
            raise Invalid("a quota needs a size, a number of files, or both")
        target = "" if path is None else paths.normalize(path)
        page = self._transport.call(rules.SetQuota(target, user or "", _limit(size), _limit(files)))
        return _quota(page.quotas[0]) if page.quotas else None

    def remove_quota(self, path: str | None = None, *, user: str | None = None) -> None:
        self.set_quota(path, user=user, size=UNLIMITED, files=UNLIMITED)

    def list_quotas(self, path: str | None = None) -> list[Quota]:
        """All that the caller may see; or those that bind the caller at `path`. Directories come first."""
        request = rules.ListQuotas("" if path is None else paths.normalize(path))
        rows: list[rules.QuotaRow] = []
        while True:
            page = self._transport.call(request)
            rows += page.quotas
            if not page.resume:
                return [_quota(row) for row in sorted(rows, key=lambda row: (row.user, row.path))]
            request.after = page.resume
