"""The damage done on purpose, and how much more two copies can bear. A block is known by its checksum."""

from contextlib import contextmanager

from xxhash import xxh3_64_intdigest as checksum_of

VERDICT_LIFE_S = 30.0


class Losses:
    """`harmed` has, for a block, the nodes whose copy may be bad. Any other bad copy is a bug."""

    def __init__(self, world):
        self.harmed = {}
        self.admin_is_dropping = False
        self._world = world
        self._uploading = set()
        self._troubled_s = {}
        self._ever_harmed = set()
        self._vouched_s = {}

    @contextmanager
    def uploading(self, contents):
        checksums = {checksum_of(block) for content in contents for block in content}
        self._uploading |= checksums
        try:
            yield
        finally:
            self._uploading -= checksums

    @contextmanager
    def dropping(self):
        """The admin gives up copies, trusting the others to last until that is done."""
        self.admin_is_dropping = True
        try:
            yield
        finally:
            self.admin_is_dropping = False

    def _jobs(self):
        jobs = self._world.daemon.system.copier.jobs.values()
        return {job.file.content(job.block)[1]: job for job in jobs if job.is_wanted}

    def on_node(self, name):
        """The blocks that are on a node, or may be on their way there."""
        blocks = self._world.invariants.blocks
        held = {checksum for checksum, block in blocks.items() if name in block.copies}
        return held | self._uploading | {key for key, job in self._jobs().items() if job.target.name == name}

    def allow(self, name, checksums=None):
        """If the node can lose these blocks, or all, expect that of it and return True."""
        if not self._world.daemon.is_settled or self.admin_is_dropping:
            return False
        self._forget_healed()
        checksums = self.on_node(name) if checksums is None else checksums
        jobs = self._jobs()
        if not all(self._can_lose(name, checksum, jobs.get(checksum)) for checksum in checksums):
            return False
        self.expect(name, checksums)
        return True

    def _can_lose(self, name, checksum, job):
        invariants = self._world.invariants
        if self.harmed.get(checksum, set()) - {name}:
            return False
        if (block := invariants.blocks.get(checksum)) is None:
            return True
        others = {node for node, slot in block.copies.items() if invariants.is_intact(node, slot, checksum)}
        if job and job.replaces and job.target.name == name:
            others.discard(self._world.daemon.state.nodes[job.replaces[0]].record.name)
        return block.wanted > 1 and bool(others - {name})

    def expect(self, name, checksums):
        for checksum in checksums:
            self.harmed.setdefault(checksum, set()).add(name)
            self._ever_harmed.add((name, checksum))

    def _forget_healed(self):
        invariants, unsettled = self._world.invariants, self._uploading | self._jobs().keys()
        for checksum in self.harmed.keys() - unsettled:
            copies = invariants.blocks[checksum].copies if checksum in invariants.blocks else {}
            bad = {node for node, slot in copies.items() if not invariants.is_healthy(node, slot, checksum)}
            self.harmed[checksum] &= bad
            if not self.harmed[checksum]:
                del self.harmed[checksum]

    def is_harmed(self, name, checksum):
        return name in self.harmed.get(checksum, ())

    def note_trouble(self, name, seconds=0.0):
        """The node's disk gives it reason to doubt any block that exists by then."""
        self._troubled_s[name] = max(self._troubled_s.get(name, 0), self._world.clock.now_s + seconds)

    def may_be_condemned(self, name, checksum):
        born_s = self._world.born_s[checksum]
        return (name, checksum) in self._ever_harmed or born_s <= self._troubled_s.get(name, -1)

    def note_vouched(self, name, blocks, codes):
        for block, code in zip(blocks, codes, strict=True):
            if not code:
                self._vouched_s[name, block.checksum] = self._world.clock.now_s

    def was_struck_after_check(self, name, checksum):
        """Whether the daemon did have this copy verified before relying on it, and the damage came later."""
        age_s = self._world.clock.now_s - self._vouched_s.get((name, checksum), -VERDICT_LIFE_S)
        return self.is_harmed(name, checksum) and age_s < VERDICT_LIFE_S
