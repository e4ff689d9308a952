"""A client's side of the protocol, as generators: yield seconds to sleep, or None to await the daemon."""

from contextlib import suppress
from functools import partial
from itertools import islice

from xxhash import xxh3_64_intdigest as checksum_of

from protocol.coding import COMPRESS, DEDUP, BlockCode, key_bytes, proof_bytes
from protocol.errors import Error, Unreachable
from protocol.messages.names import BINARY
from protocol.messages.session import Failure
from protocol.messages.slots import ConfirmSlots, WriteSlots
from protocol.messages.transfer import (
    Abort,
    Allocate,
    BeginUpload,
    Commit,
    Locate,
    Match,
    NewFile,
    Stage,
    StoredBlock,
)
from protocol.reading import Location, Wanted, read_blocks
from tests.simulation.network import LATE_MAX_S
from tests.simulation.pool import Pool
from yamafs.daemon.sessions import Role, User

PATIENCE_S = 5.0
WAVES_FAILED_MAX = 3


def code_of(block, coding):
    """Blocks stand for stored bytes, so a code only has to follow from its block."""
    return BlockCode(
        len(block) * (3 if coding & (COMPRESS | DEDUP) else 1), (2 * block[::-1])[: proof_bytes(coding)]
    )


def key_of(content, coding):
    """Like a real wrapped key, it changes with the file's end."""
    return b"".join(content[-1:])[::-1].ljust(100)[: key_bytes(coding)]


