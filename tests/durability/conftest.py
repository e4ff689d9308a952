import pytest

from metadata import journal


@pytest.fixture(autouse=True)
def short_segments(monkeypatch):
    """So that a short history in this process starts and trims many segments of the journal."""
    monkeypatch.setattr(journal, "SEGMENT_BYTES", 1500)
    monkeypatch.setattr(journal, "HEADROOM_BYTES", 4096)
