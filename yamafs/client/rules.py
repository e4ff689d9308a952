"""The client's calls for quotas and policies."""

import operator
from typing import NamedTuple

from protocol import paths
from protocol.errors import Invalid
from protocol.messages import rules
from protocol.messages.rules import UNCHANGED, UNLIMITED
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


def _limit(value: int | None) -> int:
    if value is None:
        return UNCHANGED
    if not UNLIMITED <= operator.index(value) < 2**63:
        raise Invalid(f"a limit is from 0 to {2**63 - 1}, or -1 for none")
    return value


class RuleCalls:
    _transport: Transport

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
