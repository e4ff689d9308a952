"""Operations that change names and attributes. Where Hadoop answers `false` and does not throw, so do we."""

from protocol import paths
from protocol.errors import Exists, IsADirectory, NotADirectory, NotFound
from protocol.limits import COPIES_MAX
from yamafs.gateway.urls import checked_path
from yamafs.gateway.webhdfs.exceptions import FILE_NOT_FOUND, IO, RemoteException
from yamafs.gateway.webhdfs.operations import Call, json_operation

TRUE, FALSE = {"boolean": True}, {"boolean": False}


@json_operation("PUT", "MKDIRS")
def make_directories(call: Call) -> object:
    call.fs.mkdir(call.path, parents=True, exist_ok=True)
    return TRUE


@json_operation("PUT", "RENAME")
def rename(call: Call) -> object:
    if not call.query.text("destination").startswith("/"):
        raise call.query.invalid("destination", "an absolute path")
    target = checked_path(call.query.text("destination"))
    if options := call.query.text("renameoptions").upper():
        if options not in ("NONE", "OVERWRITE"):
            raise call.query.invalid("renameoptions", "NONE or OVERWRITE")
        _rename_or_throw(call, target, overwrite=options == "OVERWRITE")
        return None
    if call.fs.isdir(target):
        target = paths.join(target, paths.basename(call.path))
    if call.path == "/" or (target != call.path and paths.within(target, call.path)):
        return FALSE
    try:
        call.fs.rename(call.path, target)
    except (Exists, NotADirectory, NotFound):
        return FALSE
    return TRUE


def _rename_or_throw(call: Call, target: str, *, overwrite: bool) -> None:
    """The form that Hadoop's FileContext uses: the destination is the new path itself."""
    call.entry()
    if paths.within(target, call.path):
        raise RemoteException(IO, f"{call.path} cannot be moved onto or into itself")
    try:
        call.fs.rename(call.path, target, overwrite=overwrite)
    except NotFound:
        missing = paths.parent(target) if call.fs.exists(call.path) else call.path
        raise RemoteException(FILE_NOT_FOUND, f"File does not exist: {missing}") from None


@json_operation("DELETE", "DELETE")
def delete(call: Call) -> object:
    recursive, purge = call.query.flag("recursive"), call.query.flag("skiptrash")
    if call.path == "/":
        return FALSE
    try:
        call.fs.remove(call.path, recursive=recursive, purge=purge)
    except IsADirectory:
        call.fs.rmdir(call.path)
    except (NotADirectory, NotFound):
        return FALSE
    return TRUE


@json_operation("PUT", "SETREPLICATION")
def set_replication(call: Call) -> object:
    copies = call.query.number("replication", 1, COPIES_MAX) or call.fs.status().copies
    if not call.fs.exists(call.path) or call.entry().is_directory:
        return FALSE
    call.fs.set_copies(call.path, copies)
    return TRUE


@json_operation("PUT", "SETTIMES")
def set_times(call: Call) -> None:
    """-1 leaves a time as it is. No access time is kept."""
    call.query.number("accesstime", -1)
    mtime_ms = call.query.number("modificationtime", -1)
    call.entry()
    if mtime_ms is not None and mtime_ms >= 0:
        call.fs.set_mtime(call.path, mtime_ms * 10**6)
