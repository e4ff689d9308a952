"""Looking at names, making directories, moving things and setting their times."""

from metadata.changes import AddDirectory, MoveItem, SetItemTime
from metadata.tree import Directory, File, Item, lineage, totals, walk
from protocol import paths
from protocol.errors import Corrupt, Exists, Invalid, IsADirectory, NoSpace, NotADirectory, NotFound
from protocol.limits import PAGE_ROWS, PATH_BYTES_MAX, PATH_DEPTH_MAX
from protocol.messages.names import (
    Entries,
    ListDirectory,
    MakeDirectories,
    MeasureUsage,
    Move,
    SetMtime,
    Stat,
    Usage,
)
from protocol.messages.session import Done
from yamafs.daemon.census import count_shared
from yamafs.daemon.lookup import descend, describe, find, find_directory, find_place, path_of
from yamafs.daemon.routes.registry import ALWAYS, Effect, check_page, its_path, route
from yamafs.daemon.rules import check_arrival, check_may_leave
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System
from yamafs.daemon.tasks import Steps, slices

NEW_DIRECTORIES_MAX = 4 * PAGE_ROWS


@route(Stat, Role.READER, Effect.LOOKS, its_path, ALWAYS, browses=True)
def stat(system: System, session: Session, request: Stat) -> Entries:
    finder = find if session.user.may_touch(request.path) else find_directory
    return Entries([describe(system.state, finder(system.state, request.path))])


@route(ListDirectory, Role.READER, Effect.LOOKS, its_path, ALWAYS, browses=True)
def list_directory(system: System, session: Session, request: ListDirectory) -> Entries:
    directory, user = find_directory(system.state, request.path), session.user
    if user.may_touch(request.path):
        items = directory.page(request.after, PAGE_ROWS + 1)
    else:
        depth = len(paths.split(request.path))
        ways = {paths.split(tree)[depth] for tree in user.trees if paths.within(tree, request.path)}
        items = [
            item
            for name in sorted(ways & directory.children.keys())
            if name > request.after
            if isinstance(item := directory.children[name], Directory)
            or user.may_touch(paths.join(request.path, name))
        ]
    return Entries([describe(system.state, item) for item in items[:PAGE_ROWS]], len(items) > PAGE_ROWS)


@route(MeasureUsage, Role.READER, Effect.LOOKS, its_path, ALWAYS)
def measure_usage(system: System, session: Session, request: MeasureUsage) -> Steps[Usage]:
    usage = usage_of(item := find(system.state, request.path))
    if request.distinct:
        repeated, usage.shared = yield from count_shared(system.state, item)
        usage.slots = max(usage.slots - repeated, 0)
    return usage


def usage_of(item: Item) -> Usage:
    files, directories, size, slots = totals(item)
    return Usage(size, files, directories, slots)


@route(MakeDirectories, Role.WRITER, Effect.ADDS, lambda request: request.paths)
def make_directories(system: System, session: Session, request: MakeDirectories) -> Steps[Done]:
    check_page(request.paths, PAGE_ROWS, "paths")
    state, limit = system.state, system.settings.max_directories
    while state.directory_count + len(missing := missing_directories(system, request)) > limit and missing:
        in_vain = state.directory_count - state.trash.directories + len(missing) > limit
        why = "its directory records are needed"
        if in_vain or not (yield from system.trash.give_up_oldest(lambda item: totals(item)[1], why)):
            raise directory_limit(system)
    create_directories(system, missing)
    return Done()


def directory_limit(system: System) -> NoSpace:
    limit = system.settings.max_directories
    return NoSpace(f"the limit of {limit:,} directories is reached; remove some, or raise MAX_DIRECTORIES")


