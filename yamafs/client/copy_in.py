"""Copy local files and trees in. Everything is checked first, so that bad input changes nothing."""

import io
import logging
import os
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import IO, NamedTuple

from protocol import paths
from protocol.errors import (
    Denied,
    Error,
    Exists,
    Invalid,
    IsADirectory,
    NotADirectory,
    NotEmpty,
    NotFound,
    from_os,
)
from protocol.frames import Buffer
from protocol.limits import MIB, PAGE_BYTES, PAGE_ROWS
from protocol.messages.names import Entry, MakeDirectories, Remove
from yamafs.client import listing
from yamafs.client.coding import Choice
from yamafs.client.cutting import Csv, check_cut
from yamafs.client.plan import Plan
from yamafs.client.sources import Item, local_items
from yamafs.client.transfers import Meter, Progress, Transferred
from yamafs.client.transport import Transport, path_pages
from yamafs.client.upload import FileSink, Notify, Upload, check_mtime, persevere

log = logging.getLogger("yamafs")

BATCH_BYTES = 256 * MIB


@dataclass(frozen=True)
class PutOptions:
    overwrite: bool = False
    recursive: bool = False
    type: str | None = None
    copies: int | None = None
    progress: Progress | None = None
    notify: Notify | None = None
    keep_mtime: bool = False  # Of local files.
    append: bool = False
    csv: Csv = None
    choice: Choice = Choice()  # noqa: RUF009 - it is immutable

    def __post_init__(self) -> None:
        check_cut(self.type, self.csv)
        if self.append and self.overwrite:
            raise Invalid("a file is either appended to or replaced; choose one")

    def begin(self, transport: Transport, paths: Sequence[str], sizes: Sequence[int]) -> Upload:
        return Upload(
            transport,
            paths,
            overwrite=self.overwrite,
            append=self.append,
            copies=self.copies,
            choice=self.choice,
            sizes=sizes,
        )


def put_stream(
    transport: Transport, source: IO[bytes], path: str, options: PutOptions, size: int | None = None
) -> Transferred:
    if isinstance(source, io.TextIOBase):
        raise Invalid("the source is open in text mode; open it with 'rb'")
    meter, name = Meter(options.progress, size), getattr(source, "name", None)
    label = name.replace("<stdin>", "standard input") if isinstance(name, str) else "the input"
    start = _position(source)

    def send() -> None:
        meter.done.size = 0
        with options.begin(transport, [path], [size or 0]) as upload:
            sink = FileSink(upload, path, options.type, label, options.notify, options.csv)
            sink.read_from(source, meter.advance)
            sink.finish()
            upload.commit()

    persevere(send, lambda: _go_back(source, start))
    meter.done.files = 1
    return meter.done


def _position(source: IO[bytes]) -> int | None:
    """None for a source that can be read only once."""
    try:
        return source.tell() if source.seekable() else None
    except (OSError, AttributeError):
        return None


def _go_back(source: IO[bytes], position: int | None) -> bool:
    try:
        return position is not None and source.seek(position) in (position, None)
    except OSError:  # Such as a decompressor that reads a pipe.
        return False


def put_paths(transport: Transport, pairs: Sequence[tuple[str, str]], options: PutOptions) -> Transferred:
    """Copy each local path to its remote path. Small files travel, and are published, in batches."""
    plan = Plan(append=options.append)
    size, present = _survey(transport, pairs, options, plan)
    meter = Meter(options.progress, size)
    walks = (local_items(*pair, lambda _text: None, recursive=options.recursive) for pair in pairs)
    items = (item for walk in walks for item in walk)
    put_items(transport, items, present, options, plan, meter)
    return meter.done


def put_contents(transport: Transport, contents: Mapping[str, Buffer], options: PutOptions) -> None:
    """Store each content at its path, in batches as `put_paths` does."""
    items = [Item(path, path, len(content), 0, content) for path, content in contents.items()]
    plan = Plan()
    if len(directories := set(map(paths.parent, contents))) > 1:
        plan.add_places(directories)
        plan.check(transport, options.copies, options.choice)
    put_items(transport, items, (), options, plan, Meter(None, None))


class _Batch(NamedTuple):
    directories: list[str]
    files: list[Item]
    is_last: bool = False


def _batches(
    items: Iterable[Item], present: Container[str], files_max: int, plan: Plan, meter: Meter
) -> Iterator[_Batch]:
    batch, batch_bytes, name_bytes = _Batch([], []), 0, 0
    for item in items:
        if item.size is None:
            meter.done.directories += 1
            if item.path not in present:
                batch.directories.append(item.path)
            continue
        is_full = len(batch.files) == files_max or batch_bytes >= BATCH_BYTES or name_bytes >= PAGE_BYTES
        if is_full or (batch.files and plan.parts(batch.files[-1].path, item.path)):
            yield batch
            batch, batch_bytes, name_bytes = _Batch([], []), 0, 0
        batch.files.append(item)
        batch_bytes, name_bytes = batch_bytes + item.size, name_bytes + 4 * len(item.path)
    yield batch._replace(is_last=True)


