"""Uploads in progress: slots that are reserved in memory, and belong to a file only at the commit."""

import logging
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest

from metadata.changes import pack_words
from metadata.tree import Copy, Directory, File, block_row, row_words
from protocol.coding import COMPRESS, DEDUP, BlockCode, proof_bytes
from protocol.errors import Busy, InUse, Invalid, LimitExceeded, NoSpace, NotEnoughNodes, Stale
from protocol.limits import BLOCK_BYTES, PAGE_ROWS
from protocol.messages.transfer import Placements, SlotGrant, StoredBlock
from protocol.text import counted, show_size
from yamafs.daemon.cluster import Cluster, Contacts
from yamafs.daemon.membership import Membership
from yamafs.daemon.pins import Pins
from yamafs.daemon.placement import Placer
from yamafs.daemon.quotas import Quotas
from yamafs.daemon.sessions import Session
from yamafs.daemon.tasks import Steps, slices
from yamafs.daemon.trash import Trash

log = logging.getLogger(__name__)

UNSTAGED_MAX = 16 * PAGE_ROWS

Place = tuple[Directory, str, File | None]  # Where a file goes, its name, and the file that is there.


class Upload:
    """`placed` has the slots handed out, by stamp. `staged` has, as one nameless file, those written.

    An append has the path in `appends_to`, and in `base` the file that was there, if any. During a long
    commit the staged blocks in `drafted` have gone to `drafts`, which go by their file's position.
    One that deduplicates has `pins`, and its staged blocks have no copies of their own.
    """

    def __init__(self, owner: str, copies: int, overwrite: bool, coding: int = 0) -> None:
        self.owner = owner
        self.copies = copies
        self.overwrite = overwrite
        self.placed: dict[int, list[Copy]] = {}
        self.staged = File("", "", 0, 0, owner, 0, copies, copies, array("I")).coded(coding, b"", b"")
        self.paths: Sequence[str] = ()
        self.appends_to = ""
        self.base: File | None = None
        self.drafts: dict[int, File] = {}
        self.drafted = range(0)
        self.pins: Pins | None = None
        self.turn = 0
        self.took_trash = False

    @property
    def slots(self) -> int:
        return (
            len(self.placed) + max(self.staged.block_count, self.pins.count if self.pins else 0)
        ) * self.copies

    def stage(self, blocks: Sequence[StoredBlock], codes: Sequence[BlockCode] = ()) -> None:
        if len(blocks) > UNSTAGED_MAX:
            raise LimitExceeded(f"a request may stage {UNSTAGED_MAX} blocks")
        sent = [block.stamp for block in blocks if block.stamp or not self.pins]
        if len(stamps := set(sent)) != len(sent) or not stamps <= self.placed.keys():
            raise Invalid("each block needs the stamp of a different placement of this upload")
        if not all(0 < block.size <= BLOCK_BYTES for block in blocks):
            raise Invalid(f"a block holds from 1 to {BLOCK_BYTES} bytes")
        self._check_codes(blocks, codes)
        if self.pins:
            self.pins.stage(self.staged, self.placed, blocks, codes)
            return
        for (stamp, size, checksum), code in zip_longest(blocks, codes):
            self.staged.add_block(block_row(size, checksum, self.placed.pop(stamp), self.copies), code)

    def _check_codes(self, blocks: Sequence[StoredBlock], codes: Sequence[BlockCode]) -> None:
        coding = self.staged.coding
        if len(codes) != (len(blocks) if coding else 0):
            raise Invalid("each block of a coded upload needs a code, and no other block has one")
        for block, code in zip(blocks, codes, strict=False):
            most = BLOCK_BYTES if coding & (COMPRESS | DEDUP) else block.size
            if not block.size <= code.size <= most or len(code.proof) != proof_bytes(coding):
                raise Invalid("a block's code does not fit its size, or the upload's coding")

    def rows(self, blocks: range) -> tuple[int, bytes]:
        """The width and the packed rows of some staged blocks, for a record of this turn."""
        if self.pins:
            return self.pins.rows(self.staged.codes(blocks.start, blocks.stop))
        stride = row_words(self.copies)
        return self.copies, pack_words(self.staged.words[blocks.start * stride : blocks.stop * stride])

    def reservations(self) -> Iterator[Copy]:
        for copies in self.placed.values():
            yield from copies
        count = self.staged.block_count
        for block in chain(range(min(self.drafted.start, count)), range(self.drafted.stop, count)):
            yield from self.staged.copies_of(block)


