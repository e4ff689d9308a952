"""Setting a directory's policy, and looking at it."""

from metadata.changes import DropFact, SetFact
from metadata.facts import Policy
from metadata.state import State
from metadata.tree import Directory, lineage
from protocol.coding import COMPRESS, DEDUP, ENCRYPT, NO_DEDUP_OF_SECRETS
from protocol.errors import Invalid
from protocol.messages.rules import GetPolicy, Policies, PolicyRow, SetPolicy
from yamafs.daemon.lookup import find_directory, path_of
from yamafs.daemon.policies import defaults, policies_over
from yamafs.daemon.routes.registry import WHEN_FORMATTED, Effect, its_path, route
from yamafs.daemon.routes.writes import check_copies
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System

_BOTH = ENCRYPT | DEDUP


def _describe(system: System, directory: Directory) -> Policies:
    state = system.state
    rows = [
        PolicyRow(path_of(state, holder), policy.copies, policy.on, policy.off)
        for holder, policy in policies_over(state, directory)
    ]
    return Policies(rows, system.settings.copies)


@route(GetPolicy, Role.READER, Effect.LOOKS, its_path, WHEN_FORMATTED, browses=True)
def get_policy(system: System, session: Session, request: GetPolicy) -> Policies:
    return _describe(system, find_directory(system.state, request.path))


@route(SetPolicy, Role.ADMIN, Effect.ADDS, its_path, WHEN_FORMATTED)
def set_policy(system: System, session: Session, request: SetPolicy) -> Policies:
    state, said = system.state, request.on | request.off
    directory = find_directory(state, request.path)
    if said & ~(COMPRESS | _BOTH) or request.on & request.off:
        raise Invalid("that is no coding which this daemon knows")
    if request.copies:
        check_copies(request.copies)
    empty = Policy(str(directory.index), 0, 0, 0)
    old = empty if request.clear else state.facts_of(Policy).get(empty.key, empty)
    new = Policy(
        old.key, request.copies or old.copies, old.on & ~said | request.on, old.off & ~said | request.off
    )
    if request.on & _BOTH:
        _check_agreement(state, directory, new)
    system.ledger.commit(DropFact(Policy.folder, new.key) if new == empty else SetFact.of(new))
    return _describe(system, directory)


def _check_agreement(state: State, top: Directory, new: Policy) -> None:
    """No directory at or below this one may end up with both encryption and deduplication."""
    policies = state.facts_of(Policy) | {new.key: new}
    inherited = defaults(state, top.parent).coding
    for key in (new.key, *(key for key, policy in policies.items() if policy.on & _BOTH)):
        if (directory := state.directory_of(key)) and top in (line := lineage(directory)):
            coding = inherited
            for step in line[line.index(top) :]:
                if isinstance(step, Directory) and (policy := policies.get(str(step.index))):
                    coding = coding & ~policy.off | policy.on
            if coding & _BOTH == _BOTH:
                path = path_of(state, directory)
                raise Invalid(f"{path} would both encrypt and deduplicate, but {NO_DEDUP_OF_SECRETS}")
