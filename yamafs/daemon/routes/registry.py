"""Declaring a request's handler together with its rule: who may send it, about what, and when."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, TypeVar

from protocol import paths
from protocol.errors import Busy, Denied, LimitExceeded
from protocol.frames import Message
from protocol.limits import PAGE_ROWS
from protocol.messages.admin import STABLE, UNFORMATTED, UNSTABLE
from protocol.snapshots import check_writable
from yamafs.daemon.lookup import descend
from yamafs.daemon.sessions import Role, Session, User
from yamafs.daemon.system import System
from yamafs.daemon.tasks import Steps

_M = TypeVar("_M", bound=Message)
Handler = Callable[[System, Session, _M], Message | Steps[Message]]

WHEN_STABLE = (STABLE,)
WHEN_FORMATTED = (UNSTABLE, STABLE)
ALWAYS = (UNFORMATTED, UNSTABLE, STABLE)

_ROLES_THAT_SERVE = {
    Role.READER: (Role.READER, Role.WRITER, Role.ADMIN),
    Role.WRITER: (Role.WRITER, Role.ADMIN),
    Role.ADMIN: (Role.ADMIN,),
    Role.NODE: (Role.NODE,),
    Role.INVITED: (Role.INVITED,),
}


class Effect(Enum):
    LOOKS = auto()
    OPENS = auto()  # Gives access to a file's bytes.
    PREPARES = auto()  # A step of an upload.
    ADDS = auto()
    FREES = auto()  # Allowed when the metadata's disk is nearly full, since it may be the cure.


@dataclass(frozen=True)
class Route:
    """`paths` gives what a request is about. Without it, the request concerns the whole system.

    `phases` is for the admin; others are served only when the system is stable, unless `for_all`.
    A request that changes anything changes all its paths, but for the first `sources`.
    """

    handler: Handler[Any]
    role: Role
    effect: Effect
    paths: Callable[[Any], Sequence[str]] | None
    phases: tuple[str, ...]
    browses: bool
    for_all: bool
    sources: int

    @property
    def has_receipt(self) -> bool:
        return self.effect is Effect.ADDS or self.effect is Effect.FREES

    def check(self, system: System, session: Session, request: Message) -> None:
        user, name = session.user, type(request).__name__
        system.gate.check_expiry(user)
        if user.role not in _ROLES_THAT_SERVE[self.role]:
            who = user.name or "a node"
            raise Denied(f"permission denied: {name} needs the role {self.role}, and {who} has {user.role}")
        if user.trees:
            confined = f"{user.name} is confined to {', '.join(user.trees)}"
            if self.paths is None:
                raise Denied(f"permission denied: {name} concerns the whole system, and {confined}")
            check_page(named := self.paths(request), PAGE_ROWS, "paths")
            for path in dict.fromkeys(named):
                paths.split(path)
                if not (user.may_see(path) if self.browses else user.may_touch(path)):
                    raise Denied(f"{path}: permission denied: {confined}")
            for path in dict.fromkeys(named[self.sources :]) if self.effect is Effect.ADDS else ():
                if above := _missing_above(system, user, path):
                    raise Denied(f"{path}: permission denied: {above} does not exist, and {confined}")
        if self.paths and self.role is not Role.READER and self.effect is not Effect.LOOKS:
            for path in self.paths(request)[self.sources :]:
                check_writable(path)
        phase = system.membership.phase
        needs_nodes = self.effect is Effect.OPENS and self.paths is not None
        served = phase in (self.phases if self.for_all or user.role == Role.ADMIN else WHEN_STABLE)
        if phase == UNSTABLE and (needs_nodes or not served) and system.membership.may_soon_be_stable():
            raise Busy("DataNodes are still joining; try again in a moment")
        if not served:
            raise system.membership.not_ready()
        ledger = system.ledger
        if self.effect in (Effect.PREPARES, Effect.ADDS, Effect.FREES) and ledger.stuck:
            raise ledger.stuck.with_traceback(None)
        if self.effect in (Effect.PREPARES, Effect.ADDS) and ledger.cramped:
            raise ledger.cramped.with_traceback(None)
        if self.effect is Effect.ADDS and ledger.is_backlogged:
            raise Busy("the daemon is catching up on its tables; try again in a moment")


def _missing_above(system: System, user: User, path: str) -> str:
    """The directory that would have to be created, outside the user's trees, to make way for this path."""
    above = paths.parent(min((tree for tree in user.trees if paths.within(path, tree)), key=len))
    names = paths.split(above)
    return above if descend(system.state.root, names)[1] < len(names) else ""


ROUTES: dict[type[Message], Route] = {}


def route(
    kind: type[_M],
    role: Role,
    effect: Effect,
    paths: Callable[[_M], Sequence[str]] | None = None,
    phases: tuple[str, ...] = WHEN_STABLE,
    *,
    browses: bool = False,
    for_all: bool = False,
    sources: int = 0,
) -> Callable[[Handler[_M]], Handler[_M]]:
    """A handler that takes more than one turn is a generator; see `tasks`."""

    def register(handler: Handler[_M]) -> Handler[_M]:
        assert kind not in ROUTES
        ROUTES[kind] = Route(handler, role, effect, paths, phases, browses, for_all, sources)
        return handler

    return register


def its_path(request: Any) -> Sequence[str]:
    return [request.path]


def no_path(_request: Message) -> Sequence[str]:
    """For requests that name no path, or whose handler leaves out what the user may not see."""
    return ()


def check_page(items: Sequence[object], limit: int, what: str) -> None:
    if len(items) > limit:
        raise LimitExceeded(f"a request may have {limit} {what}, and this one has {len(items)}")