class Uploads:
    """Each connection has at most one."""

    def __init__(self, cluster: Cluster, membership: Membership, trash: Trash, quotas: Quotas) -> None:
        self._cluster = cluster
        self._membership = membership
        self._trash = trash
        self._quotas = quotas
        self._open: dict[Session, Upload] = {}
        self._checked_s = 0.0

    def of(self, session: Session) -> Upload:
        if session not in self._open:
            raise Stale("the upload has ended, by its lease running out or by a format; start it again")
        return self._open[session]

    def _of_user(self, name: str) -> list[Upload]:
        return [upload for upload in self._open.values() if upload.owner == name]

    def begin(
        self, session: Session, upload: Upload, blocks: int, places: Sequence[Place], sizes: Sequence[int]
    ) -> None:
        cluster, name, copies = self._cluster, upload.owner, upload.copies
        if session in self._open:
            raise Invalid("this connection already has an upload; commit or abort it first")
        if upload.appends_to:
            self._check_sole_appender(upload)
        if len(self._of_user(name)) >= (limit := cluster.settings.max_uploads):
            raise LimitExceeded(f"{name} already has {counted(limit, 'upload')} open, which is MAX_UPLOADS")
        self.expect(upload, places, sizes)
        try:
            placer = self._placer(copies, ())
            is_tight = not placer.room(copies, blocks, 0)  # Only then is the trash worth counting.
            if is_tight and not placer.room(copies, blocks, self._trash.slots(at_most=True)):
                raise self._no_room(placer, copies, blocks)
            self._check_reserved(name, blocks * copies)
        except OSError:
            self._quotas.release(upload)
            raise
        if upload.staged.coding & DEDUP:
            upload.pins = Pins(cluster, self._trash, session.user, copies)
        self._open[session] = upload

    def check_share(self, upload: Upload) -> None:
        """Matched blocks take no slots, but they do take memory, so they count as reserved."""
        if upload.pins:
            self._check_reserved(upload.owner, 0)

    def expect(self, upload: Upload, places: Sequence[Place], sizes: Sequence[int]) -> None:
        """Have the quotas hold room for files of these sizes, or for so much more of an appended one."""
        if self._quotas:
            base = upload.base
            owner, files = (base.owner, 0) if base else (upload.owner, 1)
            arrivals = [(place[0], owner, files, size) for place, size in zip(places, sizes, strict=True)]
            replaced = [existing for _, _, existing in places if existing and not base]
            self._quotas.promise(upload, self._quotas.demand(arrivals, replaced))

    def _check_sole_appender(self, upload: Upload) -> None:
        for other in self._open.values():
            if other.base is upload.base and (other.base or other.appends_to == upload.appends_to):
                raise InUse(f"{other.owner} is appending to {upload.appends_to}; try again once that is done")

    def _check_reserved(self, name: str, more: int) -> int:
        """Return how many more slots the user may reserve."""
        limit = self._cluster.settings.max_reserved_slots
        left = limit - sum(upload.slots for upload in self._of_user(name))
        if more > left:
            raise LimitExceeded(
                f"the uploads of {name} would reserve over {limit:,} slots (MAX_RESERVED_SLOTS)"
            )
        return left

    def _placer(self, copies: int, avoid: Sequence[str]) -> Placer:
        placer = Placer(self._cluster, set(avoid))
        if len(placer.nodes) < copies:
            self._await_nodes()
            raise NotEnoughNodes(
                f"keeping {counted(copies, 'copy')} needs {counted(copies, 'live DataNode')}, and the "
                f"system has {len(placer.nodes)}; run `nodes` to see which are down"
            )
        return placer

    def _await_nodes(self) -> None:
        if self._membership.expects_nodes():
            raise Busy("DataNodes are still joining; try again in a moment")

    def _no_room(self, placer: Placer, copies: int, blocks: int, *, took_trash: bool = False) -> NoSpace:
        self._await_nodes()
        free = sum(node.free for node in placer.nodes)
        return NoSpace(
            f"no space left: {counted(blocks, 'more block')} with {counted(copies, 'copy')} each will not "
            f"fit in the {counted(free, 'free slot')} ({show_size(free * BLOCK_BYTES)}) of the live nodes; "
            "remove files or add a node"
            + ". Items in the trash were given up for this upload, and cannot be restored"
            * took_trash
        )

    def release(self, upload: Upload, stamps: Sequence[int]) -> None:
        for stamp in stamps:
            self._cluster.unreserve(upload.placed.pop(stamp, ()))

    def allocate(self, session: Session, blocks: int, avoid: Sequence[str]) -> Steps[Placements]:
        """Trash is given up only for the first block: the rest are asked for ahead of need."""
        cluster, upload = self._cluster, self.of(session)
        copies = upload.copies
        while blocks and not (placer := self._placer(copies, avoid)).choose(copies):
            self._await_nodes()
            if (yield from self._trash.make_room()):
                upload.took_trash = True
            elif not self._placer(copies, avoid).choose(copies):
                raise self._no_room(placer, copies, 1, took_trash=upload.took_trash)
            self.of(session)
        if blocks and len(upload.placed) >= UNSTAGED_MAX:
            raise LimitExceeded(f"an upload may have {UNSTAGED_MAX} placements that are not staged")
        allowed = self._check_reserved(upload.owner, copies if blocks else 0) // copies
        contacts, stamps, slots = Contacts(cluster, upload.owner), [], []
        for _ in range(min(blocks, PAGE_ROWS, allowed)):
            if not (nodes := sorted(placer.choose(copies), key=lambda node: node.number)):
                break
            nodes = nodes[upload.turn % copies :] + nodes[: upload.turn % copies]  # Each leads in turn.
            upload.turn += 1
            placed = [(node.number, node.reserve()) for node in nodes]
            stamps.append(stamp := cluster.new_stamp())
            upload.placed[stamp] = placed
            for node, (_, slot), onward in zip(nodes, placed, [*nodes[1:], None], strict=True):
                grant = contacts.write_grant(node, slot, stamp, onward)
                slots.append(SlotGrant(contacts.position(node), slot, grant))
        times_ms = int(cluster.settings.grant_lifetime * 1000), int(cluster.settings.upload_lease * 1000)
        return Placements(copies, stamps, slots, contacts.nodes, *times_ms)

    def end(self, session: Session) -> Steps[None]:
        """Give back whatever the upload still has."""
        if upload := self._open.pop(session, None):
            self._quotas.release(upload)
            for draft in upload.drafts.values():
                self._trash.end_draft(draft.name)
            for number, copies in enumerate(slices(upload.reservations())):
                if number:
                    yield None
                self._cluster.unreserve(copies)
            if upload.pins:
                yield from upload.pins.release()

    def tick(self) -> None:
        now_s = self._cluster.ledger.now_s
        if now_s - self._checked_s < 0.1:
            return
        self._checked_s = now_s
        for session in list(self._open):
            if not session.busy and now_s - session.heard_s > self._cluster.settings.upload_lease:
                log.warning("the upload from %s lost its lease", session.peer)
                self._cluster.tasks.start(self.end(session))
