"""What quotas and policies ask of whole trees that are moved, copied, removed or replaced."""

import dataclasses
from collections.abc import Iterator
from typing import Self

from metadata.changes import DropFact, SetFact
from metadata.facts import DIRECTORY_FACTS, DirectoryQuota, Fact
from metadata.state import State
from metadata.tree import Directory, File, Item, lineage, walk
from protocol import paths
from protocol.coding import ENCRYPT
from protocol.errors import Denied, Stale
from yamafs.daemon.lookup import descend, nearest_directory, path_of
from yamafs.daemon.policies import check_secrecy, encrypting
from yamafs.daemon.sessions import Role, User
from yamafs.daemon.system import System
from yamafs.daemon.tasks import SLICE_ITEMS, Steps


def check_may_leave(system: System, user: User, item: Item, path: str) -> None:
    """Users who are confined to a directory could otherwise make it anew, without its quota and policy."""
    if path not in user.trees or user.role == Role.ADMIN or isinstance(item, File):
        return
    if any(str(item.index) in system.state.facts[folder] for folder in DIRECTORY_FACTS):
        raise Denied(f"{path} has a quota or a policy, so only an admin can move or remove it")


class Arrival:
    """Moves and copies keep a file's bytes, so they must bring no clear ones under an encrypting policy.

    Within its `with` block, whatever comes into the tree is looked at by the next `check`.
    """

    def __init__(self, state: State, top: Item, path: str, new_path: str) -> None:
        self._state, self._top, self._path = state, top, path
        self._target = nearest_directory(state, paths.parent(new_path))
        self._binds = encrypting(state, self._target) is not None
        self._unchecked = {top: None} if self._binds else {}

    def __enter__(self) -> Self:
        self._state.observers.append(self._note)
        return self

    def __exit__(self, *_: object) -> None:
        self._state.observers.remove(self._note)

    def _note(self, directory: Directory, name: str) -> None:
        if self._binds and self._top in lineage(directory) and (item := directory.children.get(name)):
            self._unchecked[item] = None

    def _items(self) -> Iterator[Item]:
        while self._unchecked:
            yield from walk(self._unchecked.popitem()[0])

    def check(self) -> Steps[None]:
        state, top, path = self._state, self._top, self._path
        place = path_of(state, top)
        for number, item in enumerate(self._items(), 1):
            if isinstance(item, File) and not item.coding & ENCRYPT and top in lineage(item):
                what = "is" if item is top else "has files"
                check_secrecy(state, self._target, 0, f"{path} {what} in the clear; copy it out and in again")
            if number % SLICE_ITEMS == 0:
                yield None
                if path_of(state, top) != place:
                    raise Stale(f"{path} was moved, removed or replaced meanwhile")


def check_arrival(system: System, top: Item, path: str, new_path: str) -> Steps[None]:
    """For a move. What is under the same policy already may move about, though it be older and clear."""
    state = system.state
    if holder := encrypting(state, nearest_directory(state, paths.parent(new_path))):
        source = nearest_directory(state, paths.parent(path))
        if not (encrypting(state, source) and holder in lineage(source)):
            with Arrival(state, top, path, new_path) as arrival:
                yield from arrival.check()


def hand_over(system: System, old: Directory, new: Directory) -> None:
    """Call just before `new` replaces `old`, in the same turn. If a quota forbids it, nothing is changed."""
    state = system.state
    heirs: list[tuple[Fact, Directory, Directory]] = []
    for fact in (fact for folder in DIRECTORY_FACTS for fact in state.facts[folder].values()):
        if (directory := state.directory_of(fact.key)) and old in (line := lineage(directory)):
            names = [step.name for step in line[line.index(old) + 1 :]]
            heir, depth = descend(new, names)
            if depth == len(names) and isinstance(heir, Directory):
                heirs.append((fact, directory, heir))
    if old.parent:
        system.quotas.check([(old.parent, new)], [old])
    else:  # The root stays, with its own facts, and only its contents are replaced.
        system.quotas.check([(old, item) for item in new.children.values()], list(old.children.values()))
        heirs = [heir for heir in heirs if heir[1] is not old]
    for fact, directory, heir in heirs:
        if isinstance(fact, DirectoryQuota):
            system.quotas.admit({directory: (heir.files - directory.files, heir.size - directory.size)})
    for fact, _, heir in heirs:
        system.ledger.commit(SetFact.of(dataclasses.replace(fact, key=str(heir.index))))
        system.ledger.commit(DropFact(fact.folder, fact.key))
