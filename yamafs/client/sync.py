"""Bring a tree up to date with another, in either direction, by copying only what differs.

A file gets its content and its source's modification time in one step. So equal size and time mean
that it arrived whole, and an interrupted run needs no record to resume from.
"""

import os
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from protocol import paths
from protocol.errors import Invalid, NotADirectory, NotFound, from_os
from protocol.messages.names import MakeDirectories, SetMtime
from yamafs.client import listing
from yamafs.client.copy_in import PutOptions, compare, put_items
from yamafs.client.copy_out import (
    DRAFT_NAME,
    check_target,
    get_files,
    make_directory,
    remote_items,
    remove_dead_drafts,
)
from yamafs.client.plan import Plan
from yamafs.client.sources import Item
from yamafs.client.transfers import Meter
from yamafs.client.transport import Transport
from yamafs.client.upload import check_mtime

TIME_SETTERS = 16  # Requests that are under way together share the daemon's syncs.


@dataclass
class Synced:
    """What a `sync` did, or would do. The paths are the target's, and `size` is that of the files copied."""

    copied: list[str] = field(default_factory=list)
    directories: list[str] = field(default_factory=list)
    size: int = 0
    unchanged: int = 0


def sync(transport: Transport, source: str, target: str, options: PutOptions, *, dry_run: bool) -> Synced:
    copies_out = source.startswith(paths.SCHEME)
    local = target if copies_out else source
    if local.startswith(paths.SCHEME):
        raise Invalid("both sides are in yamafs; one of them must be a local path")
    if not local or "\0" in local:
        raise Invalid("the local path is empty, or holds NUL")
    if copies_out and options.copies:
        raise Invalid("the number of copies goes with copying into yamafs")
    return (_sync_out if copies_out else _sync_in)(transport, source, target, options, dry_run)


def _sync_in(transport: Transport, local: str, target: str, options: PutOptions, dry_run: bool) -> Synced:
    top = _remote_top(transport, local, target)
    result, items, times, plan = Synced(), list[Item](), list[SetMtime](), Plan()
    for item, existing in compare(transport, local, top, options):
        is_in_step = existing is not None and existing.mtime_ns == item.mtime_ns
        try:
            check_mtime(item.mtime_ns)
        except Invalid as error:
            raise Invalid(f"{item.local}: {error}") from None
        if item.size is None:
            if not existing:
                items.append(item)
                plan.add(item.path, None, None)
                result.directories.append(item.path)
            if not is_in_step and item.path != "/":
                times.append(SetMtime(item.path, item.mtime_ns))
        elif is_in_step and existing and existing.size == item.size:
            result.unchanged += 1
        else:
            items.append(item)
            plan.add(item.path, item.size, existing)
            result.copied.append(item.path)
            result.size += item.size
    if dry_run:
        return result
    if items:
        plan.check(transport, options.copies, options.choice)
        if not listing.lookup(transport, paths.parent(top)):
            transport.call(MakeDirectories([paths.parent(top)], parents=True, exist_ok=True))
        meter = Meter(options.progress, result.size)
        put_items(transport, items, (), options, plan, meter)
        result.size = meter.done.size
    with ThreadPoolExecutor(TIME_SETTERS, "yamafs-times") as setters:
        for _ in setters.map(transport.call, times):
            pass
    return result


def _remote_top(transport: Transport, local: str, target: str) -> str:
    """Where a local source goes: a folder becomes the target, and a file may go into it."""
    top = paths.normalize(target)
    try:
        mode = os.stat(local).st_mode
    except FileNotFoundError:
        hint = f"to copy out of yamafs, write {paths.SCHEME}{local}"
        raise NotFound(f"{local}: no such local file or directory; {hint}") from None
    except OSError as error:
        raise from_os(error, f"cannot read {local}") from None
    if stat.S_ISDIR(mode):
        return top
    if not stat.S_ISREG(mode):
        raise Invalid(f"{local} is a pipe, a socket or a device; `cpfrom` can read those")
    if target.endswith("/") or ((existing := listing.lookup(transport, top)) and existing.is_directory):
        return paths.normalize(paths.join(top, os.path.basename(local)))
    return top


def _sync_out(transport: Transport, source: str, top: str, options: PutOptions, dry_run: bool) -> Synced:
    source = paths.normalize(source)
    top_entry = listing.stat(transport, source)
    if not top_entry.is_directory and (top.endswith("/") or os.path.isdir(top)):
        top = os.path.join(top, top_entry.name)
    result, files, times = Synced(), list[tuple[str, str]](), list[tuple[str, int]]()
    folders = [] if top_entry.is_directory else [os.path.dirname(top) or "."]
    like_drafts = set()
    for path, local, entry in remote_items(transport, source, top, top_entry):
        if entry.is_directory:
            if not os.path.lexists(local.rstrip("/") or "/"):
                result.directories.append(local)
            elif not os.path.isdir(local):
                raise NotADirectory(f"{local} is a file, and {path} is a directory")
            else:
                folders.append(local)
            if path != "/":
                times.append((local, entry.mtime_ns))
            continue
        if DRAFT_NAME.fullmatch(entry.name):
            like_drafts.add(local)
        existing = check_target(local, overwrite=True)
        if existing and not stat.S_ISREG(existing.st_mode):
            raise Invalid(f"{local} is a pipe, a socket or a device, and {path} is a file")
        if existing and (existing.st_size, existing.st_mtime_ns) == (entry.size, entry.mtime_ns):
            result.unchanged += 1
        else:
            files.append((path, local))
            result.copied.append(local)
            result.size += entry.size
    if dry_run:
        return result
    for local in folders:
        remove_dead_drafts(local, keep=like_drafts)
    _make_parents(top)
    for local in result.directories:
        make_directory(local)
    meter = Meter(options.progress, result.size)
    get_files(transport, iter(files), meter, overwrite=True, keep_mtime=True)
    result.size = meter.done.size
    for local, mtime_ns in times:  # Last, since adding a file changes its directory's time.
        _set_directory_time(local, mtime_ns)
    return result


def _make_parents(local: str) -> None:
    parent = os.path.dirname(local.rstrip("/")) or "."
    try:
        os.makedirs(parent, exist_ok=True)
    except OSError as error:
        raise from_os(error, f"cannot create {parent}") from None


def _set_directory_time(local: str, mtime_ns: int) -> None:
    try:
        if os.stat(local).st_mtime_ns != mtime_ns:
            os.utime(local, ns=(time.time_ns(), mtime_ns))
    except PermissionError:
        pass  # A shared directory: anyone may add to it, and only its owner may date it.
    except OSError as error:
        raise from_os(error, f"cannot set the time of {local}") from None
