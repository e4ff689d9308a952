"""Ask once, before a tree is copied in, whether it will fit and how each part of it will be stored."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from protocol import paths
from protocol.coding import DEDUP, ENCRYPT
from protocol.messages.names import Entry
from protocol.messages.rules import Growth, Storage, Survey
from protocol.messages.transfer import BeginUpload
from yamafs.client.coding import Choice
from yamafs.client.transport import Transport, path_pages
from yamafs.client.upload import blocks_for


@dataclass
class _Load:
    files: int = 0
    size: int = 0
    blocks: int = 0


class Plan:
    """A directory that is yet to be made has no rules of its own, so it counts as its parent."""

    def __init__(self, *, append: bool = False) -> None:
        self._append = append
        self._anchors: dict[str, str] = {}
        self._loads: dict[str, _Load] = {}
        self._storages: dict[str, Storage] = {}

    def _anchor(self, path: str) -> str:
        parent = paths.parent(path)
        return self._anchors.get(parent, parent)

    def add(self, path: str, size: int | None, existing: Entry | None) -> None:
        """A file, or with no size a directory. Parents come first."""
        if size is None:
            if not existing:
                self._anchors[path] = self._anchor(path)
            return
        load = self._loads.setdefault(self._anchor(path), _Load())
        load.files += not existing
        load.size += size - (existing.size if existing and not self._append else 0)
        load.blocks += blocks_for(size)

    def add_places(self, directories: Iterable[str]) -> None:
        """For files of which it is not known what they replace, so that only their policies are asked."""
        self._loads.update((path, _Load()) for path in directories)

    def check(self, transport: Transport, copies: int | None, choice: Choice) -> None:
        blocks = Counter[int]()
        for page in path_pages(list(self._loads)):
            places = [Growth(path, self._loads[path].files, self._loads[path].size) for path in page]
            answer = transport.call(Survey(places, copies or 0, *choice))
            for path, storage in zip(page, answer.storages, strict=True):
                self._storages[path] = storage
                if storage.coding & ENCRYPT:
                    transport.keyring.key(f"the files in {path} are to be encrypted")
                blocks[storage.copies] += 0 if storage.coding & DEDUP else self._loads[path].blocks
        for number, count in (blocks or {copies or 0: 0}).items():
            transport.call(BeginUpload((), copies=number, blocks=count, check_only=True))

    def parts(self, path: str, other: str) -> bool:
        """Whether two files are stored in different ways, and so cannot share an upload."""
        storages = self._storages
        return len(storages) > 1 and storages.get(self._anchor(path)) != storages.get(self._anchor(other))
