"""One handler for each request that the daemon takes. Importing this package registers them all."""

from yamafs.daemon.routes import (
    access,
    check,
    commits,
    copies,
    daemons,
    metrics,
    names,
    nodes,
    policies,
    quotas,
    reads,
    removal,
    sharing,
    status,
    writes,
)
from yamafs.daemon.routes.registry import ROUTES, Effect, Route

__all__ = [
    "ROUTES",
    "Effect",
    "Route",
    "access",
    "check",
    "commits",
    "copies",
    "daemons",
    "metrics",
    "names",
    "nodes",
    "policies",
    "quotas",
    "reads",
    "removal",
    "sharing",
    "status",
    "writes",
]
