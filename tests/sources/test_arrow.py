"""pyarrow tables and datasets and DuckDB relations give the polars frame's results."""

import datetime as dt
import decimal

import duckdb
import polars as pl
import polars.selectors as cs
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from numpy.testing import assert_allclose
from samples import assert_same, make_frame

from binsframe import Bins, BinsError
from binsframe.sources.inputs import as_frame

FRAME = make_frame(500).select("x", "y", "w", "g", "firm")
TABLE = FRAME.to_arrow()


@pytest.fixture(params=["table", "dataset", "duckdb"])
def source(request, tmp_path, streaming):
    def make(table):
        if request.param == "dataset":
            ds.write_dataset(table, tmp_path, format="parquet", max_rows_per_group=200, use_threads=False)
            return ds.dataset(tmp_path)
        return table if request.param == "table" else duckdb.connect().from_arrow(table)

    return make


def test_every_verb(source):
    bins, options = Bins(source(TABLE)), {"by": "g", "controls": "w", "nbins": 3}
    for verb in ("reg", "test", "pwc", "diff"):
        result = getattr(bins, verb)("y", "x", **options)
        assert type(result) is pl.DataFrame
        assert_same(result, getattr(FRAME.bins, verb)("y", "x", **options))
    assert_same(bins.select("y", "x", subsample=0.8), FRAME.bins.select("y", "x", subsample=0.8))
    assert_same(bins.fit("y", "x", **options).coefficients(), FRAME.bins.fit("y", "x", **options).coefficients())
    assert_same(bins.assign("x", nbins=4, by="g").lazy().collect(), FRAME.bins.assign("x", nbins=4, by="g"))


def test_selectors_windows_and_awkward_names(source):
    frame = FRAME.rename({"x": 'a "b".c', "g": "select"})
    y, options = pl.col("y") - pl.col("y").mean().over("select"), {"controls": cs.starts_with("w").as_expr() ** 2}
    expected = frame.bins.reg(y, 'a "b".c', nbins=3, **options)
    assert_same(Bins(source(frame.to_arrow())).reg(y, 'a "b".c', nbins=3, **options), expected)


def test_a_refusal_leaves_the_source_usable(source):
    bins = Bins(source(FRAME.with_columns(text=pl.when(pl.int_range(500) > 300).then("g")).to_arrow()))
    with pytest.raises(BinsError, match="not a plain number"):
        bins.reg("text", "x", nbins=2)
    assert bins.reg("y", "x", nbins=2)["n"].sum() == 500


def test_no_rows(source):
    with pytest.raises(BinsError, match="No rows"):
        Bins(source(FRAME.with_columns(y=pl.lit(None, float)).to_arrow())).reg("y", "x")


def test_duckdb_computes_only_the_columns_in_use(streaming):
    relation = duckdb.connect().from_arrow(TABLE).project("*, cast(g as integer) as bad")
    assert_same(Bins(relation).reg("y", "x", nbins=3), FRAME.bins.reg("y", "x", nbins=3))
    with pytest.raises(BinsError, match="Could not convert"):
        Bins(relation).reg("bad", "x", nbins=3)


def test_a_dataset_reads_only_the_columns_in_use(tmp_path, streaming):
    FRAME.write_parquet(tmp_path / "rows.parquet")
    misdeclared = ds.dataset(tmp_path, schema=TABLE.schema.set(3, pa.field("g", pa.int64())))
    assert_same(Bins(misdeclared).reg("y", "x", nbins=3), FRAME.bins.reg("y", "x", nbins=3))


def test_ordered_labels_keep_their_order(tmp_path, streaming):
    labels = pa.DictionaryArray.from_arrays((FRAME["g"] == "a").cast(pl.Int8).to_arrow(), ["b", "a"], ordered=True)
    table = TABLE.set_column(3, "g", labels)
    relation = duckdb.connect().from_arrow(TABLE).project("x, y, g::enum('b', 'a') as g")
    for data in (table, ds.dataset(table), relation):
        assert Bins(data).reg("y", "x", by="g", nbins=1)["g"].to_list() == ["b", "a"]


@pytest.mark.parametrize("wrap", [lambda table: table, ds.dataset])
def test_types_that_polars_lacks(wrap, streaming):
    wide = pa.array([decimal.Decimal(f"{y:.30f}") for y in FRAME["y"]], pa.decimal256(60, 30))
    moments = pa.array(range(0, 500 * 60_000, 60_000), pa.timestamp("ms", "-03:30"))
    curve = Bins(wrap(pa.table({"y": wide, "t": moments}))).reg("y", "t", nbins=2, cutoffs=dt.datetime(1970, 1, 1))
    assert curve["n"].to_list() == [210, 290]
    assert_allclose(curve["estimate"], [FRAME["y"][:210].mean(), FRAME["y"][210:].mean()])


