"""Whole states: setting one aside, backing one up, restoring either, and replacing a replica of etcd's."""

import gzip
import os
import shutil
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from metadata import journal, tables
from metadata.checkpoint import finish_checkpoint
from metadata.facts import FACT_TYPES
from metadata.loader import read_manifest
from metadata.store import DAMAGED_JOURNAL
from protocol.disk import Disk
from protocol.errors import Corrupt, Invalid, from_os
from protocol.home import Home
from protocol.limits import MIB

_DISK = Disk()
_SECRETS = "secrets/cluster.json"
_ORIGIN = "etcd.origin"


def checkpoint_names() -> list[str]:
    names = [tables.DIRECTORIES, tables.DIRECTORY_EXTRAS, tables.NODES, tables.BITMAPS]
    return [*names, tables.FILES, tables.TRASHED_FILES, *FACT_TYPES, tables.MANIFEST]


def _state_names() -> list[str]:
    """All that yamafs writes in the metadata folder. The manifest is last: without it, nothing loads."""
    return [_ORIGIN, tables.REDO, f"{tables.REDO}.new", DAMAGED_JOURNAL, tables.JOURNAL, *checkpoint_names()]


def _move_state(source: str, target: str, names: list[str]) -> None:
    _DISK.make_folders(target)
    for name in names:
        if os.path.lexists(f"{source}/{name}"):
            shutil.move(f"{source}/{name}", f"{target}/{name}")
            _DISK.sync_everything(target)


def set_aside_states(home: Home) -> list[str]:
    """Earlier states' folders, oldest first."""
    numbers = sorted(int(name) for name in _DISK.names(home.set_aside) if name.isascii() and name.isdigit())
    return [f"{home.set_aside}/{number}" for number in numbers]


def has_state(home: Home) -> bool:
    return bool(set(_state_names()) & set(_DISK.names(home.metadata)))


def set_aside(home: Home) -> str | None:
    """Move the present state out of the way, and say where to."""
    if not has_state(home):
        return None
    earlier = set_aside_states(home)
    target = f"{home.set_aside}/{int(os.path.basename(earlier[-1])) + 1 if earlier else 1}"
    # With the manifest gone first, a state that is only half moved is refused and never half loaded.
    _move_state(home.metadata, target, _state_names()[::-1])
    return target


def may_have_files(folder: str) -> bool:
    """Whether a state that was set aside is worth asking about. In doubt, it is."""
    try:
        if not (names := set(_state_names()) & set(_DISK.names(folder))):
            return False
        summary = read_manifest(_DISK, folder).summary
        if summary.files or summary.damage or tables.REDO in names:
            return True
        # After a crash, the journal has changes that the manifest does not count.
        return any(
            record.last > summary.sequence
            for segment in _DISK.names(f"{folder}/{tables.JOURNAL}")
            for record in journal.find_records(
                summary.journal_salt, _DISK.read(f"{folder}/{tables.JOURNAL}/{segment}"), segment
            )
        )
    except OSError:
        return True


def discard(folder: str) -> None:
    """Delete a state that was set aside, and nothing else that may lie in its folder."""
    for name in _state_names():
        _DISK.remove(f"{folder}/{name}")
    for empty in (folder, os.path.dirname(folder)):
        with suppress(OSError):
            os.rmdir(empty)


def origin(home: Home) -> str:
    """Which state in etcd the tables are a replica of. Empty if they are a system's own, or missing."""
    try:
        return _DISK.read(f"{home.metadata}/{_ORIGIN}").decode(errors="replace").strip() or "unknown"
    except FileNotFoundError:
        return ""


def set_origin(home: Home, name: str) -> None:
    """Make tables that have every change a replica; or, with an empty name, a system's own."""
    if name:
        _DISK.replace(f"{home.metadata}/{_ORIGIN}", f"{name}\n".encode())
    _DISK.remove(f"{home.metadata}/{tables.JOURNAL if name else _ORIGIN}")
    _DISK.sync(home.metadata)


