"""Small typed records that are kept beside the tree: nodes, the trash's entries, credentials."""

from collections.abc import Sequence
from typing import ClassVar

from protocol.codec import I64, U8, U16, U32, U64, Record

FACT_TYPES: dict[str, type["Fact"]] = {}


class NodeRecord(Record):
    """A member of the system. One that was admitted but has never connected has no `disk_id`.

    `vouched` is a cluster id. The admin has said that the node may join from that cluster,
    whatever it has seen there. It is cleared once the node has joined.
    """

    name: str
    number: U16
    total_slots: U32 = 0
    disk_id: str = ""
    rack: str = ""
    draining: bool = False
    vouched: str = ""


class Fact(Record):
    """Stored as `<folder>/<key>`. A subclass names its folder, or "" if it is only a base."""

    folder: ClassVar[str]
    key: str

    def __init_subclass__(cls, folder: str) -> None:
        super().__init_subclass__()
        cls.folder = folder
        if folder:
            FACT_TYPES[folder] = cls


class Trashed(Fact, folder="trash-entries"):
    """Where the item named `key` in the trash came from. A doomed one is only waiting to be freed."""

    path: str
    removed_ns: I64
    doomed: bool = False


class UserToken(Fact, folder="tokens"):
    """The one token that counts for the user `key`. The token itself is not kept."""

    id: str
    role: str
    paths: Sequence[str]
    created_s: U64
    expires_s: U64


class Invite(Fact, folder="invitations"):
    """An unused invitation for the node `key`."""

    id: str
    expires_s: U64


class NodeCredential(Fact, folder="node-credentials"):
    """Credentials of the node `key` with a lower serial number are void."""

    least_serial: U64


class Receipt(Fact, folder="receipts"):
    """The answer to the last request that changed anything on the connection `key`.

    `answer` is in base64, and encrypted if it holds a credential. `forgotten_ns` is when the newest of
    the receipts that have been dropped was made.
    """

    request_id: U32
    answer_type: U16
    answer: str
    made_ns: I64
    forgotten_ns: I64


class Quota(Fact, folder=""):
    """The most bytes and files; -1 is no limit."""

    size: I64
    files: I64


class DirectoryQuota(Quota, folder="quotas"):
    """For the directory whose index is `key`."""


class UserQuota(Quota, folder="user-quotas"):
    """For the files that the user `key` owns."""


class Policy(Fact, folder="policies"):
    """For the directory whose index is `key`. Copies of 0, and codings in neither set, are inherited."""

    copies: U8
    on: U8
    off: U8


# These move with their directory, and go when it is freed.
DIRECTORY_FACTS = (DirectoryQuota.folder, Policy.folder)
