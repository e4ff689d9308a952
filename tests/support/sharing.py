"""The invariant of shared blocks, worked out from the files alone."""

from collections import Counter

from metadata.tree import File, walk


def assert_users_are_counted(state):
    """Each slot's users are exactly the blocks that name it, and they agree on what and where it is."""
    users = {}
    for file in (item for top in state.tops for item in walk(top) if isinstance(item, File)):
        for block in range(file.block_count):
            for copy in file.copies_of(block):
                users.setdefault(copy, []).append((file, block))
    used = {(number, slot) for number, node in state.nodes.items() for slot in node.used.search(1)}
    assert used == users.keys(), "a slot is used by nobody, or is free and has users"
    shared = 0
    for (node, slot), found in users.items():
        file, block = found[0]
        claims = {(user.content(number), *user.copies_of(number)) for user, number in found}
        assert len(claims) == 1, "the users of a slot disagree"
        assert state.nodes[node].owner(slot) == state.owner(file, block), "a slot names the wrong block"
        assert Counter(state.users(file, block)) == Counter(found), "a slot's users are miscounted"
        shared += len(found) > 1 and file.copies_of(block)[0] == (node, slot)
    assert len(state.sharers.blocks) == shared, "a block is listed as shared, and is not"
