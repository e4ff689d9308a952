"""The steps of an upload up to its commit. None of them publishes anything."""

from collections.abc import Sequence
from contextlib import suppress

from metadata.tree import File
from protocol.coding import DEDUP, DIGEST_BYTES, ENCRYPT
from protocol.errors import Corrupt, InTheClear, Invalid, IsADirectory, NotADirectory, NotFound, Stale
from protocol.limits import BLOCK_BYTES, COPIES_MAX, PAGE_ROWS
from protocol.messages.rules import Storage
from protocol.messages.session import Done, Ping, Recall, Recalled
from protocol.messages.transfer import (
    Abort,
    Allocate,
    BeginUpload,
    BlockMap,
    Match,
    Matches,
    Placements,
    Stage,
    StoreFile,
    Unstage,
)
from protocol.text import counted
from yamafs.daemon.lookup import describe, path_of
from yamafs.daemon.policies import storage
from yamafs.daemon.routes.commits import find_places
from yamafs.daemon.routes.reads import MapBuilder
from yamafs.daemon.routes.registry import ALWAYS, Effect, check_page, its_path, no_path, route
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System
from yamafs.daemon.tasks import Steps
from yamafs.daemon.uploads import Place, Upload


def check_copies(copies: int) -> None:
    if not 1 <= copies <= COPIES_MAX:
        raise Invalid(f"the number of copies must be from 1 to {COPIES_MAX}")


def _base(system: System, request: BeginUpload) -> File | None:
    """The file that an append goes on with, unless it is the append that creates it."""
    if len(request.paths) != 1 or request.overwrite:
        raise Invalid("an append is to one file, and does not replace it")
    path, base = request.paths[0], find_places(system, request.paths, overwrite=True)[0][2]
    if base and (damage := system.state.damaged_files.get(base)):
        raise Corrupt(f"{path}: {damage}")
    if base and request.copies not in (0, base.copies):
        raise Invalid(
            f"{path} has {counted(base.copies, 'copy')}, which an append keeps; `setrep` changes it"
        )
    return base


def _sizes(request: BeginUpload) -> Sequence[int]:
    if len(request.sizes) == len(request.paths):
        return request.sizes
    if request.sizes:
        raise Invalid("an upload gives a size for each of its paths, or for none")
    least = max(request.blocks - 1, 0) * BLOCK_BYTES if len(request.paths) == 1 else 0
    return [least] * len(request.paths)


def _storage(system: System, request: BeginUpload, places: Sequence[Place], base: File | None) -> Storage:
    asked, directories = Storage(request.copies, request.coding), dict.fromkeys(place[0] for place in places)
    ways = {storage(system, directory, asked, request.declined, base) for directory in directories}
    if len(ways) > 1:
        raise Stale("these files are under different policies, so they cannot be stored together")
    way = ways.pop() if ways else Storage(request.copies or system.settings.copies, 0)
    secrets = [old for _, _, old in places if old and old.coding & ENCRYPT]
    if not secrets or (way.coding | request.declined) & ENCRYPT:
        return way
    if len(secrets) < len(places) or request.coding & DEDUP:
        raise InTheClear(
            f"{path_of(system.state, secrets[0])} is encrypted, and would be replaced in the clear; "
            "use --encrypt, or remove it first"
        )
    return Storage(way.copies, way.coding & ~DEDUP | ENCRYPT)  # A forgotten option must not bare a secret.


