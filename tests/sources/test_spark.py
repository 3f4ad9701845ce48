"""Spark frames give pandas' numbers. One Spark serves both a classic session and a Spark Connect client."""

import datetime as dt
import os
import signal
import socket
import sys
import threading
import time
from contextlib import contextmanager
from decimal import Decimal

import polars as pl
import pytest
from local_spark import start_spark, what_is_missing
from samples import assert_same, make_frame, quietly

from binsframe import Bins, BinsError, DroppedRowsWarning, Fitted, LimitError, Lp, NeweyWest, limits

if missing := what_is_missing():
    pytest.skip(f"The tests of Spark need {missing}.", allow_module_level=True)

from pyspark.sql import functions
from pyspark.sql.types import StringType

pytestmark = [pytest.mark.xdist_group("spark"), pytest.mark.filterwarnings("ignore:PySpark does not yet fully")]

FRAME = make_frame(900, 6).with_columns(pl.col("x").round(3), w=pl.when(pl.int_range(900) % 50 > 0).then("w"))
ROWS = FRAME.to_pandas()
SHARED = {"controls": ["w", "region"], "by": "g", "weights": "weight"}
PLAIN = {"controls": None, "by": None, "weights": None}
CALLS = [
    ("reg", "y", {"ci": True, "band": True, "poly": 2, "at": "median", "cutoffs": 0.4, "vcov": "HC3"}),
    ("reg", "y", {"ci": True, "nbins": 4, "absorb": ["firm", "year"], "cluster": ["school", "firm"]}),
    ("reg", "y", {"nbins": 4, "residualize": True, "weights": None, "freq_weights": "times"}),
    ("reg", "y", {"effect_of": "binary", "ci": True, "nbins": 3}),
    ("reg", "binary", {"family": "logit", "nbins": 3}),
    ("reg", "y", {"family": Lp(3), "nbins": 2, "tol": 1e-4}),
    ("reg", "y", {"quantile": 0.5, "ci": True, "nbins": 3}),
    ("reg", "y", {"quantile": 0.25, "nbins": 3} | PLAIN),
    ("reg", "y", {"family": "trimmed", "nbins": 2}),
    ("reg", "y", {"family": "huber", "ci": True, "nbins": 2, "vcov": "bootstrap", "nboot": 3, "cluster": "school"}),
    ("reg", "y", {"ci": True, "nbins": 3, "vcov": NeweyWest("school")}),
    ("test", "y", {"null": "linear", "nbins": 3, "norm": "multiscale"}),
    ("pwc", "y", {"nbins": 3}),
    ("diff", "y", {"nbins": 4, "spacing": "weighted"}),
    ("select", "y", PLAIN),
    ("surface", "y", {"x2": "v", "nbins": 2, "ci": True}),
]


@pytest.fixture(scope="module")
def spark():
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    settings = {
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.port": port,
        "spark.sql.shuffle.partitions": 2,
        "spark.sql.execution.arrow.maxRecordsPerBatch": 100,
    }
    handler, session = signal.getsignal(signal.SIGINT), start_spark(settings)
    yield session
    session.stop()
    signal.signal(signal.SIGINT, handler)  # Spark leaves its own in place


@pytest.fixture(scope="module")
def connect(spark):
    pytest.importorskip("grpc", reason="The tests of Spark Connect need pyspark[connect].")
    from pyspark.sql.connect.session import SparkSession

    session = SparkSession(f"sc://127.0.0.1:{spark.conf.get('spark.connect.grpc.binding.port')}")
    yield session
    session.client.release_session()
    session.client.close()


@pytest.fixture(params=["spark", "connect"])
def session(request, spark, monkeypatch):
    if request.param == "connect":
        monkeypatch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")  # as SparkSession.builder.remote does
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    """Two uneven files, which groups and clusters span."""
    folder = tmp_path_factory.mktemp("rows")
    FRAME[:600].write_parquet(folder / "0.parquet")
    FRAME[600:].write_parquet(folder / "1.parquet")
    return str(folder)


@pytest.fixture(scope="module")
def frame(spark, parquet):
    return spark.read.parquet(parquet)


@contextmanager
def setting(session, key, value):
    session.conf.set(key, value)
    try:
        yield
    finally:
        session.conf.unset(key)


def assert_as_pandas(frame, rows, *columns, **options):
    assert_same(Bins(frame).reg(*columns, **options), rows.bins.reg(*columns, **options))


@pytest.mark.parametrize(("verb", "y", "options"), CALLS)
def test_same_result_as_pandas(verb, y, options, frame):
    with quietly():
        result, expected = (getattr(Bins(each), verb)(y, "x", **SHARED | options) for each in (frame, ROWS))
    assert type(result) is pl.DataFrame
    assert_same(result, expected)


