"""`cp` and snapshots.

Snapshots lie on the state's shelf, outside the tree, in a directory that is named for the index of
theirs. So they follow it when it is moved, and no listing, walk or total meets them.
"""

from metadata.changes import AddDirectory, MoveItem, SetItemTime
from metadata.tree import SHELF_INDEX, TRASH_INDEX, Directory, File, Item, lineage
from protocol import paths
from protocol.errors import Exists, Invalid, IsADirectory, LimitExceeded, NotADirectory, NotEmpty, NotFound
from protocol.limits import PAGE_ROWS
from protocol.messages.names import Removed, Usage
from protocol.messages.sharing import CopyItem, CreateSnapshot, RemoveSnapshot, RestoreSnapshot
from protocol.snapshots import snapshot_path
from yamafs.daemon.lookup import descend, find, find_directory, find_place, path_of, snapshotted
from yamafs.daemon.mirror import Mirror
from yamafs.daemon.routes.names import directory_limit, usage_of
from yamafs.daemon.routes.registry import WHEN_FORMATTED, Effect, its_path, route
from yamafs.daemon.routes.removal import throw_away
from yamafs.daemon.rules import Arrival, hand_over
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System
from yamafs.daemon.tasks import Steps

ROOT_NAMES_MAX = PAGE_ROWS  # The root cannot be swapped for another directory, so its names go one by one.


@route(CopyItem, Role.WRITER, Effect.ADDS, lambda request: [request.path, request.new_path], sources=1)
def copy_item(system: System, session: Session, request: CopyItem) -> Steps[Usage]:
    path, new_path, owner = request.path, request.new_path, session.user.name

    def check(item: Item) -> tuple[Directory, str, Item | None]:
        if path == new_path or (isinstance(item, Directory) and paths.within(new_path, path)):
            raise Invalid(f"{path} cannot be copied {'onto' if path == new_path else 'into'} itself")
        parent, name = find_place(system.state, new_path)
        paths.check_length(name, directory=isinstance(item, Directory))
        if existing := parent.children.get(name):
            if isinstance(existing, Directory):
                raise Exists(f"{new_path} already exists, and is a directory")
            if isinstance(item, Directory):
                raise NotADirectory(f"{new_path} is a file, and a directory cannot replace it")
            if not request.overwrite:
                raise Exists(f"{new_path} already exists; use -f to replace it")
        system.quotas.check([(parent, item)], [existing] if existing else [], owner)
        return parent, name, existing

    def publish(copy: Item) -> None:
        for _ in arrival.check():  # Only what has come into the tree meanwhile.
            pass
        parent, name, existing = check(copy)
        if existing:
            system.trash.discard(existing)
        system.ledger.commit(MoveItem(TRASH_INDEX, copy.name, parent.index, name))

    if isinstance(source := find(system.state, path), Directory) and not request.recursive:
        raise IsADirectory(f"{path} is a directory; `cp -r` copies it with its contents")
    check(source)
    with Arrival(system.state, source, path, new_path) as arrival:
        yield from arrival.check()
        return usage_of((yield from Mirror(system, path, new_path, owner).run(publish)))


@route(CreateSnapshot, Role.WRITER, Effect.ADDS, its_path)
def create_snapshot(system: System, session: Session, request: CreateSnapshot) -> Steps[Usage]:
    state, ledger, name = system.state, system.ledger, request.name
    new_path, directory = snapshot_path(request.path, name), find_directory(state, request.path)

    def check(content: Item) -> None:
        holder = state.snapshots_of(directory)
        if holder and name in holder.children:
            raise Exists(f"{request.path} already has a snapshot named '{name}'")
        if not holder and state.directory_count >= system.settings.max_directories:
            raise directory_limit(system)
        if session.user.role != Role.ADMIN:
            system.quotas.check_snapshot(directory, content)

    def publish(copy: Item) -> None:
        check(copy)
        if holder := state.snapshots_of(directory):
            index = holder.index
        else:
            index = state.next_directory_index()
            ledger.commit(AddDirectory(index, SHELF_INDEX, str(directory.index), ledger.wall_ns))
        assert isinstance(copy, Directory)
        ledger.commit(SetItemTime(copy.index, "", ledger.wall_ns))
        ledger.commit(MoveItem(TRASH_INDEX, copy.name, index, name))

    check(directory)
    return usage_of((yield from Mirror(system, request.path, new_path).run(publish)))


def _find_snapshot(system: System, path: str, name: str) -> Item:
    snapshot_path(path, name)
    holder = system.state.snapshots_of(find_directory(system.state, path))
    if not holder or name not in holder.children:
        raise NotFound(f"{path} has no snapshot named '{name}'; `snapshot ls` shows those that it has")
    return holder.children[name]


@route(RemoveSnapshot, Role.WRITER, Effect.FREES, its_path, WHEN_FORMATTED)
def remove_snapshot(system: System, session: Session, request: RemoveSnapshot) -> Steps[Removed]:
    snapshot = _find_snapshot(system, request.path, request.name)
    return throw_away(system, session, snapshot, purge=request.purge)


@route(RestoreSnapshot, Role.WRITER, Effect.ADDS, its_path)
def restore_snapshot(system: System, session: Session, request: RestoreSnapshot) -> Steps[Usage]:
    state, path = system.state, request.path
    snapshot = _find_snapshot(system, path, request.name)

    def check(new: Item) -> dict[Directory, Directory]:
        """For each directory that has snapshots, the one that takes its place."""
        old, heirs = find_directory(state, path), {}
        assert isinstance(new, Directory)
        if old is state.root and max(len(old.children), len(new.children)) > ROOT_NAMES_MAX:
            raise LimitExceeded(f"/ can be restored if it has up to {ROOT_NAMES_MAX:,} names; use `cp -r`")
        for directory in snapshotted(state, old):
            names = [step.name for step in lineage(directory)[len(lineage(old)) :]]
            heir, depth = descend(new, names)
            if depth < len(names) or isinstance(heir, File):
                raise NotEmpty(
                    f"restoring would remove {path_of(state, directory)}, which has snapshots; move it "
                    "elsewhere, or remove them with `snapshot rm`"
                )
            heirs[directory] = heir
        return heirs

    def publish(new: Item) -> None:
        assert isinstance(new, Directory)
        old, heirs = find_directory(state, path), check(new)
        hand_over(system, old, new)
        leaving: list[Item]
        if old.parent:
            leaving, arriving = [old], [MoveItem(TRASH_INDEX, new.name, old.parent.index, old.name)]
        else:
            del heirs[old]
            leaving = list(old.children.values())
            arriving = [MoveItem(new.index, name, old.index, name) for name in new.order]
        for item in leaving:
            system.trash.keep(item)
        for move in arriving:
            system.ledger.commit(move)
        for directory, heir in heirs.items():
            system.ledger.commit(MoveItem(SHELF_INDEX, str(directory.index), SHELF_INDEX, str(heir.index)))

    check(snapshot)
    yield from Mirror(system, snapshot_path(path, request.name), path).run(publish)
    return usage_of(snapshot)
