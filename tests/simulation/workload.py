"""Writers and an admin who do things at random. Each writer keeps a model of its own directory."""

from contextlib import suppress
from functools import partial

from protocol import paths
from protocol.coding import COMPRESS, DEDUP, ENCRYPT
from protocol.errors import Error, NotFound
from protocol.messages import admin, names, rules, sharing
from protocol.messages.transfer import Abort, BeginUpload
from protocol.snapshots import FOLDER, snapshot_path
from tests.simulation.client import Client
from tests.simulation.network import LATE_MAX_S

CODINGS = (0, COMPRESS, 0, ENCRYPT, 0, COMPRESS | ENCRYPT)


class Interrupted(Exception):
    """The writer changes its mind, or dies, in the middle of an upload."""


class Actor(Client):
    """Repeats `choices` until told to stop."""

    def __init__(self, world, name, choices, pause_s):
        super().__init__(world, name)
        self.rng = world.rng
        self.stopping = False
        self.start(self._act(choices, pause_s))

    def _act(self, choices, pause_s):
        while True:
            yield self.rng.uniform(0, 2 * pause_s)
            if self.stopping:
                return
            with suppress(Error):
                yield from self.rng.choice(choices)()


class Writer(Actor):
    """`files` has what was acknowledged. `outcomes` has what the request under way may make of it."""

    def __init__(self, world, name):
        self.home = f"/{name}"
        self.files, self.outcomes, self._removed = {}, [], {}
        choices = [self._put] * 5 + [self._append] * 3 + [self._read, self._remove] * 2
        choices += [self._move, self._restore, self._remove_folder]
        choices += [self._copy, self._copy, self._snapshot, self._go_back, self._remove_snapshot]
        choices += [self._put_again] * 3
        self._digested = []
        world.invariants.writers.append(self)
        super().__init__(world, name, choices, 0.2)

    def _folder(self):
        return f"{self.home}/{self.rng.choice('ab')}"

    def _path(self):
        return f"{self._folder()}/{self.rng.randrange(3)}"

    def _existing(self, or_in_snapshot=False):
        found = [path for path in self.files if or_in_snapshot or FOLDER not in path]
        return self.rng.choice(found or [self._path()])

    def _change(self, steps, *outcomes):
        """After an error the change may have happened or not, but it is one or the other for good."""
        self.outcomes = list(outcomes)
        try:
            yield from steps
        except Error:
            yield from self.await_verdict()
            self.files = self.world.invariants.files_of(self)
        else:
            assert outcomes, f"{self.name} was granted the impossible"
            if len(outcomes) > 1:
                yield from self.await_verdict()
                outcomes = [self.world.invariants.files_of(self)]
            self.files = outcomes[0]
        finally:
            self.outcomes = []
        self.world.invariants.check_acknowledged(self)

    def _put(self):
        rng, world = self.rng, self.world
        new = {self._path(): world.new_content(rng.randint(0, 4)) for _ in range(rng.choice((1, 1, 1, 3)))}
        yield from self.call(names.MakeDirectories([paths.parent(path) for path in new], True, True))
        coding = CODINGS[len(world.contents) % len(CODINGS)]
        yield from self._upload(
            new, new, coding=coding, overwrite=rng.random() < 0.8, copies=rng.choice((0, 0, 0, 3))
        )

    def _put_again(self):
        """Blocks are known by their checksums, so one that is not matched is left out, not stored twice."""
        rng, path = self.rng, self._path()
        yield from self.call(names.MakeDirectories([paths.parent(path)], True, True))
        placements = yield from self.call(BeginUpload([path], overwrite=True, coding=DEDUP))
        try:
            matched = yield from self.match(self._digested[-4:])
        except Error:
            self.hang_up()
            raise
        self.world.counts["matched block"] += len(matched)
        fresh = self.world.new_content(rng.randint(0 if matched else 1, 2))
        self._digested += fresh
        new = {path: (*fresh, *rng.choices([*matched, *fresh], k=rng.randint(1, 3)))}
        yield rng.choice((0, 0, 0.5, 2))  # Meanwhile the matched blocks may be moved, harmed or purged.
        yield from self._upload(new, new, placements, matched=matched)

    def _append(self):
        path = self._existing()
        old = self.files.get(path, ())
        replaces = bool(old) and self.rng.random() < 0.7
        more = self.world.new_content(self.rng.choice((1, 1, 3)), old[-1] if replaces else b"")
        outcome = {path: old[: len(old) - replaces] + more}
        yield from self._upload({path: more}, outcome, append=True, replaces_last=replaces)

    def _upload(self, new, outcome, begun=None, **options):
        def maybe_interrupt():
            if self.rng.random() < 0.08:
                raise Interrupted

        steps = (partial(self.finish_upload, begun) if begun else self.upload)(
            new, before_step=maybe_interrupt, **options
        )
        with self.world.losses.uploading(new.values()):
            try:
                yield from self._change(steps, self.files | outcome)
            except Interrupted:
                yield from self._walk_away()

    def _walk_away(self):
        way = self.rng.choice(("abort", "hang up", "vanish"))
        self.world.note(f"upload ended: {way}", self.name)
        if way == "abort":
            yield from self.call(Abort())
        else:
            self._end.close(silently=way == "vanish")
            self._session = None  # Nothing on it awaits a verdict, and the daemon may never see it close.

    def _read(self):
        path = self._existing(or_in_snapshot=True)
        try:
            wanted = yield from self.locate(path)
        except NotFound:
            assert path not in self.files, f"{path} is gone"
            return
        content = self.files[path]
        self._check_read(wanted, content)
        self.world.clock.after(self.rng.uniform(0, LATE_MAX_S), self._check_read, wanted, content)

    def _check_read(self, wanted, content):
        for found, written in zip(self.fetch(wanted), content, strict=True):
            assert isinstance(found, Error) or found == written, "a read gave bytes that were not written"

    def _take_away(self, top, **flags):
        gone = {path: content for path, content in self.files.items() if paths.within(path, top)}
        for path, content in gone.items():
            self._removed.setdefault(path, []).append(content)
        left = {path: content for path, content in self.files.items() if path not in gone}
        request = names.Remove(top, purge=self.rng.random() < 0.4, **flags)
        yield from self._change(self.call(request), left)

    def _remove(self):
        yield from self._take_away(self._existing())

    def _remove_folder(self):
        yield from self._take_away(self._folder(), recursive=True)

    def _restore(self):
        path = self.rng.choice(list(self._removed) or [self._path()])
        versions = () if path in self.files else self._removed.get(path, ())
        yield from self._change(
            self.call(names.RestoreTrash(path)), *(self.files | {path: v} for v in versions)
        )

    def _move(self):
        old, new = (
            (self._existing(), self._path()) if self.rng.random() < 0.7 else (self._folder(), self._folder())
        )
        moved = {new + path[len(old) :]: data for path, data in self.files.items() if paths.within(path, old)}
        left = {path: content for path, content in self.files.items() if not paths.within(path, old)}
        yield from self._change(self.call(names.Move(old, new, overwrite=True)), left | moved)

    def _copied(self, old, new):
        """The files that a copy of a file or a tree would add. It leaves out the snapshots below."""
        below = {path[len(old) :]: data for path, data in self.files.items() if paths.within(path, old)}
        return {new + rest: data for rest, data in below.items() if FOLDER not in rest}

    def _copy(self):
        old, new = self._existing(or_in_snapshot=True), self._path()
        if self.rng.random() < 0.3:
            old, new = self._folder(), self._folder()
        request = sharing.CopyItem(old, new, recursive=True, overwrite=True)
        yield from self._change(self.call(request), self.files | self._copied(old, new))

    def _some_snapshot(self):
        folder, name = self._folder(), self.rng.choice("st")
        return folder, name, snapshot_path(folder, name)

    def _snapshot(self):
        folder, name, path = self._some_snapshot()
        outcome = self.files | self._copied(folder, path)
        yield from self._change(self.call(sharing.CreateSnapshot(folder, name)), outcome)

    def _go_back(self):
        folder, name, path = self._some_snapshot()
        replaced = self._copied(folder, folder)
        for old, content in replaced.items():
            self._removed.setdefault(old, []).append(content)
        left = {old: content for old, content in self.files.items() if old not in replaced}
        outcome = left | self._copied(path, folder)
        yield from self._change(self.call(sharing.RestoreSnapshot(folder, name)), outcome)

    def _remove_snapshot(self):
        folder, name, path = self._some_snapshot()
        left = {old: content for old, content in self.files.items() if not paths.within(old, path)}
        request = sharing.RemoveSnapshot(folder, name, purge=self.rng.random() < 0.5)
        yield from self._change(self.call(request), left)


