"""The last line of defence: a node that has served a newer daemon takes no orders from an older one."""

import pytest

from datanode.node import Node
from datanode.store import SlotStore
from protocol.disk import Disk
from protocol.errors import NotReady, Stale
from protocol.limits import MIB
from protocol.messages.link import Admit


def admission(epoch):
    return Admit("cluster", "", epoch, f"run{epoch}", 1, b"key of %d" % epoch, 0)


def test_a_node_refuses_an_older_epoch_even_after_its_own_restart(tmp_path):
    node = Node(SlotStore(Disk(), str(tmp_path / "data.bin"), "Nodo1", MIB))
    node.admit(admission(7))
    node.admit(admission(8))
    with pytest.raises(Stale, match="newer daemon"):
        node.admit(admission(7))
    assert node.key == b"key of 8"

    node.store.close()
    node = Node(SlotStore(Disk(), str(tmp_path / "data.bin"), "Nodo1", MIB))
    with pytest.raises(Stale, match="newer daemon"):
        node.admit(admission(7))
    with pytest.raises(NotReady):
        node.check_ticket("any")
    node.store.close()
