"""Move a whole state between a home folder and etcd. The caller has a term, and no daemon is running."""

import dataclasses
import logging
import secrets
import socket

from metadata import archive
from metadata.checkpoint import take_snapshot
from metadata.etcd import snapshots
from metadata.etcd.client import Etcd
from metadata.etcd.election import NOW, Term, View
from metadata.etcd.log import LOG
from metadata.etcd.secret import Secret
from metadata.etcd.snapshots import HEAD, SNAPSHOTS, Head
from metadata.etcd.store import EtcdStore
from metadata.state import State
from metadata.store import LocalStore
from protocol.disk import Disk
from protocol.errors import Corrupt
from protocol.home import Home

log = logging.getLogger(__name__)

KEYS = f"{NOW}keys"  # The daemons' own keys, which are no part of the state.


def _write_tables(store: LocalStore | EtcdStore, state: State, *, in_doubt: bool) -> None:
    state.restored |= in_doubt
    snapshot = take_snapshot(state)
    if in_doubt:
        snapshot.manifest.vouch_for_nodes()
    store.checkpoint(snapshot)


def put_in(etcd: Etcd, secret: Secret, term: Term, home: Home, keys: bytes) -> State:
    """Replace what etcd holds, in one step, with the home's state. The home is left with a replica.

    If it was a replica already it may have been behind, and so it counts as a restored backup.
    """
    store = LocalStore(Disk(), home.metadata)
    state = store.load()
    try:
        _write_tables(store, state, in_doubt=bool(archive.origin(home)))
    finally:
        store.close()
    view = View.read(etcd)
    chunks = snapshots.upload(etcd, secret, term, home.metadata, view.revision)
    head = Head(secrets.token_hex(16), view.revision, chunks, state.sequence, state.run_id, 0, 0)
    archive.set_origin(home, head.origin)  # First, so that a crash cannot leave two systems that both start.
    own = snapshots.folder_of(head.number)
    writes = [
        etcd.put(HEAD, secret.seal(HEAD, head.pack())),
        etcd.put(KEYS, secret.seal(KEYS, keys)),
        etcd.delete(LOG),
        etcd.delete(SNAPSHOTS, own),
    ]
    # If the condition fails, an attempt whose answer was lost did it.
    term.write(writes, [etcd.unchanged(HEAD, view.items.get(HEAD))])
    return state


def fetch(etcd: Etcd, secret: Secret, home: Home) -> Corrupt | None:
    """Bring the home's replica up to date, or up to the damage in etcd's log, which is returned."""
    store, damage = EtcdStore(etcd, secret, home), None
    store.load_tables()
    try:
        store.follow(View.read(etcd))
    except Corrupt as error:
        damage = error
    _write_tables(store, store.state, in_doubt=False)
    return damage


def name_of(home: Home) -> str:
    return f"{socket.gethostname()}:{home.path}"


def take_out(etcd: Etcd, secret: Secret, term: Term, home: Home) -> None:
    """Make the state the home's own. etcd keeps only a note, which stops other daemons from starting."""
    item = View.read(etcd).items[HEAD]
    head = secret.open_record(Head, HEAD, item.value)
    if not head.moved_to:
        if damage := fetch(etcd, secret, home):
            raise Corrupt(f"{damage}; start a daemon with --salvage first")
        note = dataclasses.replace(head, moved_to=name_of(home))
        writes = [etcd.put(HEAD, secret.seal(HEAD, note.pack())), *map(etcd.delete, (KEYS, LOG, SNAPSHOTS))]
        term.write(writes, [etcd.unchanged(HEAD, item)])
    archive.set_origin(home, "")
