"""A DataNode does only what a grant from the daemon allows."""

import io
import os

import pytest
from xxhash import xxh3_64_intdigest as checksum_of

import yamafs
from datanode.node import Node
from datanode.store import SlotStore
from protocol.disk import Disk
from protocol.errors import ProtocolError
from protocol.grants import KEY_BYTES_MAX
from protocol.messages.link import Admit
from protocol.messages.slots import ReadSlots, SlotRead, WriteSlots
from protocol.messages.transfer import BeginUpload, Locate, StoredBlock
from tests.support.cluster import wait_until

MIB = yamafs.BLOCK_BYTES


def granted_read(transport, path):
    page = transport.call(Locate([path]))
    copy = page.slots[0]
    return page.nodes[copy.node], SlotRead(copy.slot, *page.blocks[0][:2], copy.grant)


def read(transport, node, request):
    """The error code, and the bytes."""
    with transport.nodes.borrow(node) as connection:
        connection.ask(ReadSlots([request]))
        answer, payload = connection.answer(ReadSlots([request]))
    return answer.codes[0], bytes(payload)


def test_a_read_grant_is_for_one_slot_and_one_content(make_cluster):
    cluster = make_cluster().boot(nodes=2)
    cluster.fs.write_bytes("/open", b"public")
    cluster.fs.write_bytes("/closed", b"secret")
    transport = cluster.transport()
    node, granted = granted_read(transport, "/open")
    assert read(transport, node, granted) == (0, b"public")
    for altered in (granted._replace(slot=1), SlotRead(1, 6, checksum_of(b"secret"), granted.grant)):
        assert read(transport, node, altered) == (yamafs.Denied.code, b"")


@pytest.mark.parametrize("next_content", [b"secret", b"public"])
def test_an_old_grant_cannot_read_the_slots_next_owner(make_cluster, next_content):
    cluster = make_cluster(TRASH_DAYS=0).boot(nodes=2)
    cluster.fs.write_bytes("/old", b"public")
    transport = cluster.transport()
    node, granted = granted_read(transport, "/old")
    cluster.fs.remove("/old")
    cluster.fs.write_bytes("/new", next_content)
    assert {copy.slot for copy in cluster.fs.blocks("/new")[0].copies} == {granted.slot}
    assert read(transport, node, granted) == (yamafs.Stale.code, b"")


def test_a_write_grant_is_for_one_slot_one_stamp_one_content_and_one_next_node(common):
    transport = common.transport()
    placed = transport.take()
    placements = placed.call(BeginUpload(["/new"], blocks=1))
    first, second = placements.slots
    node, onward = placements.nodes[first.node], placements.nodes[second.node]

    def write(data=b"mine", stamp=placements.stamps[0], slot=first.slot, forward=onward, grant=second.grant):
        block = StoredBlock(stamp, len(data), checksum_of(data))
        request = WriteSlots([block], [slot, second.slot], [first.grant, grant], [forward])
        with transport.nodes.borrow(node) as connection:
            connection.ask(request, [data])
            connection.answer(request)

    for wrong in (
        {"slot": first.slot + 1},
        {"stamp": placements.stamps[0] + 1},
        {"forward": onward._replace(port=node.port)},
        {"grant": first.grant},
    ):
        with pytest.raises(PermissionError):
            write(**wrong)
    write()
    with pytest.raises(yamafs.Stale):
        write(b"else")
    placed.close()


def test_a_transfer_that_outlasts_its_grants_renews_them(make_cluster):
    cluster = make_cluster(GRANT_LIFETIME=2).boot(nodes=2, size="128M")
    fs, transport, data = cluster.fs, cluster.transport(), os.urandom(30 * MIB)
    fs.write_bytes("/clock", b"tick")

    def outlast_grants():
        node, granted = granted_read(transport, "/clock")
        assert read(transport, node, granted)[0] == 0
        wait_until(lambda: read(transport, node, granted)[0] == yamafs.Denied.code, "the grant to expire")

    class SlowFile(io.BytesIO):
        def read(self, size):
            if self.tell() == 15 * MIB + 1:
                outlast_grants()
                waited.append(True)
            return super().read(min(size, 15 * MIB + 1 - self.tell()) if not waited else size)

    waited = []
    fs.put(SlowFile(data), "/slow")
    assert waited
    with fs.open("/slow") as file:
        start = file.read(10)
        outlast_grants()
        assert start + file.read() == data
    assert cluster.used_slots() == 2 * 31


def test_a_node_refuses_a_key_too_long_to_check_grants_with(tmp_path):
    node = Node(SlotStore(Disk(), str(tmp_path / "data.bin"), "Nodo1", MIB))
    node.admit(Admit("cluster", "", 1, "run1", 1, bytes(KEY_BYTES_MAX), 0))
    with pytest.raises(ProtocolError, match="a grant key has at most"):
        node.admit(Admit("cluster", "", 2, "run2", 1, bytes(KEY_BYTES_MAX + 1), 0))
    assert node.key == bytes(KEY_BYTES_MAX)
    node.store.close()
