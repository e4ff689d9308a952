"""How both programs meet the shell: one-line errors and exit statuses."""

import os
import sys
from collections.abc import Callable

from protocol.errors import Error, reason
from protocol.extras import MissingExtra
from protocol.limits import MIB
from protocol.text import printable

DONE, FAILED, WRONG_USAGE, INTERRUPTED = 0, 1, 2, 130
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


class UsageError(Exception):
    """The command line itself is wrong."""


def keep_freed_blocks() -> None:
    """Have glibc reuse the memory of 1 MiB buffers. Left alone, it maps and faults in each one anew."""
    import ctypes

    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_MMAP_THRESHOLD, 4 * MIB)
        set_option(_TRIM_THRESHOLD, 32 * MIB)


def say(text: str) -> None:
    """A notice or an error: one line on stderr."""
    print(printable(text), file=sys.stderr, flush=True)


def describe(error: OSError) -> str:
    if isinstance(error, Error) or error.filename is None:
        return reason(error)
    return f"{os.fsdecode(error.filename)}: {reason(error)}"


def exit_status(name: str, action: Callable[[], int]) -> int:
    """Run an action, turning each expected way to fail into its line and its status."""
    try:
        status = action()
        sys.stdout.flush()
    except UsageError as error:
        say(f"{name}: {error}")
        return WRONG_USAGE
    except MissingExtra as error:
        say(f"{name}: {error}")
        return FAILED
    except OSError as error:
        try:
            sys.stdout.flush()  # What was printed comes before the error.
        except OSError:  # Python would try, and complain, once more at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # The reader has had enough, as `head` does.
            say(f"{name}: {describe(error)}")
        return FAILED
    except KeyboardInterrupt:
        say(f"{name}: cancelled")
        return INTERRUPTED
    return status
