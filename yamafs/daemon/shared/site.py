"""A system's place in etcd, before a daemon joins it: founding it, replacing its state, moving in and out."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from metadata import archive
from metadata.etcd import moving
from metadata.etcd.client import Etcd
from metadata.etcd.election import BEAT, POLL_S, Election, Term, View, clock
from metadata.etcd.moving import KEYS
from metadata.etcd.secret import Secret
from metadata.etcd.snapshots import HEAD, Head
from protocol.errors import Corrupt, Denied, Exists, InUse, Invalid, NotFound, Stale, Unreachable
from protocol.settings import Settings
from protocol.text import counted
from yamafs.daemon.keys import Keys, SharedKeys
from yamafs.daemon.memory import building_state
from yamafs.daemon.startup import StartUp, owning, replace_state

log = logging.getLogger(__name__)

WAIT_S = 5.0
LEASE_SLACK_S = 2.0  # etcd is a little late in ending a lease.


class Site:
    def __init__(self, settings: Settings, notify: Callable[[str], None]) -> None:
        self.settings = settings
        self.etcd = Etcd(settings)
        self._home = settings.home
        self._notify = notify
        self._secret_path = (
            settings.secret_file or f"{os.path.dirname(self._home.cluster_secrets)}/shared.secret"
        )

    def close(self) -> None:
        self.etcd.close()

    def reach(self, *, patient: bool) -> View:
        deadline_s, told = clock() + WAIT_S, False
        while True:
            try:
                return View.read(self.etcd)
            except Unreachable as error:
                if clock() > deadline_s and not patient:
                    raise Unreachable(f"{error}; start it, or check ETCD") from None
                if patient and not told:
                    log.warning("%s", error)
                    self._notify(f"{error}; waiting for it")
                told = True
            time.sleep(POLL_S)

    # What is there

    def open(self, view: View) -> tuple[Secret, Head]:
        advice = "copy the first daemon's there, or give a new system another ETCD_PREFIX"
        if (secret := Secret.read(self._secret_path)) is None:
            raise NotFound(
                f"{self.etcd} holds a system, and there is no SECRET_FILE {self._secret_path}; {advice}"
            )
        try:
            return secret, secret.open_record(Head, HEAD, view.items[HEAD].value)
        except Corrupt:
            raise Denied(
                f"the SECRET_FILE {self._secret_path} does not open the system in {self.etcd}; {advice}"
            ) from None

    def adopt_keys(self, secret: Secret, view: View) -> Keys:
        """The system's keys, which the home then has too."""
        if (item := view.items.get(KEYS)) is None:
            raise Stale("the system's keys are gone from etcd")
        return Keys.adopt(self.settings, secret.open_record(SharedKeys, KEYS, item.value))

    def _replace_deleted_tokens(self, secret: Secret) -> None:
        while item := self.etcd.get(KEYS):
            shared = secret.open_record(SharedKeys, KEYS, item.value)
            if (new := shared.without_deleted_tokens(self._home)) == shared:
                return
            put = self.etcd.put(KEYS, secret.seal(KEYS, new.pack()))
            if self.etcd.transact([self.etcd.unchanged(KEYS, item)], [put]):
                return

    def _has_files(self) -> bool:
        return archive.may_have_files(self._home.metadata)

    def _moved(self, head: Head) -> Invalid:
        return Invalid(
            f"the system was moved out of etcd, to {head.moved_to}; start it there without ETCD, or run "
            "`yamafs migrate etcd` there"
        )

    # Taking it over

    @contextmanager
    def _alone(self, doing: str, *, founding: bool = False) -> Iterator[Term | None]:
        """A term, once no daemon is running. A founder gets none if another was first."""
        with Election(self.etcd, self.settings.etcd_lease) as election:
            deadline_s, beats = clock() + self.settings.etcd_lease + LEASE_SLACK_S, set()
            while not (founding and HEAD in election.view.items):
                view = election.view
                if election.trouble and (
                    clock() > deadline_s or not isinstance(election.trouble, Unreachable)
                ):
                    raise election.trouble
                if view.daemons and not founding:
                    # A daemon that was just killed is still listed, but no longer beats.
                    beats.add(view.items.get(BEAT))
                    if len(beats) > 2 or clock() > deadline_s:
                        raise InUse(
                            f"{doing} is refused, since the system in etcd has "
                            f"{counted(len(view.daemons), 'daemon')} running; stop every daemon first"
                        )
                elif view.revision and (term := election.campaign()):
                    if founding or not View.read(self.etcd).daemons:  # One may have come meanwhile.
                        with building_state():  # A full collection could cost the lease.
                            yield term
                        return
                    election.resign()
                time.sleep(POLL_S / 4)
        yield None

    def _put_in(self, term: Term) -> int:
        secret, keys = Secret.read_or_create(self._secret_path), Keys.load(self.settings)
        return moving.put_in(self.etcd, secret, term, self._home, keys.shared().pack()).root.files

    def prepare(self, start_up: StartUp) -> Secret:
        """Have etcd hold the state that the daemon is to start from."""
        while True:
            try:
                return self._prepare(start_up)
            except Unreachable:
                if start_up.clean or start_up.restore or not start_up.patient:
                    raise
            self.reach(patient=True)

    def _prepare(self, start_up: StartUp) -> Secret:
        view = View.read(self.etcd)
        if HEAD in view.items:
            self.open(view)
        if start_up.clean or start_up.restore or start_up.salvage:
            flag = "--clean" if start_up.clean else "--restore" if start_up.restore else "--salvage"
            with self._alone(flag) as term:
                assert term
                self._start_over(term, start_up)
        elif HEAD not in view.items:
            self._found()
        secret, head = self.open(View.read(self.etcd))
        if head.moved_to:
            raise self._moved(head)
        if not archive.origin(self._home) and self._has_files():
            raise Exists(
                f"{self._home.path} has a local system, and {self.etcd} holds another; "
                "use another --home, or another ETCD_PREFIX"
            )
        self._replace_deleted_tokens(secret)
        return secret

    def _found(self) -> None:
        if self._has_files():
            what = "a copy of one that was there, or in another" if archive.origin(self._home) else "one"
            raise Exists(
                f"{self.etcd} holds no system under {self.settings.etcd_prefix}, and {self._home.path} has "
                f"{what}; check ETCD and ETCD_PREFIX, or put it into etcd with `yamafs migrate etcd`"
            )
        with self._alone("a new system", founding=True) as term:
            if term and HEAD not in View.read(self.etcd).items:
                self._put_in(term)
                log.info("founded a new system in %s", self.etcd)
                self._notify(
                    f"founded a new system in {self.etcd}, under {self.settings.etcd_prefix}; keep a copy of "
                    f"the SECRET_FILE {self._secret_path}, which every other daemon needs too"
                )

    def _start_over(self, term: Term, start_up: StartUp) -> None:
        """As with a local journal, and the home gets what etcd had, so that it can be brought back."""
        view, home = View.read(self.etcd), self._home
        secret, head = self.open(view) if HEAD in view.items else (None, None)
        if start_up.salvage:
            if secret and head and not head.moved_to and (damage := moving.fetch(self.etcd, secret, home)):
                log.warning("%s; keeping what comes before it", damage)
                self._put_in(term)
            elif not head:
                raise NotFound(f"{self.etcd} holds no system to salvage")
            return
        is_own = os.path.realpath(start_up.restore or "/") == os.path.realpath(home.metadata)
        if secret and head and not head.moved_to and not is_own:
            with suppress(Stale, Corrupt):  # Damage is a reason to start over, and must not prevent it.
                self.adopt_keys(secret, view)
                moving.fetch(self.etcd, secret, home)
        replace_state(home, start_up, self._notify)
        self._put_in(term)

    def move_in(self) -> str:
        def check(view: View) -> None:
            if HEAD in view.items and not (head := self.open(view)[1]).moved_to:
                if archive.origin(home) == head.origin:
                    raise Exists(f"the system is in {self.etcd} already")
                raise Exists(f"{self.etcd} holds another system; choose another ETCD_PREFIX")
            # Where the system went, a replica is left only by a move that was cut short.
            if HEAD in view.items and archive.origin(home) and head.moved_to != moving.name_of(home):
                raise self._moved(head)

        home = self._home
        if not archive.has_state(home):
            raise NotFound(f"{home.path} has no system to move; name the daemon's home with --home")
        check(self.reach(patient=False))
        with self._alone("the move") as term:
            assert term
            check(View.read(self.etcd))
            files = self._put_in(term)
        return (
            f"moved the system, with {counted(files, 'file')}, to {self.etcd}; start each daemon with "
            f"this ETCD and a copy of the SECRET_FILE {self._secret_path}"
        )

    def move_out(self) -> str:
        home, view = self._home, self.reach(patient=False)
        if HEAD not in view.items:
            raise NotFound(f"{self.etcd} holds no system under {self.settings.etcd_prefix}")
        secret, head = self.open(view)
        was_cut_short = head.moved_to == moving.name_of(home) and archive.origin(home) == head.origin
        if head.moved_to and not was_cut_short:
            raise self._moved(head)
        if not archive.origin(home) and self._has_files():
            raise Exists(f"{home.path} has a local system already; use another --home")
        with self._alone("the move") as term:
            assert term
            if not was_cut_short:
                self.adopt_keys(secret, View.read(self.etcd))
            moving.take_out(self.etcd, secret, term, home)
        return f"moved the system to {home.path}; start one daemon there, without ETCD"


def migrate(settings: Settings, notify: Callable[[str], None], *, to_etcd: bool) -> str:
    """Returns what was done, and what comes next."""
    site = Site(settings, notify)
    try:
        with owning(settings.home, "stop every daemon first"):
            return site.move_in() if to_etcd else site.move_out()
    finally:
        site.close()
