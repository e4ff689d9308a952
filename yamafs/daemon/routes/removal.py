"""Removing things, and getting them back from the trash."""

from metadata.changes import DropFact, MoveItem
from metadata.facts import Trashed
from metadata.tree import Directory, File, Item, lineage, totals
from protocol import paths
from protocol.errors import Corrupt, Exists, Invalid, IsADirectory, NotADirectory, NotEmpty, NotFound, Stale
from protocol.limits import PAGE_BYTES, PATH_BYTES_MAX
from protocol.messages.names import (
    Count,
    EmptyTrash,
    ListTrash,
    MakeDirectories,
    Remove,
    Removed,
    RestoreTrash,
    TrashEntry,
    TrashPage,
)
from protocol.messages.session import Done
from yamafs.daemon.lookup import descend, describe, find, find_place, nearest_directory, path_of, snapshotted
from yamafs.daemon.routes.names import check_fit, create_directories, directory_limit, missing_directories
from yamafs.daemon.routes.registry import WHEN_FORMATTED, Effect, its_path, no_path, route
from yamafs.daemon.rules import check_arrival, check_may_leave
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System
from yamafs.daemon.tasks import SLICE_ITEMS, Steps, slices

TRASH_PAGE_ROWS = PAGE_BYTES // PATH_BYTES_MAX


@route(Remove, Role.WRITER, Effect.FREES, its_path, WHEN_FORMATTED)
def remove(system: System, session: Session, request: Remove) -> Steps[Removed]:
    item, path = find(system.state, request.path), request.path
    if item.parent is None:
        raise Invalid("/ cannot be removed; `format` empties the system")
    check_may_leave(system, session.user, item, path)
    if not request.recursive:
        if isinstance(item, File) and request.directory:
            raise NotADirectory(f"{path} is a file, not a directory")
        if isinstance(item, Directory) and not request.directory:
            raise IsADirectory(f"{path} is a directory; use `rm -d` if it is empty, or `rm -r`")
        if isinstance(item, Directory) and item.children:
            raise NotEmpty(f"{path} is not empty; `rm -r` removes it with its contents")
    if found := snapshotted(system.state, item):
        raise NotEmpty(
            f"{path_of(system.state, found[0])} has snapshots; remove them first with `snapshot rm`"
        )
    worthless = item in system.state.damaged_files or (isinstance(item, Directory) and not request.recursive)
    return (yield from throw_away(system, session, item, purge=request.purge or worthless))


def throw_away(system: System, session: Session, item: Item, *, purge: bool) -> Steps[Removed]:
    trash, parent = system.trash, item.parent
    answer = Removed(max(trash.kept_ns // 10**9, 1) if trash.kept_ns and not purge else 0)
    takes_long = False
    if answer.kept_s:
        trash.keep(item)
    else:
        takes_long = bool(trash.discard(item))
    if parent and parent.parent is system.state.shelf and not parent.children:
        trash.discard(parent)
    if takes_long:
        system.receipts.keep(session, answer)
        yield from trash.emptied()
    return answer


@route(ListTrash, Role.READER, Effect.LOOKS, no_path, WHEN_FORMATTED)
def list_trash(system: System, session: Session, request: ListTrash) -> TrashPage:
    page = next(slices(system.trash.contents(f"{request.after:020d}"), TRASH_PAGE_ROWS), [])
    rows = [
        TrashEntry(
            int(entry.key),
            entry.path,
            describe(system.state, item).type,
            item.size,
            entry.removed_ns,
            min(entry.removed_ns + system.trash.kept_ns, 2**63 - 1),
        )
        for entry, item in page
        if session.user.may_touch(entry.path) and entry.key.isdigit()
    ]
    return TrashPage(rows, int(page[-1][0].key) if len(page) == TRASH_PAGE_ROWS else 0)


@route(
    RestoreTrash,
    Role.WRITER,
    Effect.ADDS,
    lambda request: [request.path, request.new_path or request.path],
    sources=1,
)
def restore_trash(system: System, session: Session, request: RestoreTrash) -> Steps[Done]:
    state, new_path = system.state, request.new_path or request.path
    item = yield from _last_removed(system, request)
    yield from check_fit(system, item, request.path, new_path)
    yield from check_arrival(system, item, request.path, new_path)
    line = lineage(item)
    if line[0] is not state.trash or system.trash.entries[line[1].name].doomed:
        raise Stale(f"{request.path} has just left the trash")
    if item in state.damaged_files:
        raise Corrupt(f"{request.path} cannot be restored: {state.damaged_files[item]}")
    names = paths.split(new_path)
    if descend(state.root, names)[1] == len(names):
        raise Exists(f"{new_path} already exists; name another place: `trash restore PATH NEW_PATH`")
    paths.check_length(names[-1], directory=isinstance(item, Directory))
    missing = missing_directories(system, MakeDirectories([paths.parent(new_path)], True, True))
    if missing and state.directory_count + len(missing) > system.settings.max_directories:
        raise directory_limit(system)
    system.quotas.check([(nearest_directory(state, new_path), item)])
    create_directories(system, missing)
    assert item.parent
    key, is_whole_entry = item.name, item.parent is state.trash
    system.ledger.commit(MoveItem(item.parent.index, key, find_place(state, new_path)[0].index, names[-1]))
    if is_whole_entry:
        system.ledger.commit(DropFact(Trashed.folder, key))
    return Done()


def _last_removed(system: System, request: RestoreTrash) -> Steps[Item]:
    """What last had this path, be it an entry itself or something inside a removed directory."""
    names, found = paths.split(request.path), None
    for number, (entry, top) in enumerate(system.trash.contents(), 1):
        if paths.within(request.path, entry.path) and (not request.id or f"{request.id:020d}" == entry.key):
            below = names[entry.path.count("/") :]
            item, depth = descend(top, below)
            found = item if depth == len(below) else found
        if number % SLICE_ITEMS == 0:
            yield None
    if found is None:
        raise NotFound(f"{request.path} is not in the trash; `trash ls` shows what is")
    return found


@route(EmptyTrash, Role.WRITER, Effect.FREES, no_path, WHEN_FORMATTED)
def empty_trash(system: System, session: Session, request: EmptyTrash) -> Steps[Count]:
    files, newest = 0, system.state.trash.order[-1:]
    for number, (entry, item) in enumerate(system.trash.contents(), 1):
        if [entry.key] > newest:
            break
        if session.user.may_touch(entry.path):
            files += totals(item)[0]
            system.trash.doom(entry, f"{session.user.name} emptied it")
        if number % TRASH_PAGE_ROWS == 0:
            yield from system.trash.emptied()
            yield None
    if files:
        system.receipts.keep(session, Count(files))
    yield from system.trash.emptied()
    return Count(files)
