"""Quotas and policies through the mount."""

import errno

import pytest


def test_a_quota_is_edquot(place):
    (place / "q").mkdir()
    (place / "outside").write_bytes(b"x" * 11)
    place.fs.set_quota(place.remote("q"), size=10, files=1)
    (place / "q/a").write_bytes(b"fits")
    for write in (
        lambda: (place / "q/b").write_bytes(b"x"),
        lambda: (place / "q/a").write_bytes(b"x" * 11),
        lambda: (place / "outside").rename(place / "q/a"),
    ):
        with pytest.raises(OSError) as refusal:
            write()
        assert refusal.value.errno == errno.EDQUOT
    assert place.stored("q/a") == b"fits"


def test_the_mount_follows_a_policy(place):
    place.fs.set_policy(place.remote(""), copies=3, compress=True)
    (place / "a").write_bytes(b"line\n" * 1000)
    entry = place.fs.stat(place.remote("a"))
    assert (entry.copies, entry.compressed, (place / "a").read_bytes()) == (3, True, b"line\n" * 1000)
    place.fs.set_policy(place.remote(""), encrypt=True)
    with pytest.raises(PermissionError):
        (place / "b").write_bytes(b"secret")
    assert not place.fs.exists(place.remote("b"))
