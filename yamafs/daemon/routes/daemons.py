"""Handing the system from one daemon to another."""

from protocol.messages.admin import Failover
from protocol.messages.session import Done
from yamafs.daemon.routes.registry import ALWAYS, Effect, route
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System


@route(Failover, Role.ADMIN, Effect.FREES, None, ALWAYS)
def fail_over(system: System, session: Session, request: Failover) -> Done:
    system.tenure.hand_over(request.away_from, request.to, system.state.sequence)
    return Done()