def test_a_formula_and_an_expression(session, parquet):
    formula = "log(positive) ~ x + I(v**2) + I(v / 7 > 6) + v:C(region) | year"
    frame, options = session.read.parquet(parquet), {"by": pl.col("firm") > 11, "nbins": 3, "at": {"v": 40}}
    result, expected = (Bins(each).fit(formula, **options) for each in (frame, ROWS))
    assert_same(result.tidy(), expected.tidy())
    assert_same(result.coefficients(), expected.coefficients())


def test_several_x(frame):
    assert_as_pandas(frame, ROWS, "y", ["x", "v"], nbins=3)


def test_a_text_x(frame):
    assert_as_pandas(frame, ROWS, "y", "region")


def test_a_quantile_fit_on_a_slice_of_many_rows(spark, tmp_path, monkeypatch):
    rows = make_frame(25_000).select("x", "y", "w")
    rows.write_parquet(tmp_path / "rows.parquet")
    monkeypatch.setattr(limits, "MAX_COLLECTED_ROWS", 20_000)
    frame = spark.read.parquet(str(tmp_path))
    assert_as_pandas(frame, rows.to_pandas(), "y", "x", controls="w", quantile=0.5, nbins=2)
    with pytest.raises(LimitError, match="needs all rows in memory"):
        Bins(frame).reg("y", "x", family="huber", spacing=[0.5])


def test_rows_in_another_order_in_every_job(session, parquet, monkeypatch):
    """The bootstrap draws for the rows as they are sorted, which is how pandas is given them."""
    monkeypatch.setattr(limits, "SCAN_BATCH_ROWS", 500)
    frame = session.read.parquet(parquet)
    draw = functions.udf(lambda: os.urandom(4).hex(), StringType()).asNondeterministic()
    shuffled = frame.withColumn("draw", draw()).repartition(2, "draw").sortWithinPartitions("draw")
    options = {"by": "g", "nbins": 3, "ci": True, "vcov": "bootstrap", "nboot": 5}
    with quietly():
        assert_as_pandas(shuffled, ROWS.sort_values(["x", "y"]), "y", "x", **options)


def test_many_partitions_are_added_on_the_workers_and_most_are_empty(frame, monkeypatch):
    monkeypatch.setattr("binsframe.sources.spark._FAN_IN", 3)
    monkeypatch.setattr(limits, "SCAN_BATCH_ROWS", 150)
    assert_as_pandas(frame.repartition(8, "region"), ROWS, "y", "x", by="g", nbins=3)


@pytest.mark.parametrize("condition", ["x > 2", "false"])
def test_a_frame_without_rows(condition, frame):
    with pytest.raises(BinsError, match="the frame is empty"):
        Bins(frame.filter(condition)).reg("y", "x")


def test_decimals_missing_values_and_odd_names(session, tmp_path):
    place = pl.int_range(900)
    rows = FRAME.select(
        pl.col("x").cast(pl.Decimal(10, 3)).alias("a.b"),
        pl.when(place == 3).then(float("nan")).when(place != 4).then("y").alias("net `pay`"),
        pl.when(place == 5).then(float("nan")).when(place != 6).then(pl.col("year") % 2).alias("* 1"),
        pl.when(place % 2 == 0).then(Decimal("1.50")).otherwise(Decimal("2.25")).alias("rate"),
    )
    rows.write_parquet(tmp_path / "rows.parquet")
    results, frame = [], session.read.parquet(str(tmp_path))
    for each in (frame, rows.to_pandas()):
        with pytest.warns(DroppedRowsWarning, match="Dropped 4 of 900"):
            results.append(Bins(each).reg("net `pay`", "a.b", by=["* 1", "rate"], nbins=2))
    assert results[0]["rate"].to_list() == results[1]["rate"].tolist()
    assert_same(*results, ignore=["rate"])


@pytest.mark.parametrize(
    ("zone", "same_zone"), [("America/New_York", "America/New_York"), ("GMT+5:30", "Asia/Kolkata"), ("Z", "UTC")]
)
def test_times_are_on_the_clock_of_the_session(zone, same_zone, spark, tmp_path):
    moments = pl.lit(dt.datetime(2021, 3, 1, tzinfo=dt.UTC)) + pl.duration(minutes=pl.int_range(900) * 47)
    rows = FRAME.select("y", t=moments, clock=moments.dt.replace_time_zone(None), day=moments.dt.date())
    rows.write_parquet(tmp_path / "rows.parquet")
    local = rows.with_columns(pl.col("t").dt.convert_time_zone(same_zone)).to_pandas()
    options = {"by": pl.col("t").dt.hour() < 9, "controls": [pl.col("clock").dt.hour(), pl.col("day").dt.day()]}
    with setting(spark, "spark.sql.session.timeZone", zone):
        assert_as_pandas(spark.read.parquet(str(tmp_path)), local, "y", "t", nbins=2, **options)


