"""Setting quotas, looking at them, and trying a copy against them."""

from itertools import chain

from metadata.changes import DropFact, SetFact
from metadata.facts import DirectoryQuota, UserQuota
from metadata.tree import Directory
from protocol import paths
from protocol.errors import Denied, Invalid, LimitExceeded, NotFound
from protocol.limits import PAGE_BYTES, PAGE_ROWS, PATH_BYTES_MAX
from protocol.messages.rules import (
    UNCHANGED,
    UNLIMITED,
    ListQuotas,
    QuotaPage,
    QuotaRow,
    SetQuota,
    Storage,
    Storages,
    Survey,
)
from yamafs.daemon.lookup import find, find_directory, nearest_directory, path_of
from yamafs.daemon.policies import storage
from yamafs.daemon.quotas import Holder
from yamafs.daemon.routes.registry import WHEN_FORMATTED, Effect, check_page, route
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System
from yamafs.daemon.tasks import SLICE_ITEMS, Steps

USER_QUOTAS_MAX = 10_000
QUOTAS_PER_PAGE = PAGE_BYTES // PATH_BYTES_MAX


def _its_path_if_any(request: SetQuota | ListQuotas) -> list[str]:
    return [request.path] if request.path else []


def _row(system: System, holder: Holder) -> QuotaRow:
    quota, (files, size) = system.quotas.quota(holder), system.quotas.use(holder)
    assert quota
    whose = ("", holder) if isinstance(holder, str) else (path_of(system.state, holder), "")
    return QuotaRow(*whose, quota.size, quota.files, size, files)


@route(SetQuota, Role.ADMIN, Effect.ADDS, _its_path_if_any, WHEN_FORMATTED)
def set_quota(system: System, session: Session, request: SetQuota) -> Steps[QuotaPage]:
    if bool(request.path) == bool(request.user):
        raise Invalid("a quota is for a directory or for a user; name one of them")
    if min(request.size, request.files) < UNCHANGED:
        raise Invalid("a limit cannot be negative")
    state, quotas = system.state, system.quotas
    if request.user:
        yield from _prepare_for_user(system, session, request.user)
    holder = request.user or find_directory(state, request.path)
    old = quotas.quota(holder)
    size = request.size if request.size != UNCHANGED else old.size if old else UNLIMITED
    files = request.files if request.files != UNCHANGED else old.files if old else UNLIMITED
    if size == files == UNLIMITED:
        if not old:
            raise NotFound(f"{request.user or request.path} has no quota; `quota ls` shows those there are")
        system.ledger.commit(DropFact(old.folder, old.key))
        return QuotaPage([])
    if isinstance(holder, Directory):
        system.ledger.commit(SetFact.of(DirectoryQuota(str(holder.index), size, files)))
    elif old or len(quotas.of_users) < USER_QUOTAS_MAX:
        system.ledger.commit(SetFact.of(UserQuota(holder, size, files)))
    else:
        raise LimitExceeded(f"the limit of {USER_QUOTAS_MAX:,} users with a quota is reached")
    return QuotaPage([_row(system, holder)])


def _prepare_for_user(system: System, session: Session, name: str) -> Steps[None]:
    """The first quota for a user has every file counted, in slices."""
    if session.user.trees:
        raise Denied(
            f"permission denied: a user's quota concerns the whole system, and {session.user.name} is "
            f"confined to {', '.join(session.user.trees)}"
        )
    paths.check_label(name, "user name")
    state, effort = system.state, 0
    for step in () if system.quotas.of_users else chain(*map(state.holdings.count, state.tops)):
        if (effort := effort + step) >= 8 * SLICE_ITEMS:
            effort = 0
            yield None


@route(ListQuotas, Role.READER, Effect.LOOKS, _its_path_if_any, WHEN_FORMATTED, browses=True)
def list_quotas(system: System, session: Session, request: ListQuotas) -> QuotaPage:
    state, quotas, user = system.state, system.quotas, session.user
    if request.path:
        (find if user.may_touch(request.path) else find_directory)(state, request.path)
        directories = list(quotas.over(nearest_directory(state, request.path)))
    else:
        directories = [found for key in quotas.of_directories if (found := state.directory_of(key))]
    sees_all = user.role == Role.ADMIN and not user.trees and not request.path
    holders: dict[str, Holder] = {
        f"user {name}": name for name in quotas.of_users if sees_all or name == user.name
    }
    holders |= {f"directory {directory.index}": directory for directory in directories}
    later = sorted(key for key in holders if key > request.after)
    page = [holders[key] for key in later[:QUOTAS_PER_PAGE]]
    rows = [_row(system, holder) for holder in page if isinstance(holder, str) or quotas.is_live(holder)]
    resume = later[QUOTAS_PER_PAGE - 1] if len(later) > QUOTAS_PER_PAGE else ""
    return QuotaPage([row for row in rows if row.user or user.may_see(row.path)], resume)


@route(
    Survey,
    Role.WRITER,
    Effect.PREPARES,
    lambda request: [place.path for place in request.places],
    browses=True,
)
def survey(system: System, session: Session, request: Survey) -> Storages:
    check_page(request.places, PAGE_ROWS, "paths")
    arrivals = [
        (nearest_directory(system.state, path), session.user.name, files, size)
        for path, files, size in request.places
    ]
    asked = Storage(request.copies, request.coding)
    storages = [storage(system, arrival[0], asked, request.declined) for arrival in arrivals]
    system.quotas.admit(system.quotas.demand(arrivals))
    return Storages(storages)
