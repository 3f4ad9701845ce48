"""Sources that give other rows, or the same in another order, when they are read again."""

import dask.dataframe as dd
import duckdb
import polars as pl
import pyarrow as pa
import pytest
from samples import assert_same, make_frame

from binsframe import Bins, BinsError, limits

FRAME = make_frame(1200).select("x", "y", "w").with_row_index("id")


def merged():
    rows = FRAME.to_pandas()
    return dd.from_pandas(rows, npartitions=6).merge(dd.from_pandas(rows[["id"]], npartitions=5), on="id")


def changing(change):
    """A query whose rows go through `change` with another seed in each run."""
    seeds = iter(range(1000))
    unmoved = {"projection_pushdown": False, "slice_pushdown": False, "predicate_pushdown": False}
    return FRAME.lazy().map_batches(lambda rows: change(rows, next(seeds)), schema=FRAME.schema, **unmoved)


def sampled(kind):
    if kind == "polars":
        return changing(lambda rows, seed: rows.sample(200, seed=seed))
    return duckdb.connect().from_arrow(FRAME.to_arrow()).order("random()").limit(200)


def one_shot():
    table = FRAME.to_arrow()
    return duckdb.connect().from_arrow(pa.RecordBatchReader.from_batches(table.schema, table.to_batches(100)))


@pytest.mark.parametrize("kind", ["polars", "duckdb"])
def test_assign_returns_the_sample_that_it_binned(kind):
    assigned = Bins(sampled(kind)).assign("x", nbins=10)
    assert type(assigned) is pl.LazyFrame
    assert assigned.collect().equals(assigned.collect().drop("bin").bins.assign("x", nbins=10))


@pytest.mark.parametrize("kind", ["polars", "duckdb"])
@pytest.mark.parametrize("spacing", ["quantile", "even"])
def test_a_sample_too_large_to_hold_is_refused(kind, spacing, monkeypatch):
    monkeypatch.setattr(limits, "HELD_FRAME_VALUES", 100)
    with pytest.raises(BinsError, match="changed between passes"):
        Bins(sampled(kind)).assign("x", nbins=10, spacing=spacing)


def test_a_one_shot_stream_keeps_its_rows():
    assert_same(Bins(one_shot()).assign("x", nbins=5).collect(), FRAME.bins.assign("x", nbins=5))


def test_a_one_shot_stream_too_large_to_hold_is_refused(streaming):
    with pytest.raises(BinsError, match=r"stream used up|already been consumed"):
        Bins(one_shot()).assign("x", nbins=5)
    with pytest.raises(BinsError, match=r"stream used up|already been consumed"):
        Bins(one_shot()).reg("y", "x", nbins=5)


def test_assign_does_not_read_a_bad_column_that_is_not_asked_for():
    unreadable = FRAME.lazy().with_columns(bad=pl.format("a{}", "id").cast(pl.Int64))
    assert unreadable.bins.assign("x", nbins=3).select("bin").collect()["bin"].n_unique() == 3


def test_results_of_two_calls_on_one_connection_can_be_joined(streaming):
    connection = duckdb.connect(config={"threads": 1})
    relations = (connection.sql(f"select id, id % {top} as x from range(9000) as ids(id)") for top in (1000, 77))
    one, other = (Bins(relation).assign("x", nbins=3) for relation in relations)
    assert one.join(other, on="id").collect(engine="streaming").height == 9000


def test_a_result_whose_table_has_since_lost_rows_is_refused(streaming):
    connection = duckdb.connect()
    connection.sql("create table t as select i::double as x from range(500) as ids(i)")
    assigned = Bins(connection.table("t")).assign("x", nbins=3)
    connection.sql("delete from t where x < 9")
    with pytest.raises((BinsError, pl.exceptions.ComputeError), match="changed between passes"):
        assigned.collect()


def test_a_window_after_a_dask_merge_stays_with_its_rows():
    centred = pl.col("x") - pl.col("x").mean()
    for _ in range(2):
        assigned = Bins(merged()).assign(centred, nbins=4).compute().sort_values("id")
        assert assigned["bin"].tolist() == FRAME.bins.assign(centred, nbins=4)["bin"].to_list()


def test_rows_in_another_order_are_the_same_rows(streaming):
    def shuffled(rows, seed):
        return rows.with_columns(pl.when(pl.col("id") != 5).then("y")).sample(fraction=1, shuffle=True, seed=seed)

    with pytest.warns(UserWarning, match="Dropped 1 of"):
        curve = changing(shuffled).bins.reg("y", "x", nbins=5, ci=True)
    assert_same(curve, FRAME.filter(pl.col("id") != 5).bins.reg("y", "x", nbins=5, ci=True))


def test_subsample_needs_one_order(streaming):
    with pytest.raises(BinsError, match="another order"):
        changing(lambda rows, seed: rows.sample(fraction=1, shuffle=True, seed=seed)).bins.reg("y", "x", subsample=0.5)


def test_a_scan_that_fails_part_way_is_not_cut_short(streaming):
    parts = [FRAME.lazy().select(y=pl.lit(text), x=pl.col("x")) for text in ("1", "1", "one")]
    query = pl.concat([part.collect().lazy().with_columns(pl.col("y").cast(pl.Float64)) for part in parts])
    with pytest.raises(BinsError, match="could not evaluate"):
        query.bins.reg("y", "x", nbins=2)
