"""Seeded storms: every invariant holds at each step, and the cluster ends in full health."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.simulation.story import make_world, play


@pytest.mark.parametrize("seed", range(16))
def test_nothing_is_lost_in_a_storm_and_all_heals(seed):
    world = play(make_world(seed))
    assert world.counts["Commit"], "the seed stored nothing"


def test_a_seed_replays_exactly_in_another_process():
    def digest(hash_seed):
        output = subprocess.check_output(
            [sys.executable, "-m", "tests.simulation", "--seeds", "2"],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            text=True,
        )
        return output.splitlines()[-1]

    assert digest("1") == digest("2")
