"""`yamafs mount`: check what can be checked, mount, and serve until the unmount or a signal."""

import errno
import logging
import os
import shutil
import signal
import subprocess
import threading
from contextlib import suppress
from ctypes.util import find_library

from protocol import paths
from protocol.errors import Error, InUse, NotADirectory, NotEmpty, from_os
from protocol.extras import needs_extra
from protocol.logs import start_logging
from protocol.program import DONE, keep_freed_blocks
from protocol.settings import Settings
from yamafs.adapters.mount.volume import Volume
from yamafs.client.api import Client

log = logging.getLogger("yamafs")

DEVICE = "/dev/fuse"
IDLE_THREADS_MAX = 16


def run(settings: Settings, folder: str, *, root: str, read_only: bool, allow_other: bool) -> int:
    _check_machine()
    with needs_extra("mount", "mounting"):
        from yamafs.adapters.mount.operations import Operations, Session

    root, mounted = paths.normalize(root), threading.Event()
    with Client(settings) as fs:
        if not fs.stat(root).is_directory:
            raise NotADirectory(f"{root} is a file, and only a directory can be mounted")
        read_only = read_only or fs.whoami().role == "reader"
        folder = _prepare(folder)
        start_logging(os.path.join(settings.home.path, "logs", "mount.log"), screen=True)
        keep_freed_blocks()

        def on_mounted() -> None:
            mounted.set()
            log.info("%s is mounted%s on %s; Ctrl-C unmounts it", root, " read-only" * read_only, folder)

        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, signal.SIG_DFL)  # libfuse takes over only those that nobody handles.
        volume = Volume(fs)
        try:
            Session(
                Operations(volume, root, on_mounted),
                folder,
                raw_fi=True,
                foreground=True,
                fsname="yamafs",
                subtype="yamafs",
                max_idle_threads=IDLE_THREADS_MAX,
                noatime=True,
                ro=read_only,
                allow_other=allow_other,
                default_permissions=allow_other,
            )
        except RuntimeError:  # Also how a signal ends it.
            if not mounted.is_set():
                raise Error(f"cannot mount on {folder}; the line above has the reason") from None
        finally:
            for file in volume.drafts():
                log.warning(
                    "%s is still open, so what was written since its last commit is dropped", file.path
                )
                file.discard()
        log.info("%s is unmounted", folder)
    return DONE


def _check_machine() -> None:
    os.environ["FUSE_LIBRARY_NAME"] = "fuse3"  # mfusepy would prefer libfuse 2.
    if not shutil.which("fusermount3") or not (os.environ.get("FUSE_LIBRARY_PATH") or find_library("fuse3")):
        raise Error("mounting needs FUSE 3; install the system's package `fuse3`")
    if not os.path.exists(DEVICE):
        raise Error(f"{DEVICE} is missing; run `modprobe fuse`, or start the container with that device")


def _prepare(folder: str) -> str:
    """An empty folder cannot hide the settings, or the code, that the mount itself has to read."""
    _clear_dead_mount(folder)
    try:
        with suppress(FileExistsError):
            os.mkdir(folder)
        names = os.listdir(folder)
    except OSError as error:
        raise from_os(error, f"cannot mount on {folder}") from None
    if os.path.ismount(folder):
        raise InUse(f"something is already mounted on {folder}")
    if names:
        raise NotEmpty(f"{folder} is not empty; mount on an empty folder")
    return os.path.realpath(folder)


def _clear_dead_mount(folder: str) -> None:
    """A mount whose process was killed stays, and answers everything with ENOTCONN."""
    try:
        os.statvfs(folder)
    except OSError as error:
        if error.errno == errno.ENOTCONN:
            subprocess.run(["fusermount3", "-uz", "--", os.path.abspath(folder)], check=False)
