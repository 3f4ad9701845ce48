import zlib

import pytest
from samples import make_frame

from binsframe import limits


@pytest.fixture(scope="session")
def df():
    return make_frame()


@pytest.fixture(autouse=True)
def queries(request, monkeypatch):
    """Few rows are summed without a polars query. Half of the tests forgo that, so that both ways are tested."""
    if zlib.crc32(request.node.name.encode()) % 2:
        monkeypatch.setattr(limits, "FEWEST_QUERY_ROWS", 0)


@pytest.fixture
def streaming(monkeypatch):
    """Make small data take every path that large data does."""
    monkeypatch.setattr(limits, "FEWEST_QUERY_ROWS", 0)
    monkeypatch.setattr(limits, "SMALL_SCAN_ROWS", 10)
    monkeypatch.setattr(limits, "SCAN_BATCH_ROWS", 230)
