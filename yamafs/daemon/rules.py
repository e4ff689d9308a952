"""What quotas and policies ask of whole trees that are moved, copied, removed or replaced."""

import dataclasses

from metadata.changes import DropFact, SetFact
from metadata.facts import DIRECTORY_FACTS, DirectoryQuota, Fact
from metadata.tree import Directory, File, Item, lineage, walk
from protocol import paths
from protocol.coding import ENCRYPT
from protocol.errors import Denied
from yamafs.daemon.lookup import descend, nearest_directory
from yamafs.daemon.policies import check_secrecy, defaults
from yamafs.daemon.sessions import Role, User
from yamafs.daemon.system import System
from yamafs.daemon.tasks import Steps, slices


def check_may_leave(system: System, user: User, item: Item, path: str) -> None:
    """Users who are confined to a directory could otherwise make it anew, without its quota and policy."""
    if path not in user.trees or user.role == Role.ADMIN or isinstance(item, File):
        return
    if any(str(item.index) in system.state.facts[folder] for folder in DIRECTORY_FACTS):
        raise Denied(f"{path} has a quota or a policy, so only an admin can move or remove it")


def check_arrival(system: System, top: Item, path: str, new_path: str) -> Steps[None]:
    """Moves and copies keep a file's bytes, so they must bring no clear ones under an encrypting policy."""
    state = system.state
    target = nearest_directory(state, paths.parent(new_path))
    if not defaults(state, target).coding & ENCRYPT:
        return
    if defaults(state, nearest_directory(state, paths.parent(path))).coding & ENCRYPT:
        return
    for number, items in enumerate(slices(walk(top))):
        if number:
            yield None
        if any(isinstance(item, File) and not item.coding & ENCRYPT for item in items):
            what = "is" if isinstance(top, File) else "has files"
            check_secrecy(state, target, 0, f"{path} {what} in the clear; copy it out and in again")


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