def test_duckdb_intervals_count_in_days(streaming):
    relation = duckdb.connect().from_arrow(TABLE).project("y, to_days(firm::int) + interval '1 month 12 hours' as wait")
    expected = FRAME.bins.reg("y", (pl.col("firm") + 30.5).alias("wait"), nbins=3)
    assert_same(Bins(relation).reg("y", "wait", nbins=3), expected)


def test_a_relation_can_be_read_twice_in_one_query(streaming):
    connection = duckdb.connect()
    binned = Bins(connection.from_arrow(FRAME.to_arrow())).assign("x", nbins=3)
    expected = FRAME.bins.assign("x", nbins=3).with_columns(mean=pl.col("y").mean().over("bin"))
    joined = binned.join(binned.group_by("bin").agg(mean=pl.col("y").mean()), on="bin").collect()
    assert_same(joined.sort("x"), expected.sort("x"))
    assert pl.concat([binned, binned]).select(pl.len()).collect().item() == 2 * FRAME.height
    assert connection.sql("select 1").fetchall() == [(1,)]


def test_a_closed_connection_is_refused():
    connection = duckdb.connect()
    relation = connection.from_arrow(FRAME.to_arrow())
    connection.close()
    with pytest.raises(BinsError, match="could not be read"):
        Bins(relation).reg("y", "x")


@pytest.mark.parametrize("step", [lambda joined: joined, lambda joined: joined.filter("x > -1").order("id")])
@pytest.mark.parametrize("how", ["inner", "left", "outer"])
def test_a_join_on_a_shared_key_reads_the_named_columns(how, step):
    connection, rows = duckdb.connect(), FRAME.with_row_index("id")
    left, right = (connection.from_arrow(rows.select("id", *own).to_arrow()).set_alias(own) for own in ("x", "yw"))
    bins = Bins(step(left.join(right, "id", how)))
    assert_same(bins.reg("y", "x", controls="w", nbins=3), FRAME.bins.reg("y", "x", controls="w", nbins=3))
    expected = rows.select("id", "x", "y", "w").bins.assign("x", nbins=3)
    assert_same(bins.assign("x", nbins=3).collect().sort("id"), expected)


def test_names_that_duckdb_would_number_keep_their_columns():
    connection = duckdb.connect()
    connection.register("given", TABLE)
    relation = connection.sql('select x, w as "X", y as x_1 from given')
    for name, own in (("x_1", "y"), ("X", "w")):
        assert_allclose(
            Bins(relation).reg(name, "x", nbins=3)["estimate"], FRAME.bins.reg(own, "x", nbins=3)["estimate"]
        )


@pytest.mark.parametrize("kind", ["date", "timestamp", "timestamptz", "timestamp_s", "timestamp_ns"])
@pytest.mark.parametrize("sign", ["", "-"])
def test_infinite_dates_are_refused(kind, sign):
    day = f"(timestamp '2020-01-01' + to_days(firm::int))::{kind}"
    relation = duckdb.connect().from_arrow(TABLE).project(f"x, y, if(x > 0.8, '{sign}infinity'::{kind}, {day}) as t")
    table, t = pa.table(relation.arrow()), pl.col("t")
    for data in (relation, table, *([] if kind == "timestamp_s" else [pl.from_arrow(table)])):
        for options in ({"x": "t"}, {"controls": "t"}, {"by": "t"}, {"x": t.dt.year()}, {"x": t - t.min()}):
            with pytest.raises(BinsError, match="infinite"):
                Bins(data).reg("y", **{"x": "x", "nbins": 2} | options)


def test_an_infinite_date_can_be_compared():
    relation = duckdb.connect().from_arrow(TABLE).project("x, if(x > 0.5, 'infinity'::date, date '2020-01-01') as t")
    curve = Bins(relation).reg(pl.col("t") > dt.date(2030, 1, 1), "x", spacing=[0.5])
    assert curve["estimate"].to_list() == pytest.approx([0, 1])


def test_a_reader_that_a_failed_call_left_behind_does_not_hold_the_connection(streaming):
    connection = duckdb.connect()
    relation = connection.sql("select i::double as x, i % 7 as y from range(3000) as ids(i)")
    frame = as_frame(relation)
    next(stopped := frame._batches([0]))  # as a thread of polars may, after its query has failed
    assert Bins(relation).reg("y", "x", nbins=2)["n"].to_list() == [1500, 1500]
    next(running := frame._batches([0]))
    frame.close()
    assert connection.sql("select 1").fetchall() == [(1,)]
    for batches in (stopped, running, frame._batches([0])):
        with pytest.raises(BinsError):
            next(batches)
