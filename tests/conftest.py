import itertools
from collections import defaultdict

import pytest
from samples import make_frame

from binsframe import limits


def pytest_addoption(parser):
    parser.addoption("--every-nth-case", type=int, default=1, help="of each test, beginning with its first")


def pytest_collection_modifyitems(config, items):
    seen, step = defaultdict(itertools.count), config.getoption("--every-nth-case")
    kept, left_out = [], []
    for item in items:
        (left_out if next(seen[item.nodeid.partition("[")[0]]) % step else kept).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


@pytest.fixture(scope="session")
def df():
    return make_frame()


@pytest.fixture
def streaming(monkeypatch):
    """Make small data take every path that large data does."""
    monkeypatch.setattr(limits, "FEWEST_STREAMED_ROWS", 0)
    monkeypatch.setattr(limits, "SMALL_SCAN_ROWS", 10)
    monkeypatch.setattr(limits, "SCAN_BATCH_ROWS", 230)
