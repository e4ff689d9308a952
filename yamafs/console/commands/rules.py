"""Commands for quotas and policies."""

from collections.abc import Callable

from protocol.messages.rules import UNLIMITED
from protocol.program import UsageError, say
from protocol.text import parse_size, show_size
from yamafs.client.rules import Quota
from yamafs.console.context import Console
from yamafs.console.registry import JSON, Option, Report, command, whole_number
from yamafs.console.render import table

GROUP = "Quotas and policies"
_CODINGS = ("compress", "dedup", "encrypt")
_USER = Option("user", "", "this user's quota, in place of a directory's", "USER")


def _directory(console: Console, path: str | None, user: str | None) -> str | None:
    if (path is None) == (user is None):
        raise UsageError("name a directory, or a user with --user")
    return None if path is None else console.remote(path)


def _limit(text: str | None, parse: Callable[[str], int]) -> int | None:
    return None if text is None else UNLIMITED if text == "none" else parse(text)


def _is_over(quota: Quota) -> bool:
    pairs = (quota.size, quota.size_limit), (quota.files, quota.files_limit)
    return any(limit is not None and used > limit for used, limit in pairs)


def _switch(options: dict[str, bool], name: str) -> bool | None:
    if name in options and f"no_{name}" in options:
        raise UsageError(f"give --{name} or --no-{name}, not both")
    return True if name in options else False if f"no_{name}" in options else None


@command(
    "policy",
    "[DIR]",
    Option("copies", "", "keep this many copies of each block", "N"),
    Option("compress", "", "store blocks in zstd, where that makes them smaller"),
    Option("dedup", "", "store each block once"),
    Option("encrypt", "", "encrypt, and refuse writers who cannot"),
    *(Option(f"no-{name}", "", "do not, whatever the directories above say") for name in _CODINGS),
    Option("clear", "", "forget what this directory says, and inherit again"),
    JSON,
    group=GROUP,
)
def policy(
    console: Console, path: str = ".", *, copies: str | None = None, clear: bool = False, **switches: bool
) -> Report:
    """Show or set how new files in a directory and below it are stored.

    Options that are not given stay as they are, and so do the files that are there.
    """
    directory = console.remote(path)
    if copies is None and not clear and not switches:
        found = console.fs.policy(directory)
    else:
        number = None if copies is None else whole_number(copies, "--copies")
        codings = {name: _switch(switches, name) for name in _CODINGS}
        found = console.fs.set_policy(directory, copies=number, clear=clear, **codings)
    values = {"copies": str(found.copies)} | {
        name: "yes" if getattr(found, name) else "no" for name in _CODINGS
    }
    rows = [
        [name, value, f"set by {found.set_by[name]}" if name in found.set_by else ""]
        for name, value in values.items()
    ]
    return Report(found._asdict, lambda: table(rows))


@command(
    "quota set",
    "[DIR]",
    Option("size", "", "the most bytes, such as 10G, or none", "SIZE"),
    Option("files", "", "the most files, or none", "N"),
    _USER,
    group=GROUP,
)
def set_quota(
    console: Console,
    path: str | None = None,
    *,
    size: str | None = None,
    files: str | None = None,
    user: str | None = None,
) -> None:
    """Limit what a directory holds, or what a user owns.

    Files count once, at their full size, as `du` shows it. A limit that is not given stays as it is.
    """
    if size is None and files is None:
        raise UsageError("give --size, --files or both")
    quota = console.fs.set_quota(
        _directory(console, path, user),
        user=user,
        size=_limit(size, parse_size),
        files=_limit(files, lambda text: whole_number(text, "--files")),
    )
    if quota and _is_over(quota):
        say("note: that is less than it holds now; nothing is removed, and nothing more can be added")
    if quota and user and not quota.files and not _is_known(console, user):
        say(f"note: {user} has no token and no files yet; `token ls` shows the users")


def _is_known(console: Console, user: str) -> bool:
    return user == console.fs.whoami().name or any(token.name == user for token in console.fs.list_tokens())


@command("quota ls", "[DIR]", JSON, group=GROUP)
def list_quotas(console: Console, path: str | None = None) -> Report:
    """List quotas and their use.

    With DIR, only those that bind you there.
    """
    quotas = console.fs.list_quotas(None if path is None else console.remote(path))

    def row(quota: Quota) -> list[str]:
        return [
            quota.path or f"user {quota.user}",
            show_size(quota.size),
            "none" if quota.size_limit is None else show_size(quota.size_limit),
            f"{quota.files:,}",
            "none" if quota.files_limit is None else f"{quota.files_limit:,}",
            "exceeded" * _is_over(quota),
        ]

    rows = [["FOR", "SIZE", "LIMIT", "FILES", "LIMIT", ""], *map(row, quotas)]
    return Report(
        lambda: [quota._asdict() for quota in quotas],
        lambda: table(rows, right=(1, 2, 3, 4)) if quotas else ["no quotas; `quota set` makes one"],
    )


@command("quota rm", "[DIR]", _USER, group=GROUP)
def remove_quota(console: Console, path: str | None = None, *, user: str | None = None) -> None:
    """Lift the quota of a directory or a user."""
    console.fs.remove_quota(_directory(console, path, user), user=user)