class Admin(Actor):
    """Only a `daring` one leaves blocks with a single copy, which spares their nodes from damage."""

    def __init__(self, world, writers, daring):
        self._writers, self._daring = writers, daring
        choices = [self._set_copies, self._add_copy, self._add_node, self._upkeep, self._upkeep] * 2
        choices += [self._drain_node, self._remove_node, self._remove_node] + [self._remove_copy] * 2 * daring
        choices += [self._set_quota, self._set_quota, self._set_policy]
        super().__init__(world, "admin", choices, 0.4)

    def _block(self):
        files = [item for writer in self._writers for item in writer.files.items()]
        path, content = self.rng.choice(files or [("/none", ())])
        return path, self.rng.randrange(len(content) or 1)

    def _node(self):
        return self.rng.choice(list(self.world.nodes))

    def _set_copies(self):
        copies = self.rng.randint(1 if self._daring else 2, 3)
        yield from self.call(admin.SetCopies(self.rng.choice(("/", self._block()[0])), copies))

    def _directory(self):
        return self.rng.choice(self._writers).home + self.rng.choice(("", "/a", "/b"))

    def _set_quota(self):
        rng = self.rng
        holder = ("", rng.choice(self._writers).name) if rng.random() < 0.4 else (self._directory(), "")
        yield from self.call(rules.SetQuota(*holder, rng.choice((-1, 300, 900)), rng.choice((-1, 2, 4))))

    def _set_policy(self):
        copies, coding = self.rng.choice((0, 2, 3)), self.rng.choice((0, COMPRESS, DEDUP, ENCRYPT))
        yield from self.call(rules.SetPolicy(self._directory(), copies, coding, clear=True))

    def _add_copy(self):
        yield from self.call(admin.AddCopy(*self._block(), self._node()))

    def _drop(self, request):
        with self.world.losses.dropping():
            with suppress(Error):
                yield from self.call(request)
            yield from self.await_verdict()

    def _remove_copy(self):
        yield from self._drop(admin.RemoveCopy(*self._block(), self.rng.randrange(2)))

    def _add_node(self):
        yield from self.call(admin.AddNode(self._node()))

    def _drain_node(self):
        yield from self.call(admin.DrainNode(self._node()))

    def _remove_node(self):
        if not self.world.daemon.up:
            return
        members = self.world.daemon.system.cluster.members.values()
        names = [member.name for member in members if member.draining or not member.link]
        if self.world.losses.allow(name := self.rng.choice(names or [self._node()])):
            yield from self._drop(admin.RemoveNode(name))

    def _upkeep(self):
        requests = [admin.StartRebalance(), admin.StartRepair(), admin.StartScrub(), names.EmptyTrash()]
        requests += [admin.StartRebalance(), admin.Check(deep=self.rng.random() < 0.5), admin.GetStatus()]
        yield from self.call(self.rng.choice(requests))