def missing_directories(system: System, request: MakeDirectories) -> list[str]:
    """What the request would create, parents first."""
    missing: dict[str, None] = {}
    for path in dict.fromkeys(request.paths) if request.exist_ok else request.paths:
        names = paths.split(path)
        item, depth = descend(system.state.root, names)
        if isinstance(item, File):
            kind = Exists if depth == len(names) else NotADirectory
            raise kind(f"{path_of(system.state, item)} already exists, and is a file")
        if (depth == len(names) or path in missing) and not request.exist_ok:
            raise Exists(f"{path} already exists")
        steps: list[str] = []
        step = path  # From the end, so that parents which paths share are gone over once.
        while len(steps) < len(names) - depth and step not in missing:
            steps.append(step)
            step = paths.parent(step)
        for step in reversed(steps):
            paths.check_length(paths.basename(step), directory=True)
            if step != path and not request.parents:
                raise NotFound(f"{step}: no such directory; `mkdir -p` creates the parents too")
            missing[step] = None
        check_page(range(len(missing)), NEW_DIRECTORIES_MAX, "new directories")
    return list(missing)


def create_directories(system: System, missing: list[str]) -> None:
    for path in missing:
        parent, name = find_place(system.state, path)
        index = system.state.next_directory_index()
        system.ledger.commit(AddDirectory(index, parent.index, name, system.ledger.wall_ns))


@route(SetMtime, Role.WRITER, Effect.ADDS, its_path)
def set_mtime(system: System, session: Session, request: SetMtime) -> Done:
    item = find(system.state, request.path)
    if isinstance(item, Directory):
        system.ledger.commit(SetItemTime(item.index, "", request.mtime_ns))
    elif damage := system.state.damaged_files.get(item):
        raise Corrupt(f"{request.path}: {damage}")
    else:
        assert item.parent
        system.ledger.commit(SetItemTime(item.parent.index, item.name, request.mtime_ns))
    return Done()


@route(Move, Role.WRITER, Effect.ADDS, lambda request: [request.path, request.new_path])
def move(system: System, session: Session, request: Move) -> Steps[Done]:
    state = system.state
    yield from check_fit(system, find(state, request.path), request.path, request.new_path)
    yield from check_arrival(system, find(state, request.path), request.path, request.new_path)
    item = find(state, request.path)
    if item.parent is None:
        raise Invalid("/ cannot be moved")
    check_may_leave(system, session.user, item, request.path)
    parent, name = find_place(state, request.new_path)
    if item in lineage(parent):
        raise Invalid(f"{request.path} cannot be moved into itself")
    if item in state.damaged_files:
        raise Corrupt(f"{request.path} cannot be moved: {state.damaged_files[item]}")
    paths.check_length(name, directory=isinstance(item, Directory))
    if (existing := parent.children.get(name)) is item:
        return Done()
    if existing is not None:
        if not request.overwrite:
            raise Exists(f"{request.new_path} already exists")
        if isinstance(existing, Directory):
            raise IsADirectory(f"{request.new_path} is a directory, and cannot be replaced")
        if isinstance(item, Directory):
            raise NotADirectory(f"{request.new_path} is a file, and a directory cannot replace it")
    system.quotas.check([(parent, item)], [item, existing] if existing else [item])
    if session.user.role != Role.ADMIN:
        system.quotas.check_snapshots_moved(item, parent)
    if existing:
        system.trash.discard(existing)
    system.ledger.commit(MoveItem(item.parent.index, item.name, parent.index, name))
    return Done()


def check_fit(system: System, top: Item, path: str, new_path: str) -> Steps[None]:
    """Refuse a move that would push something past the limits of a path, where nobody could name it."""
    depth, size = len(paths.split(new_path)), len(new_path.encode())
    if isinstance(top, File) or (depth <= path.count("/") and size <= len(path.encode())):
        return
    if depth + top.directories < PATH_DEPTH_MAX and size + 256 * (top.directories + 1) <= PATH_BYTES_MAX:
        return
    reach = {top: (depth, size)}
    for piece in slices(walk(top)):
        for item in piece:
            if item.parent in reach and item is not top:
                depth, size = reach[item.parent]
                depth, size = depth + 1, size + 1 + len(item.name.encode())
                if depth > PATH_DEPTH_MAX or size > PATH_BYTES_MAX:
                    limits = f"{PATH_BYTES_MAX} bytes or {PATH_DEPTH_MAX} levels"
                    raise Invalid(f"under {new_path}, the path of '{item.name}' would pass {limits}")
                if isinstance(item, Directory):
                    reach[item] = (depth, size)
        yield None
