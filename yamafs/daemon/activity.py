"""The record of who asked for what: every request in the log, and the weighty ones in the audit log."""

import json
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache

from protocol.errors import Denied, Error, LimitExceeded
from protocol.frames import Message
from protocol.messages.access import CreateToken, WhoAmI
from protocol.messages.admin import Backup, GetStatus
from protocol.messages.metrics import GetCounters, MapSlots
from protocol.messages.names import Move, RestoreTrash
from protocol.messages.session import Failure, Hello, Ping
from protocol.messages.transfer import BlockMap
from protocol.redaction import redacted
from protocol.text import printable, some
from yamafs.daemon.routes import Effect, Route
from yamafs.daemon.sessions import Session

TEXT_MAX = 4096
PATHS_MAX = 1024

# Strangers must not be able to rotate the record away. Past these, in each period, they are only counted.
STRANGER_PERIOD_S = 60
STRANGER_LINES_MAX = 5  # For each host.
STRANGER_HOSTS_MAX = 32

# Only these fields are ever recorded, so that no credential can slip in with a new message.
_DETAILS = (
    *("name", "role", "node", "new_path", "block", "copy", "copies", "lifetime_s", "mtime_ns"),
    *("overwrite", "recursive", "purge", "force"),
)
_CHATTER = (Hello, Ping, GetStatus, GetCounters, MapSlots, WhoAmI)
_encode = json.JSONEncoder().encode


@lru_cache(maxsize=1)
def _times(second: int) -> tuple[str, str]:
    local = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(second))
    return local, time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


def audit_gap(count: int) -> str:
    return _encode({"time": _times(int(time.time()))[1] + "Z", "action": "AuditGap", "lost_lines": count})


class Activity:
    """Each sink takes one line and must not wait."""

    def __init__(
        self, log: Callable[[str], None] = lambda _: None, audit: Callable[[str], None] = lambda _: None
    ) -> None:
        self._log = log
        self._audit = audit
        self._refusals: Counter[str] = Counter()
        self._untold: Counter[str] = Counter()
        self._period = 0

    def record_stranger(self, wall_ns: int, session: Session, request: Message, error: Error) -> None:
        """Nothing that the stranger wrote is recorded, only the kind of its message."""
        host = session.peer.host
        if host not in self._refusals and len(self._refusals) >= STRANGER_HOSTS_MAX:
            self._untold["other hosts"] += 1
            return
        self._refusals[host] += 1
        if self._refusals[host] > STRANGER_LINES_MAX:
            self._untold[host] += 1
        else:
            action = type(request).__name__
            self._refusal(wall_ns, session.claimed, str(session.peer), action, str(error)[:TEXT_MAX])

    def tick(self, wall_ns: int) -> None:
        if (period := wall_ns // 10**9 // STRANGER_PERIOD_S) != self._period:
            self._period = period
            self.sum_up_strangers(wall_ns)

    def sum_up_strangers(self, wall_ns: int) -> None:
        for host, count in self._untold.items():
            self._refusal(wall_ns, "", host, "MoreRefusals", f"{count} more were refused", count=count)
        self._untold.clear()
        self._refusals.clear()

    def _refusal(self, wall_ns: int, user: str, peer: str, action: str, why: str, **details: int) -> None:
        second, millisecond = divmod(wall_ns // 10**6, 1000)
        local, universal = _times(second)
        self._log(f"{local},{millisecond:03d} INFO {user or '-'}@{peer} {action}: {printable(why)}")
        entry = {"time": f"{universal}.{millisecond:03d}Z", "user": user, "from": peer, "action": action}
        self._audit(_encode({**entry, **details, "result": "refused", "error": why}))

    def record(
        self, wall_ns: int, session: Session, route: Route | None, request: Message, answer: Message
    ) -> None:
        failure = answer if isinstance(answer, Failure) else None
        if not failure and (
            isinstance(request, _CHATTER) or (isinstance(request, Backup) and request.offset)
        ):
            return
        paths: Sequence[str] = route.paths(request) if route and route.paths else ()
        if isinstance(request, Move | RestoreTrash):
            paths = paths[:1]
        elif isinstance(answer, BlockMap):
            paths = paths[: len(answer.files)]
        elif isinstance(request, CreateToken):
            paths = request.paths
        paths = [path[:TEXT_MAX] for path in paths[:PATHS_MAX]]
        details = {
            key: value[:TEXT_MAX] if isinstance(value, str) else value
            for key in _DETAILS
            if (value := getattr(request, key, "")) != "" and value is not False
        }
        second, millisecond = divmod(wall_ns // 10**6, 1000)
        local, universal = _times(second)
        user, action = session.user.name or session.claimed, type(request).__name__
        words = [action, some(list(paths)), *(f"{key}={value}" for key, value in details.items())]
        result = failure.text[:TEXT_MAX] if failure else "ok"
        line = f"{user or '-'}@{session.peer} {' '.join(filter(None, words))}: {result}"
        self._log(f"{local},{millisecond:03d} INFO {printable(redacted(line))}")

        refused = failure and failure.code in (Denied.code, LimitExceeded.code)
        quiet = (Effect.LOOKS,) if failure else (Effect.LOOKS, Effect.PREPARES)
        if refused or route is None or route.effect not in quiet:
            entry = {
                "time": f"{universal}.{millisecond:03d}Z",
                "user": user,
                "from": str(session.peer),
                "action": action,
                **details,
                "result": "refused" if refused else "failed" if failure else "ok",
                **({"error": result} if failure else {}),
            }
            head = _encode(entry)[:-1]
            if failure and len(paths) > 1:  # Nothing happened, so one line tells it all.
                lines = f'{head}, "path": {_encode(paths[0])}, "more_paths": {len(paths) - 1}}}'
            elif paths:
                lines = "\n".join(f'{head}, "path": {_encode(path)}}}' for path in paths)
            else:
                lines = head + "}"
            self._audit(redacted(lines))