class Client:
    def __init__(self, world, name):
        self.world = world
        self.name = name
        self.busy = False
        self._end = self._session = None
        self._request_id = 0
        self._awaited = None

    # Running

    def start(self, steps):
        self.busy, self._steps = True, steps
        self._advance()

    def do(self, steps):
        """Run the world until these steps are over, and return their result."""
        self.start(steps)
        self.world.clock.run_until(lambda: not self.busy, f"{self.name} to finish")
        return self._result

    def ask(self, request):
        return self.do(self.call(request))

    def _advance(self, value=None):
        try:
            sleep_s = self._steps.send(value)
        except StopIteration as end:
            self.busy, self._result = False, end.value
        else:
            if sleep_s is not None:
                self.world.clock.after(sleep_s, self._advance)

    # The daemon

    def call(self, request):
        if not self._end or not self._end.open:
            self._end, self._session = self.world.daemon.accept(self.name, User(self.name, Role.ADMIN))
            self._end.hear, self._core = self._hear, self.world.daemon.core
        self._awaited = self._request_id = self._request_id + 1
        self._end.send(request, self._request_id)
        self.world.clock.after(PATIENCE_S, self._give_up, self._request_id)
        answer = yield None
        failed = answer is None or isinstance(answer, Failure)
        self.world.note(type(request).__name__ + " failed" * failed, self.name, getattr(answer, "text", ""))
        if failed:
            raise answer.error() if answer else Unreachable("lost the daemon")
        return answer

    def _hear(self, frame):
        if frame is None:
            self._end.close()
        if self._awaited:
            assert frame is None or frame[0] == self._awaited
            self._awaited = None
            self._advance(frame and frame[1])

    def _give_up(self, request_id):
        if self._awaited == request_id:
            self._hear(None)

    def hang_up(self):
        if self._end:
            self._end.close()

    def await_verdict(self):
        """Hang up, and wait until whatever was asked has happened for good or never will."""
        daemon, session = self.world.daemon, self._session
        self.hang_up()
        while not daemon.is_settled or (
            session and daemon.core is self._core and (session.open or session.busy)
        ):
            yield 0.1

    # Writing

    def upload(
        self,
        files,
        *,
        overwrite=False,
        copies=0,
        coding=0,
        append=False,
        replaces_last=False,
        before_step=lambda: None,
    ):
        """Store {path: blocks}. `before_step` may raise, to end the upload there."""
        blocks = sum(map(len, files.values()))
        sizes = [sum(map(len, content)) for content in files.values()]
        placements = yield from self.call(
            BeginUpload(list(files), overwrite, copies, blocks, append=append, coding=coding, sizes=sizes)
        )
        yield from self.finish_upload(placements, files, replaces_last=replaces_last, before_step=before_step)

    def match(self, blocks):
        """Those that the open upload need not send."""
        answer = yield from self.call(Match([code_of(block, DEDUP).proof for block in blocks]))
        return [block for block, is_found in zip(blocks, answer.found, strict=True) if is_found]

    def finish_upload(self, placements, files, *, matched=(), replaces_last=False, before_step=lambda: None):
        blocks = [block for content in files.values() for block in content]
        stamps, avoid, failures, staged = dict.fromkeys(matched, 0), [], 0, 0
        coding = placements.coding
        while pending := [block for block in dict.fromkeys(blocks) if block not in stamps]:
            before_step()
            wave = dict(zip(placements.stamps, pending, strict=False))
            failed = yield from self._send_wave(placements, wave)
            stamps.update((block, stamp) for stamp, block in wave.items() if stamp not in failed)
            avoid = [error.node for error in failed.values()] or avoid
            if (failures := failures + bool(failed)) > WAVES_FAILED_MAX:
                yield from self.call(Abort())
                raise next(iter(failed.values()))
            if left := len(set(blocks) - stamps.keys()):
                placements = yield from self.call(Allocate(left, avoid, list(failed)))
        stored = [StoredBlock(stamps.pop(block, 0), len(block), checksum_of(block)) for block in blocks]
        codes = [code_of(block, coding) for block in blocks if coding]
        if self.world.rng.random() < 0.3:
            staged = self.world.rng.randint(0, len(stored))
            yield from self.call(Stage(stored[:staged], codes[:staged]))
        before_step()
        new = [
            NewFile(path, BINARY, len(content), replaces_last=replaces_last, key=key_of(content, coding))
            for path, content in files.items()
        ]
        yield from self.call(Commit(new, stored[staged:], codes[staged:]))

    def _send_wave(self, placements, wave):
        """Write and confirm {stamp: block}, and return the errors by stamp."""
        network, rows, failed, by_node = self.world.network, iter(placements.slots), {}, {}
        for stamp, data in wave.items():
            chain, block = list(islice(rows, placements.copies)), (stamp, len(data), checksum_of(data))
            contacts = [placements.nodes[copy.node] for copy in chain]
            for hop, contact in enumerate(contacts):
                slots, grants = [c.slot for c in chain[hop:]], [c.grant for c in chain[hop:]]
                request = WriteSlots([StoredBlock(*block)], slots, grants, contacts[hop + 1 :])
                by_node.setdefault(contact.name, []).append((stamp, slots[0], partial(_write, request, data)))
        for name, writes in by_node.items():
            yield network.delay_s()
            for stamp, _, write in writes:
                if error := self._send(name, write):
                    failed[stamp] = error
        for name, writes in by_node.items():
            yield network.delay_s()
            if written := [(slot, stamp) for stamp, slot, _ in writes if stamp not in failed]:
                slots, stamps = zip(*written, strict=True)
                if error := self._send(name, partial(_confirm, ConfirmSlots(slots, stamps))):
                    failed.update(dict.fromkeys(stamps, error))
        return failed

    def _send(self, name, request):
        """A request that timed out may still arrive, and one that did arrive may come again."""
        world = self.world
        world.network.echo(world.clock.after, self._arrive_late, name, request)
        try:
            if world.rng.random() < world.network.echoes / 8:
                world.clock.after(world.rng.uniform(0, LATE_MAX_S), self._arrive_late, name, request)
                raise Unreachable(f"{name} does not answer", name)
            world.nodes[name].serve(self.name, request)
        except Error as error:
            return error
        return None

    def _arrive_late(self, name, request):
        self.world.counts["late request"] += 1
        with suppress(Error):
            self.world.nodes[name].serve(self.name, request)

    # Reading

    def locate(self, path):
        """The blocks of a file of one page at most."""
        page = yield from self.call(Locate([path]))
        copies = (Location(page.nodes[copy.node], copy.slot, copy.grant) for copy in page.slots)
        return [Wanted(size, checksum, list(islice(copies, count))) for size, checksum, count in page.blocks]

    def fetch(self, wanted):
        """For each block, its bytes or an error."""
        return tuple(read_blocks(Pool(self.world, self.name), wanted))

    def read(self, path):
        return self.fetch((yield from self.locate(path)))


def _write(request, data, node):
    node.write(request, node.check_write(request, data))


def _confirm(request, node):
    node.confirm(request)
