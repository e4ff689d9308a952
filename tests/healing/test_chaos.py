"""A short run of the chaos script, and proof that its verdicts can go against the system."""

import pytest

from benchmarks.chaos.history import History, Version
from benchmarks.chaos.run import run_chaos
from tests.support.healing import leaks, store
from tests.support.namespaces import PROGRAMS
from tests.support.needs import need_programs, need_root


def test_a_few_overlapping_faults_under_load_lose_nothing(tmp_path):
    need_root()
    need_programs(*PROGRAMS)
    chaos = run_chaos(tmp_path, seed=1, fault_count=10, seconds=60)
    assert chaos.record.violations == []
    assert chaos.injected.total() == 10
    assert chaos.record.counts["writes"]


def test_the_history_tells_lost_and_wrong_files_from_those_in_doubt(common):
    def write(version):
        common.fs.write_bytes("/file", version.data(), overwrite=True)

    old, new, doubtful = (Version(seed, 100) for seed in range(3))
    history = History("/file")
    for version in (old, new):
        history.change(version, lambda version=version: write(version))
    with pytest.raises(FileNotFoundError):
        history.change(doubtful, lambda: common.fs.stat("/absent"))
    assert history.check(common.fs) is None
    write(doubtful)
    assert history.check(common.fs) is None
    write(old)
    assert history.check(common.fs)[0] == "wrong"
    common.fs.remove("/file")
    assert history.check(common.fs)[0] == "lost"


def test_slots_that_no_file_accounts_for_are_seen_in_the_daemon_and_on_the_nodes(common):
    store(common, "/file", 1)
    common.fs.remove("/file")
    found = leaks(common)
    assert "2 slots in the daemon" in found
    assert sum(text.startswith("slot 0 in the index") for text in found) >= 2
