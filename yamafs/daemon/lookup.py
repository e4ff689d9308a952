"""From paths to files and directories, and back."""

from metadata.facts import Trashed
from metadata.state import State
from metadata.tree import Directory, File, Item, lineage
from protocol import paths
from protocol.errors import IsADirectory, NotADirectory, NotFound
from protocol.messages.names import CSV_CUTS, DELIMITERS, DIRECTORY, RECORDS, Entry
from protocol.snapshots import FOLDER

_CUTS = {cut: (RECORDS, DELIMITERS[cut]) if cut in DELIMITERS else (cut, "") for cut in CSV_CUTS}


def descend(top: Item, names: list[str]) -> tuple[Item, int]:
    """The last item that exists along these names, and how many names led there."""
    item = top
    for depth, name in enumerate(names):
        if not isinstance(item, Directory) or name not in item.children:
            return item, depth
        item = item.children[name]
    return item, len(names)


def find(state: State, path: str) -> Item:
    names = paths.split(path)
    item, depth = descend(state.root, names)
    if depth == len(names):
        return item
    if names[depth] == FOLDER and isinstance(item, Directory) and (holder := state.snapshots_of(item)):
        item, depth = descend(holder, names := names[depth + 1 :])
        if depth == len(names):
            return item
    if isinstance(item, File):
        raise NotADirectory(f"{path_of(state, item)} is a file, not a directory")
    raise NotFound(f"{path}: no such file or directory")


def find_file(state: State, path: str) -> File:
    item = find(state, path)
    if isinstance(item, Directory):
        raise IsADirectory(f"{path} is a directory, not a file")
    return item


def find_directory(state: State, path: str) -> Directory:
    try:
        item = find(state, path)
    except NotFound:
        raise NotFound(f"{path}: no such directory") from None
    if isinstance(item, File):
        raise NotADirectory(f"{path} is a file, not a directory")
    return item


def nearest_directory(state: State, path: str) -> Directory:
    """The last directory that exists along a path."""
    item = descend(state.root, paths.split(path))[0]
    return item if isinstance(item, Directory) else item.parent or state.root


def find_place(state: State, path: str) -> tuple[Directory, str]:
    """The directory that holds, or would hold, this path, and the name in it."""
    if not paths.split(path):
        raise IsADirectory("/ is the root directory")
    return find_directory(state, paths.parent(path)), paths.basename(path)


def path_of(state: State, item: Item) -> str:
    top, *below = lineage(item)
    names = [step.name for step in below]
    if top is state.trash and names:
        return "/".join([f"trash:{state.facts_of(Trashed)[names[0]].path}", *names[1:]])
    if top is state.shelf and names and (directory := state.directory_of(names[0])):
        return paths.join(path_of(state, directory), "/".join([FOLDER, *names[1:]]))
    return "/" + "/".join(names)


def snapshotted(state: State, top: Item) -> list[Directory]:
    """The directories in a tree that have snapshots."""
    found = map(state.directory_of, state.shelf.order if isinstance(top, Directory) else ())
    return [directory for directory in found if directory and top in lineage(directory)]


def describe(state: State, item: Item) -> Entry:
    if isinstance(item, Directory):
        name = "" if item is state.root else FOLDER if item.parent is state.shelf else item.name
        return Entry(name, DIRECTORY, 0, item.mtime_ns, 0, 0, True, 0, "")
    available = not item.lost_blocks and item not in state.damaged_files
    shape = (item.size, item.mtime_ns, item.block_count, item.copies)
    coding = (item.coding, item.size - item.stored_size) if item.coding else (0, 0)
    return Entry(item.name, item.type, *shape, available, item.version, item.owner, *_CUTS[item.csv], *coding)