@contextmanager
def new_replica(home: Home, name: str) -> Iterator[str]:
    """A folder to fill with tables, which then replace the present replica."""
    folder, staging = home.metadata, f"{home.metadata}/incoming"
    _DISK.remove(staging)
    _DISK.make_folders(staging)
    try:
        yield staging
        _DISK.remove(f"{folder}/{tables.MANIFEST}")  # A crash from here on leaves nothing that loads.
        set_origin(home, name)
        for old in set(_state_names()) - {_ORIGIN}:
            _DISK.remove(f"{folder}/{old}")
        for new in set(_DISK.names(staging)) - {tables.MANIFEST}:
            _DISK.rename(f"{staging}/{new}", f"{folder}/{new}")
        _DISK.sync_everything(folder)
        _DISK.rename(f"{staging}/{tables.MANIFEST}", f"{folder}/{tables.MANIFEST}")
        _DISK.sync(folder)
    finally:
        _DISK.remove(staging)


def write_backup(home: Home, out: IO[bytes]) -> None:
    """Archive the tables and the keys. Call it between checkpoints, when the tables are of one moment."""
    with tarfile.open(fileobj=out, mode="w:gz", compresslevel=1) as archive:

        def restorable(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
            if member.islnk():  # A regular file, which tar has met under another name.
                member.type, member.size = tarfile.REGTYPE, archive.getmember(member.linkname).size
            return member if member.isfile() or member.isdir() else None

        for name in checkpoint_names():
            archive.add(os.path.realpath(f"{home.metadata}/{name}"), f"metadata/{name}", filter=restorable)
        archive.add(os.path.realpath(home.cluster_secrets), _SECRETS)


def restore(home: Home, source: str) -> str | None:
    """Put a backup, or a state that was set aside, in place. Says where the present state went."""
    staging = f"{home.path}/restoring"
    _DISK.remove(staging)
    try:
        if os.path.isdir(source):
            if os.path.realpath(source) == os.path.realpath(home.metadata) and not origin(home):
                raise Invalid(f"{source} is the present state; start without --restore")
            for name in (set(_state_names()) - {_ORIGIN}) & set(_DISK.names(source)):
                _copy(f"{source}/{name}", f"{staging}/metadata/{name}")
            finish_checkpoint(_DISK, f"{staging}/metadata")
        else:
            _extract(source, staging)
        try:
            manifest = read_manifest(_DISK, f"{staging}/metadata")
        except Corrupt:
            raise Invalid(f"{source} holds no intact yamafs metadata") from None
        manifest.summary.restored = True
        manifest.vouch_for_nodes()
        _DISK.write(f"{staging}/metadata/{tables.MANIFEST}", manifest.render())
        if os.path.isfile(f"{staging}/{_SECRETS}"):
            _restore_secrets(home, _DISK.read(f"{staging}/{_SECRETS}"))
        previous = set_aside(home)
        _move_state(f"{staging}/metadata", home.metadata, _state_names())
    finally:
        _DISK.remove(staging)
    return previous


def _restore_secrets(home: Home, saved: bytes) -> None:
    path = home.cluster_secrets
    if _DISK.exists(path) and (present := _DISK.read(path)) != saved:
        _DISK.replace(f"{path}.before-restore", present)
    _DISK.make_folders(os.path.dirname(path))
    _DISK.replace(path, saved)


def _copy(source: str, target: str) -> None:
    os.makedirs(os.path.dirname(target), mode=0o700, exist_ok=True)
    if os.path.isdir(source):
        shutil.copytree(source, target)
    else:
        shutil.copy(source, target)


def _extract(source: str, staging: str) -> None:
    try:
        with gzip.open(source) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
            for member in archive:
                if {"", ".", ".."} & set(member.name.split("/")) or not (member.isdir() or member.isfile()):
                    raise tarfile.TarError(f"it holds {member.name}")
                path = f"{staging}/{member.name}"
                os.makedirs(path if member.isdir() else os.path.dirname(path), mode=0o700, exist_ok=True)
                if content := archive.extractfile(member):
                    _DISK.write(path, content.read())
            while stream.read(MIB):  # The checksum comes after the archive's end.
                pass
    except (tarfile.TarError, gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise Invalid(f"{source} is no whole yamafs backup: {error}") from None
    except OSError as error:
        raise from_os(error, f"cannot restore {source}") from None