def test_columns_that_cannot_be_read_do_no_harm_until_they_are_used(spark, frame):
    failing = functions.raise_error("It was read.").cast("double")
    odd = frame.withColumns({"bad": failing, "span": functions.make_interval("year"), "t": functions.now()})
    with setting(spark, "spark.sql.session.timeZone", "PST"):
        assert_as_pandas(odd, ROWS, "y", "x", controls=pl.col("^v.*$"), spacing=[0.5])
        with pytest.raises(BinsError, match="'t' is in the session's time zone, PST"):
            Bins(odd).reg("y", "t")
    with pytest.raises(BinsError, match="'span' is a Spark interval"):
        Bins(odd).reg("y", "span")


def test_assign_is_lazy_and_keeps_every_row_and_column(session, parquet):
    frame = session.read.parquet(parquet).withColumn("bad", functions.raise_error("It was read.").cast("int"))
    assigned = Bins(frame).assign("w", nbins=4, by="g", name="w.bin")
    assert type(assigned) is type(frame)
    assert assigned.columns == [*frame.columns, "w.bin"]
    result = pl.DataFrame(assigned.drop("bad").toArrow()).sort("y")
    assert result.equals(FRAME.bins.assign("w", nbins=4, by="g", name="w.bin").sort("y"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda frame: Bins(frame).reg("y", "x", subsample=0.5), "Spark keeps no order"),
        (lambda frame: ROWS.bins.reg("y", "x", nbins=2).bins.chart(data=frame), "Spark keeps no order"),
        (lambda frame: Bins(frame).reg("y", pl.col("x").shift()), "Compute it as a column in Spark"),
        (lambda frame: Bins(frame).assign(pl.col("x").rank(), nbins=2), "Compute it as a column in Spark"),
        (lambda frame: ROWS.bins.test("y", "x", null=Fitted(frame)), r"\.toPandas\(\)"),
        (lambda frame: Bins(frame).assign("x", spacing=[0.5], name="Y"), "may take for 'Y'"),
        (lambda frame: Bins(frame).reg("region", "x"), "^y: 'region'"),
        (lambda frame: Bins(frame).reg("y", pl.col("region").cast(pl.Int64)), "^polars could not evaluate"),
        (lambda frame: Bins(frame.select("x", "y", frame["w"].alias("X"))).reg("y", "x"), "AMBIGUOUS"),
        (lambda frame: Bins(frame.sparkSession.readStream.format("rate").load()).reg("value", "timestamp"), "stream"),
    ],
)
def test_refusals(call, message, frame):
    with pytest.raises(BinsError, match=message):
        call(frame)


def test_a_frame_that_changes_between_passes(frame):
    draw = functions.udf(lambda: os.urandom(1)[0], "int").asNondeterministic()
    with pytest.raises(BinsError, match="changed between passes"):
        Bins(frame.withColumn("y", draw())).reg("y", "x", nbins=3)


def test_workers_that_lack_binsframe(spark, frame, tmp_path, monkeypatch):
    """They get a Python that has all that this one has, but for binsframe."""
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['binsframe'] = None\n")
    monkeypatch.setitem(spark.sparkContext.environment, "PYTHONPATH", str(tmp_path))
    with pytest.raises(BinsError, match="Install binsframe on every worker"):
        Bins(frame).reg("y", "x")


def assert_left_as_it_was(spark, session, parquet, settings):
    assert_as_pandas(session.read.parquet(parquet), ROWS, "y", "x", spacing=[0.5])
    assert session.conf.getAll == settings
    assert list(spark.sparkContext.getJobTags()) == []
    assert spark.sparkContext._jsc.getPersistentRDDs().isEmpty()


def test_a_failed_job(spark, session, parquet):
    settings, frame = session.conf.getAll, session.read.parquet(parquet)
    with pytest.raises(BinsError, match=r"(?s)Spark could not read the rows.*cannot be cast") as failure:
        Bins(frame.withColumn("y", frame["region"].cast("double"))).reg("y", "x")
    assert "org.apache.spark.scheduler" not in str(failure.value)
    assert_left_as_it_was(spark, session, parquet, settings)


@pytest.mark.skipif(sys.platform == "win32", reason="It has no pthread_kill.")
def test_ctrl_c_ends_the_job(spark, session, parquet, tmp_path):
    began, finished, settings = tmp_path / "began", tmp_path / "finished", session.conf.getAll

    def stall(batches):
        began.touch()
        time.sleep(60)
        finished.touch()
        yield from batches

    def interrupt():
        while not began.exists():
            time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    frame = session.read.parquet(parquet)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        Bins(frame.mapInArrow(stall, frame.schema)).reg("y", "x")
    while len(spark.sparkContext.statusTracker().getActiveJobsIds()):
        time.sleep(0.05)
    assert not finished.exists()
    assert_left_as_it_was(spark, session, parquet, settings)
