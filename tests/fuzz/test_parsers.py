"""The fuzzer's targets, on seeded mutations of valid input: a typed error, and no large allocation."""

import tracemalloc

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.fuzz.targets import TARGETS

ALLOCATION_MAX = 4 << 20

pieces = st.one_of(
    st.binary(max_size=8), st.sampled_from([b"\xff" * 4, b"\0" * 4, b"9" * 30, b"\n", b"-", b"~"])
)
splices = st.lists(st.tuples(st.integers(0, 400), st.integers(0, 8), pieces), max_size=4)


@pytest.mark.parametrize("name", TARGETS)
@settings(
    max_examples=300, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(choice=st.integers(0, 99), edits=splices)
def test_bad_input_gives_a_typed_error_and_no_large_allocation(name, choice, edits):
    target, seeds = TARGETS[name]
    data = bytearray(seeds[choice % len(seeds)])
    for position, removed, inserted in edits:
        position %= len(data) + 1
        data[position : position + removed] = inserted
    tracemalloc.start()
    try:
        target(bytes(data))
        assert tracemalloc.get_traced_memory()[1] < ALLOCATION_MAX
    finally:
        tracemalloc.stop()
