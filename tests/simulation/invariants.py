"""What must hold at every step: checked after each turn of the daemon, and each thing that a node does."""

from collections import Counter, deque
from typing import NamedTuple

from metadata.tree import File, lineage
from protocol.coding import DEDUP
from tests.simulation.client import code_of, key_of
from tests.support.quotas import assert_no_quota_was_passed, assert_rules_are_sound, quota_uses
from tests.support.sharing import assert_users_are_counted
from yamafs.daemon.digests import bound
from yamafs.daemon.health import LAST, LOST, SHORT, UNTIDY
from yamafs.daemon.lookup import path_of
from yamafs.daemon.members import CORRUPT, GOOD, MISSING, UNKNOWN
from yamafs.daemon.sessions import Role, User


class Block(NamedTuple):
    copies: dict  # A slot for each node's name.
    wanted: int


def most_wanted(state, file, block):
    return max(user.wanted(number) for user, number in state.users(file, block))


class Invariants:
    """`blocks` is what the daemon's tables say now. `_history` has all that a crash could go back to."""

    def __init__(self, world):
        self.enabled = True
        self.writers = []
        self.blocks = {}
        self._world = world
        self._files, self._all_files = {}, []
        self._history = deque()
        self._uses = {}
        self._seen = None

    def is_intact(self, name, slot, checksum):
        data = self._world.contents[checksum]
        return self._world.nodes[name].stored(slot, len(data)) == data

    def is_healthy(self, name, slot, checksum):
        member = self._world.daemon.system.cluster.member(name)
        return member.condition[slot] == GOOD and self.is_intact(name, slot, checksum)

    # The disks

    def check_node(self, machine):
        """Copies are durable before a table names them, and until no table that may come back does."""
        for _, blocks in self._history if self.enabled else ():
            for checksum, block in blocks.items():
                if machine.name in block.copies:
                    self._check_copy(machine.name, checksum, block)

    def _check_copy(self, name, checksum, block):
        if not self.is_intact(name, slot := block.copies[name], checksum):
            expected = self._world.losses.is_harmed(name, checksum)
            assert expected, f"slot {slot} of {name} does not durably hold the block that a table gives it"
            assert any(self.is_intact(*copy, checksum) for copy in block.copies.items()), (
                f"the block in slot {slot} of {name} has no good copy left"
            )

    # The daemon

    def check_loaded(self, state):
        assert not state.in_doubt, f"the metadata is damaged: {state.damage or state.damaged_files}"
        if not self.enabled or not self._history:
            return
        history, self._seen = dict(self._history), None
        assert state.sequence in history, f"changes up to {self._history[0][0]} were durable, and are lost"
        self._read_tables(state)
        assert self.blocks == history[state.sequence], "the tables came back other than they were"
        self._history = deque([(state.sequence, self.blocks)])

    def check_turn(self, _deliveries):
        if not self.enabled:
            return
        daemon = self._world.daemon
        state, cluster = daemon.state, daemon.system.cluster
        if not self._history or self._history[-1][0] != state.sequence:
            before, uses = self.blocks, self._uses
            self._read_tables(state)
            assert_no_quota_was_passed(uses, self._uses)
            self._history.append((state.sequence, self.blocks))
            self._check_changed_blocks(before)
        while len(self._history) > 1 and self._history[1][0] <= daemon.ledger.durable:
            self._history.popleft()
        members = cluster.members.values()
        seen = (state.sequence, *cluster.health.counts, [(m.free, bytes(m.condition)) for m in members])
        if seen != self._seen:
            self._seen = seen
            self._check_health(cluster)
            self._check_slots(cluster)

    def _read_tables(self, state):
        self.blocks, self._files, self._all_files = {}, {}, []
        self._read_directory(state, state.root, "")
        self._read_directory(state, state.trash, "trash:")
        for holder in state.shelf.children.values():
            assert holder.children and lineage(state.directory_of(holder.name))[0] is state.root
            self._read_directory(state, holder, path_of(state, holder))
        assert_users_are_counted(state)
        assert_rules_are_sound(state)
        self._uses = quota_uses(state)
        for writer in self.writers:
            self.check_acknowledged(writer)

    def _read_directory(self, state, directory, path):
        files = directories = size = slots = 0
        for name, item in directory.children.items():
            if isinstance(item, File):
                self._files[f"{path}/{name}"] = self._read_file(state, item)
                files, size, slots = files + 1, size + item.size, slots + item.slot_count
            else:
                self._read_directory(state, item, f"{path}/{name}")
                files, directories = files + item.files, directories + item.directories + 1
                size, slots = size + item.size, slots + item.slots
        kept = (directory.files, directory.directories, directory.size, directory.slots)
        assert kept == (files, directories, size, slots), f"the totals of {path}/ are wrong"

    def _read_file(self, state, file):
        self._all_files.append(file)
        content = []
        for number in range(file.block_count):
            copies, checksum = file.copies_of(number), file.content(number)[1]
            by_name = {state.nodes[node].record.name: slot for node, slot in copies}
            assert len(by_name) == len(copies), "a node has two copies of one block"
            self.blocks[checksum] = Block(by_name, most_wanted(state, file, number))
            content.append(self._world.contents[checksum])
        codes = [code_of(block, file.coding) for block in content]
        if file.coding & DEDUP:
            codes = [code._replace(proof=bound(User(file.owner, Role.WRITER), code.proof)) for code in codes]
        assert file.codes(0, len(codes) + 1) == (codes if file.coding else []), "a block has another's code"
        assert (file.size, file.stored_size) == (sum(code.size for code in codes), sum(map(len, content)))
        if lineage(file)[0] is not state.trash:  # It has drafts, and files that are partly freed.
            assert file.key == key_of(content, file.coding), "a wrapped key is not that of the file's end"
        return tuple(content)

    def files_under(self, top):
        return {path[len(top) :]: data for path, data in self._files.items() if path.startswith(f"{top}/")}

    def files_of(self, writer):
        return {path: content for path, content in self._files.items() if path.startswith(f"{writer.home}/")}

    def check_acknowledged(self, writer):
        found = self.files_of(writer)
        assert found == writer.files or found in writer.outcomes, (
            f"{writer.home} has {sorted(found)}, which is not what was acknowledged: {sorted(writer.files)}"
        )

    def _check_changed_blocks(self, before):
        losses = self._world.losses
        for checksum, block in self.blocks.items():
            if (old := before.get(checksum)) == block:
                continue
            for name in block.copies:
                self._check_copy(name, checksum, block)
            if old and not losses.admin_is_dropping:
                had = sum(self.is_intact(*copy, checksum) for copy in old.copies.items())
                has = sum(
                    self.is_intact(name, slot, checksum) or losses.was_struck_after_check(name, checksum)
                    for name, slot in block.copies.items()
                )
                assert has >= min(had, block.wanted), f"good copies were given up: {old} became {block}"

    def _check_health(self, cluster):
        counts, losses = Counter(), self._world.losses
        for file in self._all_files:
            lost = 0
            for block in range(file.block_count):
                copies, wanted, good = file.copies_of(block), most_wanted(cluster.state, file, block), []
                for node, slot in copies:
                    member = cluster.members[node]
                    if member.condition[slot] == GOOD:
                        good.append(member)
                    elif member.condition[slot] in (CORRUPT, MISSING):
                        checksum = file.content(block)[1]
                        assert losses.may_be_condemned(member.name, checksum), (
                            f"the good copy in slot {slot} of {member.name} was condemned"
                        )
                        losses.expect(member.name, [checksum])  # Healing may now write over it.
                lost += not good
                if cluster.state.owner(file, block) != (file, block):
                    continue
                if len(good) < wanted:
                    counts[(LOST, LAST, SHORT)[min(len(good), 2)]] += 1
                elif len(copies) > wanted or any(member.draining for member in good):
                    counts[UNTIDY] += 1
            assert file.lost_blocks == lost, f"{file.name} miscounts its lost blocks"
        assert cluster.health.counts == [counts[need] for need in range(UNTIDY + 1)], "health is miscounted"

    def _check_slots(self, cluster):
        claimed = {member.name: [] for member in cluster.members.values()}
        for block in self.blocks.values():
            for name, slot in block.copies.items():
                claimed[name].append(slot)
        for member in cluster.members.values():
            name, used = member.name, member.slots.used
            assert sorted(claimed[name]) == list(used.search(1)), f"the bitmap of {name} is wrong"
            assert member.slots.used_count == len(claimed[name]), f"{name} miscounts its used slots"
            assert not (used & member.reserved).any(), f"a used slot of {name} is reserved"
            assert member.taken == used | member.reserved, f"{name} has slots taken by nobody"
            assert member.free == member.taken.count(0, 0, member.total), f"{name} miscounts its free slots"
            assert member.link or set(member.condition) <= {UNKNOWN}, f"{name} is away, yet relied on"