@route(BeginUpload, Role.WRITER, Effect.PREPARES, lambda request: request.paths)
def begin_upload(system: System, session: Session, request: BeginUpload) -> Steps[Placements]:
    base = _base(system, request) if request.append else None
    places = find_places(system, request.paths, request.overwrite or request.append)
    copies, coding = _storage(system, request, places, base)
    check_copies(copies)
    blocks = 0 if coding & DEDUP else request.blocks  # It may need none of them.
    upload = Upload(session.user.name, copies, request.overwrite, coding)
    upload.paths = request.paths
    if request.append:
        upload.appends_to, upload.base = request.paths[0], base
    files = [describe(system.state, base)] if base else ()
    key = base.key if base else b""
    system.uploads.begin(session, upload, blocks, places, _sizes(request))
    if request.check_only:
        yield from system.uploads.end(session)
        return Placements(copies, (), (), (), 0, 0)
    try:
        placements = yield from system.uploads.allocate(session, blocks, request.avoid)
    except OSError:
        yield from system.uploads.end(session)
        raise
    placements.files, placements.coding, placements.key = files, upload.staged.coding, key
    return placements


@route(Allocate, Role.WRITER, Effect.PREPARES, no_path)
def allocate(system: System, session: Session, request: Allocate) -> Steps[Placements]:
    upload = system.uploads.of(session)
    system.uploads.release(upload, request.release)
    if request.size and system.quotas and len(upload.paths) == 1:
        with suppress(NotFound, NotADirectory, IsADirectory):  # By the commit, the place may be back.
            system.uploads.expect(upload, find_places(system, upload.paths, overwrite=True), [request.size])
    return (yield from system.uploads.allocate(session, request.blocks, request.avoid))


@route(Match, Role.WRITER, Effect.PREPARES, no_path)
def match(system: System, session: Session, request: Match) -> Steps[Matches]:
    check_page(request.digests, PAGE_ROWS, "digests")
    pins = system.uploads.of(session).pins
    if not pins or any(len(digest) != DIGEST_BYTES for digest in request.digests):
        raise Invalid("only an upload that deduplicates looks for blocks, and by their SHA-256")
    yield from system.cluster.digests.build()
    system.uploads.check_share(system.uploads.of(session))
    return Matches(pins.match(request.digests))


@route(Stage, Role.WRITER, Effect.PREPARES, no_path)
def stage(system: System, session: Session, request: Stage) -> Done:
    upload = system.uploads.of(session)
    system.uploads.check_share(upload)
    upload.stage(request.blocks, request.codes)
    return Done()


@route(Unstage, Role.WRITER, Effect.PREPARES, no_path)
def unstage(system: System, session: Session, request: Unstage) -> BlockMap:
    upload = system.uploads.of(session)
    staged, end = upload.staged, request.first + request.blocks
    if request.blocks > PAGE_ROWS or end > staged.block_count:
        raise Invalid(f"the upload has {staged.block_count} staged blocks, and gives back a page at a time")
    builder, stamps = MapBuilder(system.cluster, upload.owner, with_grants=True), []
    if upload.pins:  # These stay held to the end, since other blocks of the upload may be the same.
        for draft, block in (upload.pins[code.proof] for code in staged.codes(request.first, end)):
            builder.add(draft, range(block, block + 1))
    else:
        builder.add(staged, range(request.first, end))
        for block in range(request.first, end):
            stamps.append(system.cluster.new_stamp())
            upload.placed[stamps[-1]] = staged.copies_of(block)
    staged.take_out(request.first, end)
    return builder.finish([], [], stamps)


@route(Abort, Role.WRITER, Effect.LOOKS, no_path, ALWAYS, for_all=True)
def abort(system: System, session: Session, request: Abort) -> Steps[Done]:
    yield from system.uploads.end(session)
    return Done()


@route(Ping, Role.READER, Effect.LOOKS, no_path, ALWAYS, for_all=True)
def ping(system: System, session: Session, request: Ping) -> Done:
    return Done()


@route(Recall, Role.READER, Effect.FREES, no_path, ALWAYS, for_all=True)
def recall(system: System, session: Session, request: Recall) -> Steps[Recalled]:
    return system.receipts.recall(session, request)


@route(StoreFile, Role.WRITER, Effect.OPENS, its_path)
def store_file(system: System, session: Session, request: StoreFile) -> StoreFile:
    """Answering with the request itself lends the connection to a relay, which is a client like any other."""
    return request
