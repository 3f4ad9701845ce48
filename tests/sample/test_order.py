import numpy as np
import polars as pl
import pytest

from binsframe import limits
from binsframe.sample.factors import GROUP
from binsframe.sample.order.distinct import ValueSample
from binsframe.sample.order.locate import Locator
from binsframe.sample.order.statistics import order_of
from binsframe.sources.progress import Progress
from binsframe.sources.source import MemorySource

RNG = np.random.default_rng(0)
COLUMNS = {
    "uniform": RNG.random(3000),
    "signed": RNG.normal(size=3000),
    "heaped": np.where(RNG.random(3000) < 0.4, 0.0, RNG.normal(size=3000).round(2)),
    "wild": np.exp(RNG.normal(0, 30, 3000)) * RNG.choice([-1, 1], 3000),
    "neighbouring floats": 1e9 + RNG.integers(40, size=3000) * np.spacing(1e9),
}


def source_of(frame):
    return MemorySource(list(frame.iter_slices(700)), Progress(False))


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("held", [5, 400, 10**6])
@pytest.mark.parametrize(("n_groups", "mass"), [(1, None), (1, "times"), (3, None)])
def test_counting_passes_find_exact_order_statistics(name, held, n_groups, mass, monkeypatch):
    monkeypatch.setattr(limits, "HELD_VALUES", held)
    frame = pl.DataFrame({"x": COLUMNS[name], "times": np.arange(3000) % 4 + 1.0})
    frame = frame.with_columns(group=pl.int_range(3000, dtype=pl.UInt32) % n_groups)
    order = order_of(source_of(frame.drop("group") if n_groups == 1 else frame), "x", mass, n_groups)
    rows = [
        np.sort(np.repeat(part["x"], part["times"].cast(int) if mass else 1)) for part in frame.partition_by("group")
    ]
    ranks = np.array([0, 17, 400, 401, 900])
    for found, ordered in zip(order.quantiles([ranks + 0.5] * n_groups), rows, strict=True):
        assert found.tolist() == ordered[ranks].tolist()
    breaks = np.quantile(COLUMNS[name], [0.1, 0.5, 0.51, 0.95])
    for found, ordered in zip(order.mass_between([breaks] * n_groups), rows, strict=True):
        assert found.tolist() == np.bincount(np.searchsorted(breaks, ordered), minlength=5).tolist()
    assert order.distinct.tolist() == [len(np.unique(ordered)) for ordered in rows]


@pytest.mark.parametrize(("distinct", "heap"), [(200_000, 0), (50_000, 0), (120_000, 80_000)])
def test_distinct_values_are_estimated_closely(distinct, heap, monkeypatch):
    monkeypatch.setattr(limits, "HELD_VALUES", 80_000)
    x = np.r_[np.resize(np.random.default_rng(1).random(distinct), 200_000 - heap), np.zeros(heap)]
    source = MemorySource(list(pl.DataFrame({"x": x}).iter_slices(50_000)), Progress(False))
    assert ValueSample(source, "x", np.array([200_000.0])).distinct()[0] == pytest.approx(distinct, rel=0.04)


@pytest.mark.parametrize("origin", [0, -3, 1e9])
@pytest.mark.parametrize("spread", [1e-3, 1, 1e90])
def test_values_on_and_beside_the_breaks_are_located_exactly(origin, spread):
    rng = np.random.default_rng(0)
    breaks = np.unique(origin + spread * np.cumsum(rng.uniform(0.1, 1, 40)))
    near = [breaks, np.nextafter(breaks, np.inf), np.nextafter(breaks, -np.inf), [-1e100, 1e100]]
    rows = pl.DataFrame({"x": np.concatenate([*near, origin + spread * rng.uniform(-5, 30, 20_000)])})
    found = rows.select(Locator.of([breaks]).interval("x")).to_series()
    assert found.to_list() == np.searchsorted(breaks, rows["x"]).tolist()


@pytest.mark.parametrize("sizes", [[0, 0], [9], [1, 0, 2], [3, 64, 0, 7, 8]])
def test_each_row_is_located_among_its_own_groups_breaks_even_if_they_repeat(sizes):
    rng = np.random.default_rng(0)
    breaks = [np.sort(rng.integers(8, size=size)) * 1.0 for size in sizes]
    group, x = rng.integers(len(sizes), size=20_000), rng.integers(-2, 18, size=20_000) / 2
    rows = pl.DataFrame({GROUP: group, "x": x})
    expected = [sum(sizes[:own]) + own + int((breaks[own] < value).sum()) for own, value in rows.head(500).rows()]
    assert rows.select(Locator.of(breaks).interval("x")).to_series().head(500).to_list() == expected
