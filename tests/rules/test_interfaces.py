"""A quota is refused in each interface's own words."""

import errno

import fsspec
import pytest

from protocol.limits import MIB
from tests.support.interfaces import every_interface


@every_interface
def test_every_interface_stops_at_the_quota(common, interface):
    common.fs.set_quota("/", size=10)
    with pytest.raises(OSError, match="quota exceeded: / may hold 10 B"):
        interface(common).store({"big": b"x" * MIB})
    assert (common.fs.listdir("/"), common.used_slots()) == ([], 0)


def test_fsspec_raises_edquot(common):
    common.fs.set_quota("/", size=10)
    fs = fsspec.filesystem("yamafs", home=common.home)
    fs.pipe_file("/a", b"123456")
    for write in lambda: fs.pipe_file("/b", b"12345"), lambda: fs.cp_file("/a", "/b"):
        with pytest.raises(OSError) as refusal:
            write()
        assert refusal.value.errno == errno.EDQUOT
