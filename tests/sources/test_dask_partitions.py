"""Partitions that differ from each other, or from what Dask declares."""

import dask
import dask.dataframe as dd
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from samples import as_polars, assert_same, make_frame

import binsframe.dask  # noqa: F401

FRAME = make_frame(300).select("x", "y", "w", "region", "firm")
ROWS = FRAME.to_pandas()


def delayed(*parts):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(map(dask.delayed, parts)), meta=parts[0].head(0), verify_meta=False)


@pytest.mark.parametrize("kind", ["csv", "delayed"])
def test_columns_are_found_by_name(kind, tmp_path):
    rows = ROWS[["x", "y", "w"]]
    parts = rows[:150], rows[150:][["w", "x", "y"]]
    for index, part in enumerate(parts):
        part.to_csv(tmp_path / f"{index}.csv", index=False)
    frame = dd.read_csv(tmp_path / "*.csv") if kind == "csv" else delayed(*parts)
    assert_same(frame.bins.reg("y", "x", controls="w", nbins=3), rows.bins.reg("y", "x", controls="w", nbins=3))
    assert_same(frame.bins.assign("x", nbins=3).compute(), rows.bins.assign("x", nbins=3))


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(["east", "north", "south", "west"])])
def test_categories_that_polars_wrote(dtype, tmp_path):
    frame = FRAME.cast({"region": dtype})
    frame[:2].write_parquet(tmp_path / "0.parquet")
    frame[2:].write_parquet(tmp_path / "1.parquet")
    for role in ("by", "controls", "absorb"):
        result = dd.read_parquet(tmp_path).bins.reg("y", "x", nbins=2, **{role: "region"})
        assert_same(result, frame.bins.reg("y", "x", nbins=2, **{role: "region"}), ignore=["region"])


def test_ids_of_another_type_in_each_partition():
    ids = ROWS["firm"].astype(object).where(ROWS["firm"] > 0, "none given")
    floats = ROWS[100:].query("firm > 0").astype({"firm": float}).astype({"firm": object})
    frame = delayed(ROWS.assign(firm=ids)[:100], floats)
    assert frame.bins.fit("y", "x", cluster="firm", nbins=2).glance()["n_clusters"].item() == 25


def test_the_index_is_a_column():
    frame = dd.from_pandas(ROWS.set_index("x"), npartitions=3)
    assert_same(frame.bins.reg("y", "x", nbins=3), FRAME.bins.reg("y", "x", nbins=3))
    assert as_polars(frame.bins.assign("x", nbins=3).compute())["bin"].is_sorted()


def test_periods_and_offsets():
    moments = pd.date_range("2021-03-01 00:00-03:30", periods=300, freq="D")
    rows = ROWS.assign(t=moments, quarter=moments.tz_localize(None).to_period("Q"))
    result, expected = (
        frame.bins.reg("y", "t", by="quarter", nbins=2) for frame in (dd.from_pandas(rows, npartitions=3), rows)
    )
    assert result[["quarter", "series", "bin_left"]].equals(expected[["quarter", "series", "bin_left"]])
    assert_allclose(result["estimate"], expected["estimate"])
