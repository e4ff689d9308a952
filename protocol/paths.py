"""What a remote path, a file name and a node name may be."""

import re
from collections.abc import Iterator

from protocol.errors import Invalid
from protocol.limits import DIRECTORY_NAME_BYTES_MAX, FILE_NAME_BYTES_MAX, PATH_BYTES_MAX, PATH_DEPTH_MAX

SCHEME = "yamafs:"
_LABEL = re.compile(r"\w[\w.@-]{0,63}", re.ASCII)


def normalize(path: str, cwd: str = "/") -> str:
    """The absolute form of a path as a person types it."""
    if path.startswith(f"{SCHEME}//") and (address := path.split("/")[2]):
        raise Invalid(
            f"{path} names the daemon {address}, which only the settings can do here; "
            f"a path alone is written {SCHEME}/data"
        )
    if path.startswith(SCHEME):
        path = path.removeprefix(SCHEME) or "/"
    if not path:
        raise Invalid("the path is empty")
    parts: list[str] = []
    for part in (path if path.startswith("/") else f"{cwd}/{path}").split("/"):
        if part == "..":
            del parts[-1:]
        elif part not in ("", "."):
            parts.append(part)
    path = "/" + "/".join(parts)
    split(path)
    return path


def split(path: str) -> list[str]:
    """The names in an absolute, normal path, which is the only form on the wire."""
    try:
        size = len(path.encode())
    except UnicodeEncodeError:
        raise Invalid(f"{path}: the name is not valid UTF-8; rename it") from None
    if size > PATH_BYTES_MAX:
        raise Invalid(f"{path[:40]}...: the path has {size} bytes; the limit is {PATH_BYTES_MAX}")
    if path == "/":
        return []
    first, *parts = path.split("/")
    if first or not parts or "" in parts or "." in parts or ".." in parts:
        raise Invalid(f"{path}: the path must start with / and have no empty, . or .. part")
    if "\0" in path:
        raise Invalid(f"{path}: a name cannot hold NUL")
    if len(parts) > PATH_DEPTH_MAX:
        raise Invalid(f"{path[:40]}...: the path is {len(parts)} deep; the limit is {PATH_DEPTH_MAX}")
    if size > FILE_NAME_BYTES_MAX:
        for part in parts:
            check_length(part, directory=False)
    return parts


def check_length(name: str, *, directory: bool) -> None:
    limit = DIRECTORY_NAME_BYTES_MAX if directory else FILE_NAME_BYTES_MAX
    if (size := len(name.encode())) > limit:
        what = "a directory" if directory else "a file"
        raise Invalid(f"{name[:40]}...: the name has {size} bytes; the limit for {what} is {limit}")


def join(directory: str, name: str) -> str:
    return f"{directory.rstrip('/')}/{name}"


def parent(path: str) -> str:
    return path.rpartition("/")[0] or "/"


def ancestors(path: str) -> Iterator[str]:
    while path != "/":
        yield (path := parent(path))


def basename(path: str) -> str:
    return path.rpartition("/")[2]


def within(path: str, tree: str) -> bool:
    return path == tree or path.startswith(tree.rstrip("/") + "/")


def check_label(label: str, what: str) -> str:
    """Names of nodes, racks and users appear in tables and file names, so they are kept plain."""
    if not _LABEL.fullmatch(label):
        raise Invalid(f"'{label[:80]}' is no valid {what}: use up to 64 ASCII letters, digits and . _ - @")
    return label
