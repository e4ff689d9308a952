"""Walk the local files and trees that are to be copied in."""

import os
import stat
from collections.abc import Iterator
from typing import NamedTuple

from protocol import paths
from protocol.errors import Invalid, IsADirectory, from_os
from protocol.frames import Buffer
from yamafs.client.upload import Notify


class Item(NamedTuple):
    local: str
    path: str
    size: int | None  # None for a directory.
    mtime_ns: int
    content: Buffer | None = None  # If there is one, `local` is only what errors call it.


def local_items(local: str, path: str, notify: Notify, *, recursive: bool) -> Iterator[Item]:
    try:
        status = os.stat(local)
    except OSError as error:
        raise from_os(error, f"cannot read {local}") from None
    except ValueError:
        raise Invalid(f"cannot read {local}: that is no path") from None
    if not stat.S_ISDIR(status.st_mode):
        yield Item(local, path, status.st_size, status.st_mtime_ns)  # Even a pipe: it was asked for by name.
    elif recursive:
        yield from _tree(local, path, [status], notify)
    else:
        raise IsADirectory(f"{local} is a directory; use -r to copy it")


def _tree(local: str, path: str, ancestors: list[os.stat_result], notify: Notify) -> Iterator[Item]:
    """Links are followed, since yamafs has none. What holds no data of its own is skipped, with a notice."""
    paths.check_length(paths.basename(path), directory=True)
    yield Item(local, path, None, ancestors[-1].st_mtime_ns)
    try:
        names = sorted(os.listdir(local))
    except OSError as error:
        raise from_os(error, f"cannot read {local}") from None
    for name in names:
        child, child_path = f"{local.rstrip('/')}/{name}", paths.join(path, name)
        paths.split(child_path)
        try:
            status = os.stat(child)
        except OSError as error:
            if isinstance(error, PermissionError) or not os.path.islink(child):
                raise from_os(error, f"cannot read {child}") from None
            notify(f"skipped {child}: the link leads nowhere")
            continue
        if stat.S_ISREG(status.st_mode):
            yield Item(child, child_path, status.st_size, status.st_mtime_ns)
        elif not stat.S_ISDIR(status.st_mode):
            notify(f"skipped {child}: it is a pipe, a socket or a device")
        elif any(os.path.samestat(status, ancestor) for ancestor in ancestors):
            notify(f"skipped {child}: the link leads back to a folder that holds it")
        else:
            yield from _tree(child, child_path, [*ancestors, status], notify)
