"""Expected failures. Each has a stable wire code and is also the matching built-in error."""

import errno
import os
from typing import Any, ClassVar

_BY_CODE: dict[int, type["Error"]] = {}


class Error(OSError):
    """Any failure that yamafs reports. `node` names the DataNode at fault, when one is."""

    code: ClassVar[int] = 1
    _errno: ClassVar[int] = errno.EIO

    def __init_subclass__(cls, *, code: int, number: int) -> None:
        assert code not in _BY_CODE
        cls.code, cls._errno = code, number
        _BY_CODE[code] = cls

    def __init__(self, text: str, node: str = "") -> None:
        OSError.__init__(self, self._errno, text)
        self.node = node

    def __str__(self) -> str:
        return str(self.strerror)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.node)


class ProtocolError(Error, code=2, number=errno.EPROTO):
    """A peer sent bytes that are no yamafs message, or a message out of turn."""


class BadVersion(Error, code=3, number=errno.EPROTONOSUPPORT):
    """A peer or a stored file is newer than this program."""


class Invalid(Error, ValueError, code=4, number=errno.EINVAL):
    """An argument, name or setting that cannot be used."""


class NotFound(Error, FileNotFoundError, code=5, number=errno.ENOENT):
    """No such file, directory, node or token."""


class Exists(Error, FileExistsError, code=6, number=errno.EEXIST):
    """The name is taken."""


class NotADirectory(Error, NotADirectoryError, code=7, number=errno.ENOTDIR):
    """A directory was needed."""


class IsADirectory(Error, IsADirectoryError, code=8, number=errno.EISDIR):
    """A file was needed."""


class NotEmpty(Error, code=9, number=errno.ENOTEMPTY):
    """The directory, or the system to be formatted, still holds something."""


class NoSpace(Error, code=10, number=errno.ENOSPC):
    """Slots, directory records or a real disk ran out."""


class NotEnoughNodes(Error, code=11, number=errno.EHOSTDOWN):
    """Fewer DataNodes are live than the number of copies."""


class NotReady(Error, code=12, number=errno.EAGAIN):
    """The system is unformatted or unstable."""


class Busy(Error, code=13, number=errno.EBUSY):
    """Nothing was done, and the same request should succeed shortly."""


class Unavailable(Error, code=14, number=errno.EIO):
    """No good copy of a block can be reached."""


class Corrupt(Error, code=15, number=errno.EBADMSG):
    """Stored or received bytes do not match their checksum."""


class Stale(Error, code=16, number=errno.ESTALE):
    """The file, slot or upload has moved on since the request was prepared."""


class Denied(Error, PermissionError, code=17, number=errno.EACCES):
    """The credential or grant is missing, invalid or not enough."""


class Unreachable(Error, ConnectionError, code=18, number=errno.ECONNREFUSED):
    """A connection could not be made, broke or went silent."""


class InUse(Error, code=19, number=errno.EADDRINUSE):
    """Another process owns the port, folder, file or node name."""


class LimitExceeded(Error, code=20, number=errno.E2BIG):
    """A request is past one of the documented limits."""


class NotActive(Unreachable, code=21, number=errno.EREMOTE):
    """This daemon stands by, or was deposed. `node` is the active one's `HOST:PORT`, if that is known."""

    @classmethod
    def pointing_to(cls, active: str) -> "NotActive":
        where = f"the active one is {active}" if active else "it knows of none that is"
        return cls(f"this daemon is not active; {where}", active)


class Interrupted(Unreachable, code=22, number=errno.ECONNRESET):
    """An upload ended with its daemon. Nothing of it was published, so it can be started again."""


class QuotaExceeded(Error, code=30, number=errno.EDQUOT):
    """A directory or a user would hold more than its quota allows."""


class TooManyFiles(QuotaExceeded, code=31, number=errno.EDQUOT):
    """The quota in question is on the number of files."""


class NoKey(Error, PermissionError, code=23, number=errno.EACCES):
    """Encryption needs a key, and `KEY_FILE` is not set, holds none, or holds another."""


class InTheClear(Denied, code=24, number=errno.EACCES):
    """These bytes are not encrypted, and their place calls for it."""


class ReadOnly(Error, code=40, number=errno.EROFS):
    """The path is in a snapshot."""


def from_code(code: int, text: str, node: str = "") -> Error:
    """The error that a wire code stands for. A code from a newer peer becomes a plain `Error`."""
    return _BY_CODE.get(code, Error)(text, node)


_BY_ERRNO: dict[int | None, type[Error]] = {
    errno.ENOENT: NotFound,
    errno.EEXIST: Exists,
    errno.ENOTDIR: NotADirectory,
    errno.EISDIR: IsADirectory,
    errno.ENOSPC: NoSpace,
    errno.EDQUOT: NoSpace,
    errno.EACCES: Denied,
    errno.EPERM: Denied,
    errno.EADDRINUSE: InUse,
}


def reason(error: OSError) -> str:
    """The cause of an operating system error, without Python's decoration."""
    if isinstance(error, Error):
        return str(error)
    return error.strerror or (os.strerror(error.errno) if error.errno else str(error))


def from_os(error: OSError, doing: str, node: str = "") -> Error:
    """An operating system error as one of ours, led by what was being done."""
    if isinstance(error, Error):
        return error
    return _BY_ERRNO.get(error.errno, Error)(f"{doing}: {reason(error)}", node)
