import pytest
from samples import make_frame

from binsframe import limits


@pytest.fixture(scope="session")
def df():
    return make_frame()


@pytest.fixture
def streaming(monkeypatch):
    """Make small data take every path that large data does."""
    monkeypatch.setattr(limits, "SMALL_SCAN_ROWS", 10)
    monkeypatch.setattr(limits, "SCAN_BATCH_ROWS", 230)
