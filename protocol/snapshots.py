"""Where snapshots are found: at `DIR/.snapshot/NAME`, a name that nothing else may have."""

from protocol import paths
from protocol.errors import Invalid, ReadOnly

FOLDER = ".snapshot"
_PART = f"/{FOLDER}"


def snapshot_path(directory: str, name: str) -> str:
    if "/" in name or name in ("", ".", "..", FOLDER):
        raise Invalid(f"'{name[:80]}' is no name for a snapshot; give one that a directory could have")
    paths.split(path := paths.join(directory, f"{FOLDER}/{name}"))
    paths.check_length(name, directory=True)
    return path


def check_writable(path: str) -> None:
    if _PART in path and FOLDER in paths.split(path):
        raise ReadOnly(
            f"{path}: read-only: the name {FOLDER} is kept for snapshots, which only `snapshot create` "
            "and `snapshot rm` add and remove"
        )