def put_items(
    transport: Transport,
    items: Iterable[Item],
    present: Container[str],
    options: PutOptions,
    plan: Plan,
    meter: Meter,
) -> None:
    """While one batch is synced and published, the next is read and sent. `present` directories exist."""
    made: list[str] = []  # The directories of the batches that are not published yet.
    publishing: Future[None] | None = None

    def send(files: list[Item]) -> Upload:
        before = meter.done.size

        def from_the_start() -> Upload:
            meter.done.size = before
            return _send_files(transport, files, options, meter)

        return persevere(from_the_start, lambda: _can_be_read_again(files))

    def publish(upload: Upload, files: list[Item], directories: int) -> None:
        sent = [upload]

        def commit() -> None:
            with sent.pop() if sent else _send_files(transport, files, options, Meter(None, None)) as latest:
                latest.commit()

        persevere(commit, lambda: _can_be_read_again(files))
        meter.done.files += len(files)
        del made[:directories]

    try:
        with ThreadPoolExecutor(1, "yamafs-publish") as publisher:
            for batch in _batches(items, present, 1 if options.append else PAGE_ROWS, plan, meter):
                for page in path_pages(batch.directories):
                    transport.call(MakeDirectories(page, exist_ok=True))
                    made += page
                with ExitStack() as undo:
                    upload = undo.enter_context(send(batch.files)) if batch.files else None
                    if publishing:
                        publishing.result()
                    if upload and batch.is_last:
                        publish(upload, batch.files, len(made))
                    elif upload:
                        publishing = publisher.submit(publish, upload, batch.files, len(made))
                        undo.pop_all()
    except Error:
        with suppress(Error):  # The first failure is the one to report.
            for path in reversed(made):
                with suppress(NotEmpty, NotFound):  # Someone else has a hand in it by now.
                    transport.call(Remove(path, directory=True, purge=True))
        raise


def _can_be_read_again(files: list[Item]) -> bool:
    return all(item.content is not None or os.path.isfile(item.local) for item in files)


def _send_files(transport: Transport, files: list[Item], options: PutOptions, meter: Meter) -> Upload:
    names, sizes = [item.path for item in files], [item.size or 0 for item in files]
    with ExitStack() as undo:
        upload = undo.enter_context(options.begin(transport, names, sizes))
        for item in files:
            sink = FileSink(upload, item.path, options.type, item.local, options.notify, options.csv)
            if item.content is not None:
                sink.write(item.content)
                sink.finish()
                continue
            try:
                source = open(item.local, "rb", buffering=0)  # noqa: SIM115 - only this error is the file's
            except OSError as error:
                raise from_os(error, f"cannot read {item.local}") from None
            with source:
                # Taken first, so that a file which changes while it is read will look newer than its copy.
                mtime_ns = check_mtime(os.fstat(source.fileno()).st_mtime_ns) if options.keep_mtime else None
                sink.read_from(source, meter.advance)
            sink.finish(mtime_ns)
        undo.pop_all()
    return upload


def _survey(
    transport: Transport, pairs: Sequence[tuple[str, str]], options: PutOptions, plan: Plan
) -> tuple[int, set[str]]:
    """Find what would fail halfway. Returns the size of it all, and the directories that exist already."""
    size = count = directories = 0
    targets: set[str] = set()
    present: set[str] = set()
    for local, path in pairs:
        if path in targets:
            raise Exists(f"{path} would be copied from two sources")
        targets.add(path)
        # One file needs no look at its place: opening its upload is the check.
        for item, existing in compare(transport, local, path, options, look_up_file=len(pairs) > 1):
            count, directories = count + 1, directories + (item.size is None)
            size += item.size or 0
            plan.add(item.path, item.size, existing)
            if item.size is None and existing:
                present.add(item.path)
    if count > 1 or directories:
        plan.check(transport, options.copies, options.choice)
    return size, present


def compare(
    transport: Transport, local: str, path: str, options: PutOptions, *, look_up_file: bool = True
) -> Iterator[tuple[Item, Entry | None]]:
    """Each local item, with what is in its place now. Raises for one that cannot be copied there."""
    # The remote directories on the way to the current item, with what they already hold.
    trail: list[tuple[str, dict[str, Entry]]] = []
    for item in local_items(local, path, options.notify or log.warning, recursive=options.recursive):
        if item.size is not None and not os.access(item.local, os.R_OK):
            raise Denied(f"cannot read {item.local}: Permission denied")
        while trail and trail[-1][0] != paths.parent(item.path):
            trail.pop()
        if trail:
            existing = trail[-1][1].get(paths.basename(item.path))
        else:
            existing = listing.lookup(transport, item.path) if item.size is None or look_up_file else None
        _check_clash(item, existing, options)
        if item.size is None:
            held = listing.scan(transport, item.path) if existing else ()
            trail.append((item.path, {entry.name: entry for entry in held}))
        yield item, existing


def _check_clash(item: Item, existing: Entry | None, options: PutOptions) -> None:
    if existing is None:
        return
    if item.size is None and not existing.is_directory:
        raise NotADirectory(f"{item.path} is a file, and {item.local} is a directory")
    if item.size is not None and existing.is_directory:
        raise IsADirectory(f"{item.path} is a directory, and {item.local} is a file")
    if item.size is not None and not (options.overwrite or options.append):
        raise Exists(f"{item.path} already exists; use -f to replace it")
