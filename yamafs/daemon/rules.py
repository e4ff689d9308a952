"""Keep quotas and policies at their paths when one tree takes the place of another."""

import dataclasses

from metadata.changes import DropFact, SetFact
from metadata.facts import DIRECTORY_FACTS, DirectoryQuota, Fact
from metadata.tree import Directory, lineage
from yamafs.daemon.lookup import descend
from yamafs.daemon.system import System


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
