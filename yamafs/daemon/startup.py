"""What a daemon needs before it loads anything: its home to itself, and the right state in it."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from metadata import archive
from protocol.disk import Disk
from protocol.errors import InUse, Invalid
from protocol.home import Home

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StartUp:
    """What to do with the earlier state, other than load it. `patient` waits for etcd without end."""

    clean: bool = False
    restore: str | None = None
    salvage: bool = False
    patient: bool = False


@contextmanager
def owning(home: Home, advice: str) -> Iterator[None]:
    if os.path.exists(f"{home.metadata}/__init__.py"):
        raise Invalid(f"{home.metadata} is source code, not a state folder; choose another --home")
    Disk().make_folders(home.path)
    with closing(Disk().open(home.lock, create=True)) as lock:
        if not lock.lock():
            raise InUse(f"another daemon is running in {home.path}; {advice}")
        yield


def replace_state(home: Home, start_up: StartUp, notify: Callable[[str], None]) -> None:
    """Carry out `--clean` or `--restore`, if either was given."""
    if start_up.restore:
        previous = archive.restore(home, start_up.restore)
        log.warning("restored the metadata from %s", start_up.restore)
    else:
        previous = archive.set_aside(home) if start_up.clean else None
    if previous:
        log.warning("the earlier state was set aside in %s", previous)
        notify(f"the earlier state is set aside; until a `format`, `--restore {previous}` brings it back")


def prepare_local(home: Home, start_up: StartUp, notify: Callable[[str], None]) -> None:
    replace_state(home, start_up, notify)
    if archive.origin(home):
        raise Invalid(
            f"the system in {home.path} lives in etcd; set ETCD, and if you mean to leave etcd, run "
            f"`yamafs migrate local`. If etcd is lost for good, start with --restore {home.metadata}"
        )
