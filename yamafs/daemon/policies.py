"""How a new file is stored: what its writer asks for, then the nearest policy that has a say."""

from collections.abc import Iterator

from metadata.facts import Policy
from metadata.state import State
from metadata.tree import Directory, File
from protocol.coding import DEDUP, ENCRYPT, NO_DEDUP_OF_SECRETS, coding_names, is_coding
from protocol.errors import InTheClear, Invalid
from protocol.messages.rules import Storage
from yamafs.daemon.lookup import path_of
from yamafs.daemon.system import System


def policies_over(state: State, directory: Directory | None) -> Iterator[tuple[Directory, Policy]]:
    """From this directory up."""
    policies = state.facts_of(Policy)
    while policies and directory is not None:
        if policy := policies.get(str(directory.index)):
            yield directory, policy
        directory = directory.parent


def defaults(state: State, directory: Directory | None) -> Storage:
    """`copies` is 0 unless a policy gives it. A move can leave both encryption and deduplication on."""
    copies = coding = decided = 0
    for _, policy in policies_over(state, directory):
        copies = copies or policy.copies
        coding |= policy.on & ~decided
        decided |= policy.on | policy.off
    return Storage(copies, coding)


def encrypting(state: State, directory: Directory) -> Directory | None:
    """The outermost directory from which encryption reaches this one."""
    found = None
    for holder, policy in policies_over(state, directory):
        if policy.off & ENCRYPT:
            break
        if policy.on & ENCRYPT:
            found = holder
    return found


def check_secrecy(state: State, directory: Directory, coding: int, why: str) -> None:
    """Of all that a policy says, only encryption binds the writer."""
    if not coding & ENCRYPT and encrypting(state, directory):
        raise InTheClear(f"the policy of {path_of(state, directory)} is to encrypt, and {why}")


def storage(
    system: System, directory: Directory, asked: Storage, declined: int, base: File | None = None
) -> Storage:
    """For a file in this directory, or for more of the file `base`."""
    state = system.state
    if asked.coding & ENCRYPT and asked.coding & DEDUP:
        raise Invalid(NO_DEDUP_OF_SECRETS)
    if not is_coding(asked.coding) or asked.coding & declined:
        raise Invalid("that is no coding which this daemon knows")
    if base:
        for how, flags in (("without", asked.coding & ~base.coding), ("with", declined & base.coding)):
            if flags:
                path, option = path_of(state, base), coding_names(flags)[0]
                raise Invalid(f"{path} was stored {how} --{option}, and an append cannot change that")
        check_secrecy(state, directory, base.coding, f"{base.name} is in the clear; replace it, not append")
        return Storage(base.copies, base.coding)
    default = defaults(state, directory)
    coding = asked.coding | default.coding & ~declined
    if default.coding & ENCRYPT:
        check_secrecy(state, directory, coding, "that cannot be declined")
        if asked.coding & DEDUP:
            raise Invalid(
                f"the policy of {path_of(state, directory)} is to encrypt, and {NO_DEDUP_OF_SECRETS}"
            )
    return Storage(
        asked.copies or default.copies or system.settings.copies,
        coding & ~DEDUP if coding & ENCRYPT else coding,
    )
