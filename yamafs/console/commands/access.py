"""Commands that let users and machines in, and make keys."""

import shlex
import sys
import time
from collections.abc import Sequence

from protocol.address import is_loopback, parse_addresses
from protocol.program import UsageError, say
from protocol.settings import parse_data_size
from protocol.text import parse_duration, show_duration
from yamafs.client.access import Token
from yamafs.console.context import Console
from yamafs.console.registry import JSON, Option, Report, command
from yamafs.console.render import show_time, table

GROUP = "Access"
ROLES = ("reader", "writer", "admin")


@command(
    "token create",
    "NAME",
    Option("role", "", "reader, writer or admin (required)", "ROLE"),
    Option("path", "", "confine the token to this tree; may be repeated", "DIR", repeats=True),
    Option("expires", "", "how long it lasts, such as 30d (default: until revoked)", "TIME"),
    group=GROUP,
)
def create_token(
    console: Console, name: str, *, role: str = "", path: Sequence[str] = (), expires: str | None = None
) -> None:
    """Print a token for a new user.

    It is shown this once. The user sets it as YAMAFS_TOKEN.
    """
    if role not in ROLES:
        raise UsageError("give --role reader, --role writer or --role admin")
    lifetime_s = None if expires is None else parse_duration(expires)
    print(
        console.fs.create_token(
            name, role, trees=[console.remote(tree) for tree in path], lifetime_s=lifetime_s
        )
    )


@command("token ls", "", JSON, group=GROUP)
def list_tokens(console: Console) -> Report:
    """List the users who have tokens."""
    tokens = list(console.fs.list_tokens())

    def row(token: Token) -> list[str]:
        expiry = "never" if token.expires_s is None else show_time(token.expires_s * 10**9)
        expiry += " (expired)" * bool(token.expires_s and token.expires_s <= time.time())
        return [
            token.name,
            token.role,
            show_time(token.created_s * 10**9),
            expiry,
            ", ".join(token.paths) or "/",
        ]

    header = ["NAME", "ROLE", "CREATED", "EXPIRES", "PATHS"]
    return Report(
        lambda: [token._asdict() for token in tokens],
        lambda: table([header, *map(row, tokens)]) if tokens else ["no tokens; `token create` makes one"],
    )


@command("token revoke", "USER", group=GROUP)
def revoke_token(console: Console, name: str) -> None:
    """End a user's token at once, on open connections too.

    USER is the user's name, or the token itself.
    """
    console.tell(f"revoked the token of {console.fs.revoke_token(name)}")


@command("key create", "LOCAL", group=GROUP)
def create_key(console: Console, local: str) -> None:
    """Write a new key for --encrypt to a local file.

    Name that file in the setting KEY_FILE, and keep a copy elsewhere: without the key, nobody can read
    what it encrypted. No daemon is needed.
    """
    key_id = console.fs.create_key(console.local(local))
    console.reassure(f"wrote the key {key_id} to {local}; name it in KEY_FILE, and keep a copy elsewhere")


@command(
    "node invite",
    "NAME",
    Option("size", "", "the size of its data file (default: 64G, sparse)", "SIZE"),
    Option("expires", "", "how long the line can be used (default: 1h)", "TIME"),
    Option("address", "", "where that machine reaches the daemon, if the guess is wrong", "HOST:PORT"),
    group=GROUP,
)
def invite_node(
    console: Console, name: str, *, size: str = "64G", expires: str = "1h", address: str | None = None
) -> None:
    """Print the line that starts a DataNode on another machine.

    It works once, before or after format. The node then keeps a credential of its own, and the same
    line starts it again.
    """
    parse_data_size(size)
    lifetime_s, given = parse_duration(expires), address and parse_addresses(address)
    invitation = console.fs.invite_node(name, lifetime_s=lifetime_s)
    daemons = given or parse_addresses(invitation.address)
    daemon, listed = daemons[0], ",".join(map(str, daemons))
    if sys.stdout.isatty():
        say(f"Run this on that machine within {show_duration(lifetime_s)}; --data FILE chooses the disk:")
    flags = {"name": name, "size": size, "filesystem": listed, "fingerprint": invitation.fingerprint}
    words = [word for flag, value in flags.items() for word in (f"--{flag}", str(value))]
    print(shlex.join(["yamafs-datanode", *words, "--invite", invitation.token]), flush=True)
    if is_loopback(daemon.host):
        say(f"note: no other machine can reach {daemon}; the daemon needs --listen 0.0.0.0:{daemon.port}")
