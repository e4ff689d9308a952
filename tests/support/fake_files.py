"""The files and folders of a `FakeDisk`: what the cache shows, and what a power cut would leave."""

PAGE_BYTES = 4096


class SparseBytes:
    """A file's content. Holes, and the unwritten end of a page, take no memory."""

    def __init__(self, size=0, pages=()):
        self.size = size
        self.pages = dict(pages)

    def copy(self):
        return SparseBytes(self.size, self.pages)

    def read(self, offset, size):
        end = min(offset + size, self.size)
        numbers = range(offset // PAGE_BYTES, -(-end // PAGE_BYTES))
        data = b"".join(self.pages.get(number, b"").ljust(PAGE_BYTES, b"\0") for number in numbers)
        return data[offset % PAGE_BYTES :][: max(end - offset, 0)]

    def write(self, offset, data):
        position = 0
        while position < len(data):
            number, start = divmod(offset + position, PAGE_BYTES)
            part = data[position : position + PAGE_BYTES - start]
            page = self.pages.get(number, b"")
            self.pages[number] = page[:start].ljust(start, b"\0") + part + page[start + len(part) :]
            position += len(part)
            self.size = max(self.size, offset + position)

    def punch(self, offset, size):
        numbers = range(offset // PAGE_BYTES, -(-(offset + size) // PAGE_BYTES))
        for number in [n for n in min(numbers, self.pages, key=len) if n in numbers and n in self.pages]:
            page = self.pages.pop(number)
            start, end = max(offset - number * PAGE_BYTES, 0), offset + size - number * PAGE_BYTES
            if start or end < PAGE_BYTES:
                self.pages[number] = page[:start] + bytes(len(page[start:end])) + page[end:]

    def resize(self, size):
        if size < self.size:
            self.punch(size, self.size - size + PAGE_BYTES)
        self.size = size

    def new_pages(self, offset, size):
        """How many pages a write here would add."""
        numbers = range(offset // PAGE_BYTES, -(-(offset + size) // PAGE_BYTES))
        return sum(number not in self.pages for number in numbers)


class FileNode:
    """`unsynced` holds the edits that `cached` shows and `durable` does not: (method, *arguments)."""

    def __init__(self):
        self.cached = SparseBytes()
        self.durable = SparseBytes()
        self.unsynced = []
        self.diverged = False  # The cache shows writes that a failed sync has given up.
        self.owner = None

    def copy(self):
        twin = FileNode()
        twin.cached, twin.durable = self.cached.copy(), self.durable.copy()
        twin.unsynced, twin.diverged = list(self.unsynced), self.diverged
        return twin

    def edit(self, *edit):
        _apply(self.cached, [edit])
        self.unsynced.append(edit)

    def sync(self):
        _apply(self.durable, self.unsynced)
        self.unsynced = []

    def fail_sync(self, rng):
        """Like Linux, maybe give up on the dirty data, and let the next sync succeed without it."""
        if rng.random() < 0.75:
            self.unsynced = [edit for edit in self.unsynced if edit[0] != "write"]
            self.diverged = True
            if rng.random() < 0.5:
                self.evict()

    def evict(self):
        if self.diverged:
            self.cached, self.diverged = self.durable.copy(), False
            _apply(self.cached, self.unsynced)

    def lose_power(self, rng, keep_chance):
        for edit in self.unsynced:
            if rng.random() < keep_chance:
                _apply(self.durable, [edit])
            elif edit[0] == "write" and keep_chance and rng.random() < 0.5:
                _garble(self.durable, *edit[1:], rng)
        self.cached, self.unsynced, self.diverged = self.durable.copy(), [], False


class FolderNode:
    """Each maps a name to a node."""

    def __init__(self):
        self.cached = {}
        self.durable = {}


def _apply(content, edits):
    for method, *arguments in edits:
        getattr(content, method)(*arguments)


def _garble(content, offset, data, rng):
    """Only the start of the write arrives, or only its end, or it arrives with noise in it."""
    cut = rng.randrange(len(data) or 1)
    way = rng.randrange(3)
    if way == 0:
        content.write(offset, data[:cut])
    elif way == 1:
        content.write(offset + cut, data[cut:])
    else:
        content.write(offset, data)
        content.write(offset + cut, rng.randbytes(rng.randint(0, min(len(data) - cut, PAGE_BYTES))))
