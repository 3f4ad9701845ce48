import pytest
from samples import make_frame

from binsframe import limits


def pytest_addoption(parser):
    parser.addoption("--every-nth-case", type=int, default=1, help="run only every nth of the collected tests")


def pytest_collection_modifyitems(config, items):
    step = config.getoption("--every-nth-case")
    config.hook.pytest_deselected(items=[item for index, item in enumerate(items) if index % step])
    items[:] = items[::step]


@pytest.fixture(scope="session")
def df():
    return make_frame()


@pytest.fixture
def streaming(monkeypatch):
    """Make small data take every path that large data does."""
    monkeypatch.setattr(limits, "FEWEST_STREAMED_ROWS", 0)
    monkeypatch.setattr(limits, "SMALL_SCAN_ROWS", 10)
    monkeypatch.setattr(limits, "SCAN_BATCH_ROWS", 230)
