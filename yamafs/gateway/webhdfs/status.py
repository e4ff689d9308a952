"""Operations that describe files, directories and the caller."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from aiohttp import web

from protocol.limits import BLOCK_BYTES, PAGE_ROWS
from protocol.messages.names import Entry, Usage
from yamafs.gateway import delegation
from yamafs.gateway.callers import token_of
from yamafs.gateway.webhdfs.operations import Call, json_operation, operation, send_list

BATCH_ENTRIES = 1000
GROUP = "yamafs"


def _file_status(entry: Entry, suffix: str) -> dict[str, Any]:
    """Rights come from tokens, so `permission` and `group` only fill the schema."""
    mtime_ms = entry.mtime_ns // 10**6
    return {
        "accessTime": 0 if entry.is_directory else mtime_ms,
        "blockSize": 0 if entry.is_directory else BLOCK_BYTES,
        "group": GROUP,
        "length": entry.size,
        "modificationTime": mtime_ms,
        "owner": entry.owner or GROUP,
        "pathSuffix": suffix,
        "permission": "755" if entry.is_directory else "644",
        "replication": entry.copies,
        "type": "DIRECTORY" if entry.is_directory else "FILE",
    }


def _statuses(call: Call, after: str = "") -> Iterator[dict[str, Any]]:
    """A directory's entries, or a file itself."""
    if (entry := call.entry()).is_directory:
        for child in call.fs.scandir(call.path, after=after):
            yield _file_status(child, child.name)
    else:
        yield _file_status(entry, "")


@json_operation("GET", "GETFILESTATUS")
def get_file_status(call: Call) -> object:
    return {"FileStatus": _file_status(call.entry(), "")}


@operation("GET", "LISTSTATUS")
async def list_status(call: Call) -> web.StreamResponse:
    return await send_list(call, "FileStatuses", "FileStatus", _statuses(call))


@json_operation("GET", "LISTSTATUS_BATCH")
def list_status_batch(call: Call) -> object:
    """`remainingEntries` counts no further than the daemon's page. Clients only ask whether it is 0."""
    page = list(islice(_statuses(call, call.query.text("startafter")), PAGE_ROWS))
    listing = {"FileStatuses": {"FileStatus": page[:BATCH_ENTRIES]}}
    return {"DirectoryListing": {"partialListing": listing, "remainingEntries": len(page[BATCH_ENTRIES:])}}


def _quota_usage(call: Call, usage: Usage) -> dict[str, Any]:
    """Clients take what is left to be a limit less the use beside it, so each pair is in the same unit."""
    own = next((quota for quota in call.fs.list_quotas(call.path) if quota.path == call.path), None)
    size, files = (own.size_limit, own.files_limit) if own else (None, None)
    return {
        "quota": -1 if files is None else files + usage.directories,
        "spaceQuota": -1 if size is None else size,
        "spaceConsumed": usage.slots * BLOCK_BYTES if size is None else usage.size,
        "typeQuota": {},
    }


@json_operation("GET", "GETCONTENTSUMMARY")
def get_content_summary(call: Call) -> object:
    call.entry()
    usage = call.fs.usage(call.path)
    counts = {"directoryCount": usage.directories, "fileCount": usage.files, "length": usage.size}
    return {"ContentSummary": counts | _quota_usage(call, usage)}


@json_operation("GET", "GETQUOTAUSAGE")
def get_quota_usage(call: Call) -> object:
    call.entry()
    usage = call.fs.usage(call.path)
    return {
        "QuotaUsage": {"fileAndDirectoryCount": usage.files + usage.directories} | _quota_usage(call, usage)
    }


@json_operation("GET", "GETHOMEDIRECTORY")
def get_home_directory(call: Call) -> object:
    user = call.fs.whoami()
    return {"Path": user.paths[0] if user.paths else f"/user/{user.name}"}


@json_operation("GET", "GETDELEGATIONTOKEN")
def get_delegation_token(call: Call) -> object:
    """The caller's own token, labelled for Hadoop, which picks one by its kind and the server's IP:PORT."""
    kind = call.query.text("kind") or f"{'SWEBHDFS' if call.is_secure else 'WEBHDFS'} delegation"
    service = call.query.text("service") or call.request.host
    return {"Token": {"urlString": delegation.wrap(token_of(call.request), kind, service)}}
