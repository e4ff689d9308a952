"""The record of who asked for what."""

import logging

from protocol.frames import Message
from protocol.messages.session import Failure
from protocol.text import some
from yamafs.daemon.routes import Effect, Route
from yamafs.daemon.sessions import Session

log = logging.getLogger(__name__)


def record(wall_ns: int, session: Session, route: Route | None, request: Message, answer: Message) -> None:
    failed = isinstance(answer, Failure)
    if route and route.effect in (Effect.LOOKS, Effect.PREPARES) and not failed:
        return
    paths = some(list(route.paths(request))) if route and route.paths else ""
    result = answer.text if isinstance(answer, Failure) else "ok"
    log.info("%s@%s %s %s: %s", session.user.name, session.peer, type(request).__name__, paths, result)
