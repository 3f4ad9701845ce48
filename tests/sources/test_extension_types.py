"""Arrow's extension types read as what they mean, and not as what is stored."""

import uuid

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from samples import make_frame

from binsframe import Bins, BinsError

pytestmark = pytest.mark.filterwarnings("ignore:Extension type")
ROWS = make_frame().select("x", "y", "w").to_pandas()
IDS = [uuid.UUID(int=2**127 + index % 3) for index in range(len(ROWS))]
READERS = {
    "table": pq.read_table,
    "dataset": ds.dataset,
    "scan": pl.scan_parquet,
    "polars": pl.read_parquet,
    "pandas": lambda path: pq.read_table(path).to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True),
}


@pytest.fixture(params=READERS)
def stored(request, tmp_path, streaming):
    if request.param in ("scan", "polars") and pl.__version__.startswith("1."):
        pytest.skip("polars 1 drops the type as it reads, with its own warning")

    def store(rows):
        rows.to_parquet(tmp_path / "rows.parquet")
        return Bins(READERS[request.param](tmp_path / "rows.parquet"))

    return store


@pytest.mark.parametrize("freq", ["M", "Q-MAR", "D"])
def test_periods(stored, freq):
    rows = ROWS.assign(t=pd.period_range("1969-11-01", periods=3, freq=freq).repeat(200))
    bins = stored(rows)
    assert list(bins.reg("y", "x", by="t", nbins=1)["series"]) == list(
        rows.bins.reg("y", "x", by="t", nbins=1)["series"]
    )
    curve, expected = (each.reg("y", "t", nbins="distinct") for each in (bins, rows.bins))
    assert list(curve["x"]) == list(expected["x"])
    assert_allclose(curve["estimate"], expected["estimate"])


def test_a_missing_period_is_dropped(stored):
    months = pd.Series(pd.period_range("2000-01", periods=3, freq="M").repeat(200)).where(ROWS.index > 0)
    with pytest.warns(UserWarning, match="Dropped 1 of"):
        assert list(stored(ROWS.assign(t=months)).reg("y", "t", nbins="distinct")["n"]) == [199, 200, 200]


def test_intervals_are_refused_where_they_are_used(stored):
    bins = stored(ROWS.assign(band=pd.cut(ROWS["w"], 2).astype("interval")))
    with pytest.raises(BinsError, match="pandas intervals"):
        bins.reg("y", "x", by="band", nbins=2)
    assert len(bins.reg("y", "x", nbins=2)) == 2


def test_categories_of_intervals_are_carried_through_assign():
    table = pa.Table.from_pandas(ROWS.assign(half=pd.qcut(ROWS["w"], 2)))
    assigned = Bins(table).assign("x", nbins=3)
    assert assigned.columns == ["x", "y", "w", "half", "bin"]
    assert assigned["bin"].to_list() == ROWS.bins.assign("x", nbins=3)["bin"].tolist()


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="needs pyarrow 18")
def test_uuids_label_their_groups(streaming):
    table = pa.Table.from_pandas(ROWS).append_column("k", pa.array([each.bytes for each in IDS], pa.uuid()))
    for data in (table, ds.dataset(table), table.to_pandas(types_mapper=pd.ArrowDtype), ROWS.assign(k=IDS)):
        assert list(Bins(data).reg("y", "x", by="k", nbins=1)["series"]) == [f"k = {each}" for each in IDS[:3]]
    assert ROWS.assign(k=IDS).bins.reg("y", "x", by="k", nbins=1)["k"].tolist() == IDS[:3]
