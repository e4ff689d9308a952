"""The commit of an upload: all of its files appear, or grow, in one turn of the loop.

Blocks that are too many for one turn go into a draft first, a slice at a time. A draft lies in the
trash, doomed, so a crash leaves nothing that the next start does not free.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from metadata.changes import AddFiles, AppendDraft, Change, ExtendFile, FileRow, PublishDraft, SetFileCopies
from metadata.tree import TRASH_INDEX, Directory, File
from protocol.coding import key_bytes
from protocol.errors import Exists, Invalid, IsADirectory, NotADirectory, NotFound, Stale
from protocol.limits import PAGE_ROWS
from protocol.messages.names import BINARY, CSV_CUTS, TEXT, Entries
from protocol.messages.transfer import Commit, NewFile
from yamafs.daemon.lookup import describe, find, find_place
from yamafs.daemon.policies import check_secrecy
from yamafs.daemon.routes.registry import Effect, check_page, route
from yamafs.daemon.sessions import Role, Session
from yamafs.daemon.system import System
from yamafs.daemon.tasks import SLICE_ITEMS, Steps, slices
from yamafs.daemon.uploads import Place, Upload


def find_places(system: System, paths: Sequence[str], overwrite: bool) -> list[Place]:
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


@route(Commit, Role.WRITER, Effect.ADDS, lambda request: [file.path for file in request.files])
def commit(system: System, session: Session, request: Commit) -> Steps[Entries]:
    upload = system.uploads.of(session)
    try:
        upload.stage(request.blocks, request.codes)
        _check_files(upload, request.files)
        if upload.pins:
            yield from upload.pins.check()
            system.uploads.of(session)
        places = _check_places(system, upload, request.files)
        _check_rules(system, upload, request.files, places)
        if upload.staged.block_count > SLICE_ITEMS:
            yield from _fill_drafts(system, session, request.files)
            yield from _follow_copies(system, session)
            places = _check_places(system, upload, request.files)
            _check_rules(system, upload, request.files, places)
        entries = _publish(system, upload, request.files, places)
    except OSError:
        yield from system.uploads.end(session)
        raise
    system.receipts.keep(session, entries)
    yield from system.uploads.end(session)
    return entries


def _check_files(upload: Upload, files: Sequence[NewFile]) -> None:
    staged, base = upload.staged, upload.base
    if sum(file.blocks for file in files) != staged.block_count:
        raise Invalid(f"the files must take all of the upload's {staged.block_count} staged blocks")
    if upload.appends_to and len(files) != 1:
        raise Invalid("an append is to one file")
    for file in files:
        if file.type not in (TEXT, BINARY):
            raise Invalid(f"a file's type is '{TEXT}' or '{BINARY}'")
        if file.csv and (file.csv not in CSV_CUTS or file.type != TEXT):
            raise Invalid(
                f"only text is cut as CSV, in one of these ways: {', '.join(filter(None, CSV_CUTS))}"
            )
        if len(file.key) != key_bytes(staged.coding):
            raise Invalid("an encrypted file needs a wrapped key, and no other file has one")
        if base and base.size and (base.type, file.type) == (BINARY, TEXT):
            raise Invalid(f"{file.path} is binary, and an append cannot make it text")
        if file.replaces_last:
            size = sum(staged.block_sizes(0, PAGE_ROWS))
            if (
                not base
                or not base.block_count
                or size < base.block_sizes(base.block_count - 1, base.block_count)[0]
            ):
                raise Invalid("only an append replaces a last block, and then with at least as many bytes")


def _check_places(system: System, upload: Upload, files: Sequence[NewFile]) -> list[Place]:
    if not upload.appends_to:
        return find_places(system, [file.path for file in files], upload.overwrite)
    path = files[0].path
    try:
        found = find(system.state, path)
    except (NotFound, NotADirectory):
        found = None
    if found is not upload.base:
        what = "moved, removed or replaced" if upload.base else "created by someone else"
        raise Stale(f"{path} was {what} during the append, so nothing was appended")
    return find_places(system, [path], overwrite=True)


def _check_rules(system: System, upload: Upload, files: Sequence[NewFile], places: list[Place]) -> None:
    """What the client announced counts no longer: these are the real places and sizes."""
    for directory in dict.fromkeys(place[0] for place in places):
        check_secrecy(
            system.state, directory, upload.staged.coding, "this upload began without; start it again"
        )
    if system.quotas:
        ends = accumulate((file.blocks for file in files), initial=0)
        sizes = [sum(upload.staged.block_sizes(first, end)) for first, end in pairwise(ends)]
        if (base := upload.base) and files[0].replaces_last:
            sizes[0] -= base.block_sizes(base.block_count - 1, base.block_count)[0]
        system.uploads.expect(upload, places, sizes)


def _row(system: System, upload: Upload, file: NewFile, place: tuple[int, str], blocks: range) -> FileRow:
    width, words = upload.rows(blocks)
    size = sum(upload.staged.block_sizes(blocks.start, blocks.stop))
    mtime_ns, version = _mtime_ns(system, file), system.cluster.new_stamp()
    codes = upload.staged.packed_codes(blocks.start, blocks.stop)
    content = (upload.copies, words, file.csv, upload.staged.coding, file.key, codes, width)
    return FileRow(place[0], place[1], file.type, size, mtime_ns, upload.owner, version, *content)


def _extension(system: System, upload: Upload, file: NewFile, base: File, kept: int, blocks: range) -> Change:
    assert base.parent
    end = (base.parent.index, base.name, base.size, kept)
    content = (*upload.rows(blocks), file.key, upload.staged.packed_codes(blocks.start, blocks.stop))
    return ExtendFile(*end, file.type, file.csv, _mtime_ns(system, file), *content)


def _mtime_ns(system: System, file: NewFile) -> int:
    return file.mtime_ns if file.mtime_ns or file.has_mtime else system.ledger.wall_ns


def _fill_drafts(system: System, session: Session, files: Sequence[NewFile]) -> Steps[None]:
    """The first files, as many as fit in one slice, need no draft. Each of the others gets one."""
    upload, ledger = system.uploads.of(session), system.ledger
    end, effort, before = 0, 0, 0
    for number, file in enumerate(files):
        start, end = end, end + file.blocks
        if end <= SLICE_ITEMS:
            continue
        for first in range(start, end, SLICE_ITEMS):
            blocks = range(first, min(first + SLICE_ITEMS, end))
            if draft := upload.drafts.get(number):
                ledger.commit(_extension(system, upload, file, draft, draft.block_count, blocks))
            else:
                key = system.trash.begin_draft(file.path)
                ledger.commit(AddFiles([_row(system, upload, file, (TRASH_INDEX, key), blocks)]))
                upload.drafts[number] = system.state.file(TRASH_INDEX, key)
            upload.drafted = range(upload.drafted.start if upload.drafted else first, blocks.stop)
            if (effort := effort + len(blocks) + 8) >= SLICE_ITEMS:
                # Staying one slice ahead of the journal keeps each of its records small.
                yield lambda before=before: ledger.durable >= before or ledger.stuck  # type: ignore[misc]
                effort, before = 0, system.state.sequence
                system.uploads.of(session)
                if ledger.stuck:
                    raise ledger.stuck.with_traceback(None)


def _follow_copies(system: System, session: Session) -> Steps[None]:
    """Joining a draft looks at none of its blocks, so they must first learn of a `setrep` of the file."""
    upload = system.uploads.of(session)
    while (base := upload.base) and (draft := upload.drafts[0]).copies != base.copies:
        system.ledger.commit(SetFileCopies(TRASH_INDEX, draft.name, base.copies))
        for number, blocks in enumerate(slices(range(draft.block_count))):
            if number:
                yield None
                system.uploads.of(session)
            for block in blocks:
                system.cluster.health.assess(draft, block)


def _publish(system: System, upload: Upload, files: Sequence[NewFile], places: list[Place]) -> Entries:
    ledger, rows, end = system.ledger, [], 0
    for number, (file, (directory, name, existing)) in enumerate(zip(files, places, strict=True)):
        blocks = range(end, end := end + file.blocks)
        draft, mtime_ns = upload.drafts.pop(number, None), _mtime_ns(system, file)
        key = draft.name if draft else ""
        if base := upload.base:
            kept = base.block_count - file.replaces_last
            if file.replaces_last:
                system.copier.cancel(base, kept)
            if draft:
                ledger.commit(AppendDraft(directory.index, name, base.size, kept, key, draft.size, mtime_ns))
            elif file.blocks or file.mtime_ns or file.has_mtime:
                ledger.commit(_extension(system, upload, file, base, kept, blocks))
        else:
            if existing:
                system.trash.discard(existing)
            if draft:
                ledger.commit(PublishDraft(directory.index, name, key, draft.size, mtime_ns))
            else:
                rows.append(_row(system, upload, file, (directory.index, name), blocks))
        if draft:
            system.trash.end_draft(key)
    upload.staged.cut(0)
    if rows:
        ledger.commit(AddFiles(rows))
    return Entries([describe(system.state, directory.children[name]) for directory, name, _ in places])
