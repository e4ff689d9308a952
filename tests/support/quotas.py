"""The invariants of quotas, worked out from the files alone."""

from metadata.facts import DIRECTORY_FACTS, DirectoryQuota, UserQuota
from metadata.tree import File, walk


def _use(files):
    return len(files), sum(file.size for file in files)


def _files(top):
    return [item for item in walk(top) if isinstance(item, File)]


def assert_rules_are_sound(state):
    for folder in DIRECTORY_FACTS:
        assert all(map(state.directory_of, state.facts[folder])), f"one of the {folder} has no directory"
    for directory, shares in state.holdings.counted.items():
        files = _files(directory)
        for owner in shares.keys() | {file.owner for file in files}:
            owned = _use([file for file in files if file.owner == owner])
            assert shares.get(owner) == owned, f"what {owner} has in {directory.name} is miscounted"


def quota_uses(state):
    """For each limit, as (its quota, which limit, its value), how much is used."""
    files, uses = _files(state.root) if state.facts_of(UserQuota) else [], {}
    for quota in (*state.facts_of(DirectoryQuota).values(), *state.facts_of(UserQuota).values()):
        if isinstance(quota, UserQuota):
            count, size = _use([file for file in files if file.owner == quota.key])
        else:
            count, size = _use(_files(state.directory_of(quota.key)))
        name = f"{quota.folder}/{quota.key}"
        uses[name, "files", quota.files], uses[name, "size", quota.size] = count, size
    return uses


def assert_no_quota_was_passed(before, after):
    for (name, what, limit), used in after.items():
        had = before.get((name, what, limit), used)
        assert limit < 0 or used <= max(limit, had), (
            f"{name} went from {had} to {used}, past its {what} limit"
        )
