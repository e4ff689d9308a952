"""The steps of an upload. Nothing is published before the commit, and then everything is."""

from collections.abc import Sequence

from metadata.changes import AddFiles, FileRow, pack_words
from metadata.tree import Directory, File, row_words
from protocol.errors import Exists, Invalid, IsADirectory
from protocol.limits import COPIES_MAX, PAGE_ROWS
from protocol.messages.names import BINARY, CSV_CUTS, TEXT, Entries
from protocol.messages.session import Done, Ping
from protocol.messages.transfer import (
    Abort,
    Allocate,
    BeginUpload,
    BlockMap,
    Commit,
    NewFile,
    Placements,
    Stage,
    StoreFile,
    Unstage,
)
from yamafs.daemon.lookup import describe, find_place
from yamafs.daemon.routes.reads import MapBuilder
from yamafs.daemon.routes.registry import ALWAYS, Effect, check_page, its_path, no_path, route
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System
from yamafs.daemon.tasks import Steps
from yamafs.daemon.uploads import Upload


def check_copies(copies: int) -> None:
    if not 1 <= copies <= COPIES_MAX:
        raise Invalid(f"the number of copies must be from 1 to {COPIES_MAX}")


def _places(
    system: System, paths: Sequence[str], overwrite: bool
) -> list[tuple[Directory, str, File | None]]:
    """For each new file: its directory, its name, and the file that it would replace."""
    check_page(paths, PAGE_ROWS, "files")
    places, seen = [], set()
    for path in paths:
        directory, name = find_place(system.state, path)
        existing = directory.children.get(name)
        if isinstance(existing, Directory):
            raise IsADirectory(f"{path} is a directory")
        if existing and not overwrite:
            raise Exists(f"{path} already exists; use -f to replace it")
        if path in seen:
            raise Exists(f"{path} is given twice")
        seen.add(path)
        places.append((directory, name, existing))
    return places


@route(BeginUpload, Role.WRITER, Effect.PREPARES, lambda request: request.paths)
def begin_upload(system: System, session: Session, request: BeginUpload) -> Steps[Placements]:
    copies = request.copies or system.settings.copies
    check_copies(copies)
    _places(system, request.paths, request.overwrite)
    system.uploads.begin(session, copies, request.overwrite, request.blocks)
    if request.check_only:
        yield from system.uploads.end(session)
        return Placements(copies, (), (), (), 0, 0)
    try:
        return (yield from system.uploads.allocate(session, request.blocks, request.avoid))
    except OSError:
        yield from system.uploads.end(session)
        raise


@route(Allocate, Role.WRITER, Effect.PREPARES, no_path)
def allocate(system: System, session: Session, request: Allocate) -> Steps[Placements]:
    system.uploads.release(system.uploads.of(session), request.release)
    return (yield from system.uploads.allocate(session, request.blocks, request.avoid))


@route(Stage, Role.WRITER, Effect.PREPARES, no_path)
def stage(system: System, session: Session, request: Stage) -> Done:
    system.uploads.of(session).stage(request.blocks)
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
    del staged.words[request.first * row_words(upload.copies) : end * row_words(upload.copies)]
    return builder.finish([], [], stamps)


@route(Commit, Role.WRITER, Effect.ADDS, lambda request: [file.path for file in request.files])
def commit(system: System, session: Session, request: Commit) -> Steps[Entries]:
    upload = system.uploads.of(session)
    try:
        entries = _publish(system, upload, request)
    except OSError:
        yield from system.uploads.end(session)
        raise
    yield from system.uploads.end(session)
    return entries


def _mtime_ns(system: System, file: NewFile) -> int:
    return file.mtime_ns if file.mtime_ns or file.has_mtime else system.ledger.wall_ns


def _publish(system: System, upload: Upload, request: Commit) -> Entries:
    upload.stage(request.blocks)
    if sum(file.blocks for file in request.files) != upload.staged.block_count:
        raise Invalid(f"the files must take all of the upload's {upload.staged.block_count} staged blocks")
    if not all(file.type in (TEXT, BINARY) for file in request.files):
        raise Invalid(f"a file's type is '{TEXT}' or '{BINARY}'")
    if any(file.csv and (file.csv not in CSV_CUTS or file.type != TEXT) for file in request.files):
        raise Invalid("only text is cut as CSV, at 'records' or at 'lines'")
    places = _places(system, [file.path for file in request.files], upload.overwrite)

    rows, start, stride = [], 0, row_words(upload.copies)
    for file, (directory, name, existing) in zip(request.files, places, strict=True):
        words = upload.staged.words[start : (start := start + file.blocks * stride)]
        facts = (sum(words[::stride]), _mtime_ns(system, file), upload.owner)
        version = system.cluster.new_stamp()
        blocks = (upload.copies, pack_words(words), file.csv)
        rows.append(FileRow(directory.index, name, file.type, *facts, version, *blocks))
        if existing:
            system.trash.discard(existing)
    upload.staged.cut(0)
    system.ledger.commit(AddFiles(rows))
    return Entries([describe(system.state, directory.children[name]) for directory, name, _ in places])


@route(Abort, Role.WRITER, Effect.LOOKS, no_path, ALWAYS, for_all=True)
def abort(system: System, session: Session, request: Abort) -> Steps[Done]:
    yield from system.uploads.end(session)
    return Done()


@route(Ping, Role.READER, Effect.LOOKS, no_path, ALWAYS, for_all=True)
def ping(system: System, session: Session, request: Ping) -> Done:
    return Done()


@route(StoreFile, Role.WRITER, Effect.OPENS, its_path)
def store_file(system: System, session: Session, request: StoreFile) -> StoreFile:
    """Answering with the request itself lends the connection to a relay, which is a client like any other."""
    return request
