"""What some tests need beyond the project itself."""

import gzip
import os
import shutil

import pytest

from tests.support.cluster import CHECKOUT


def unavailable(reason):
    """Skip on a user's machine. In CI nothing may be left out."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def need_programs(*programs):
    for program in programs:
        if not shutil.which(program):
            unavailable(f"this test needs the program {program}")


def need_root():
    if os.geteuid():
        unavailable("this test needs root, to make namespaces or mounts of its own")


def need_fuse():
    need_programs("fusermount3")
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        unavailable("this test needs /dev/fuse")


def sample_data(name):
    """A real input that is not ours to ship, unpacked. Without it the test is skipped, in CI too."""
    path = os.path.join(os.environ.get("SAMPLE_DATA") or CHECKOUT.parent / "shared" / "data", f"{name}.gz")
    if not os.path.exists(path):
        pytest.skip(f"{name}.gz is not in the folder that SAMPLE_DATA names")
    with gzip.open(path) as file:
        return file.read()
