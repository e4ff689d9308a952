"""The steps of an upload up to its commit. None of them publishes anything."""

from collections.abc import Sequence
from contextlib import suppress

from metadata.tree import File
from protocol.coding import DEDUP, ENCRYPT, NO_DEDUP_OF_SECRETS, coding_names, is_coding
from protocol.errors import Corrupt, Invalid, IsADirectory, NotADirectory, NotFound
from protocol.limits import BLOCK_BYTES, COPIES_MAX, PAGE_ROWS
from protocol.messages.session import Done, Ping, Recall, Recalled
from protocol.messages.transfer import (
    Abort,
    Allocate,
    BeginUpload,
    BlockMap,
    Placements,
    Stage,
    StoreFile,
    Unstage,
)
from protocol.text import counted
from yamafs.daemon.lookup import describe
from yamafs.daemon.routes.commits import find_places
from yamafs.daemon.routes.reads import MapBuilder
from yamafs.daemon.routes.registry import ALWAYS, Effect, its_path, no_path, route
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System
from yamafs.daemon.tasks import Steps
from yamafs.daemon.uploads import Upload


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


def _coding(request: BeginUpload, base: File | None) -> int:
    coding = base.coding if base else request.coding
    if request.coding & ENCRYPT and request.coding & DEDUP:
        raise Invalid(NO_DEDUP_OF_SECRETS)
    if not is_coding(request.coding) or request.coding & request.declined:
        raise Invalid("that is no coding which this daemon knows")
    for how, flags in (("without", request.coding & ~coding), ("with", request.declined & coding)):
        if flags:
            option = coding_names(flags)[0]
            raise Invalid(f"{request.paths[0]} was stored {how} --{option}, and an append cannot change that")
    return coding


@route(BeginUpload, Role.WRITER, Effect.PREPARES, lambda request: request.paths)
def begin_upload(system: System, session: Session, request: BeginUpload) -> Steps[Placements]:
    base = _base(system, request) if request.append else None
    copies = base.copies if base else request.copies or system.settings.copies
    check_copies(copies)
    places = find_places(system, request.paths, request.overwrite or request.append)
    upload = Upload(session.user.name, copies, request.overwrite, _coding(request, base))
    upload.paths = request.paths
    if request.append:
        upload.appends_to, upload.base = request.paths[0], base
    files = [describe(system.state, base)] if base else ()
    key = base.key if base else b""
    system.uploads.begin(session, upload, request.blocks, places, _sizes(request))
    if request.check_only:
        yield from system.uploads.end(session)
        return Placements(copies, (), (), (), 0, 0)
    try:
        placements = yield from system.uploads.allocate(session, request.blocks, request.avoid)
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


@route(Stage, Role.WRITER, Effect.PREPARES, no_path)
def stage(system: System, session: Session, request: Stage) -> Done:
    system.uploads.of(session).stage(request.blocks, request.codes)
    return Done()


@route(Unstage, Role.WRITER, Effect.PREPARES, no_path)
def unstage(system: System, session: Session, request: Unstage) -> BlockMap:
    upload = system.uploads.of(session)
    staged, end = upload.staged, request.first + request.blocks
    if request.blocks > PAGE_ROWS or end > staged.block_count:
        raise Invalid(f"the upload has {staged.block_count} staged blocks, and gives back a page at a time")
    builder, stamps = MapBuilder(system.cluster, upload.owner, with_grants=True), []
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
