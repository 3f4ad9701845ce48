"""Scans and Dask, forced on small data, give the results of the frame in memory."""

import _thread
import itertools
import os
import threading
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from samples import as_polars, assert_same, make_frame, quietly

import binsframe.dask
from binsframe import BinsError, limits
from binsframe.sources import progress
from binsframe.sources.streaming import ScanSource

FRAME = make_frame(900, 6).with_columns(
    pl.col("x").round(3),
    w=pl.when(pl.int_range(900) % 50 > 0).then("w"),
    firm=pl.when(pl.int_range(900) == 1).then(99).otherwise("firm"),
)
SHARED = {"controls": ["w", "region"], "by": "g", "weights": "weight"}
CALLS = [
    ("reg", "y", {"ci": True, "band": True, "poly": 2, "at": "median", "cutoffs": 0.4, "vcov": "HC3"}),
    ("reg", "y", {"ci": True, "by": None, "weights": None, "freq_weights": "times", "nbins": 6, "spacing": "even"}),
    ("reg", "y", {"ci": True, "absorb": ["firm", "year"], "cluster": ["school", "firm"], "same_bins": True}),
    ("reg", "binary", {"family": "logit", "ci": True, "cluster": "school", "nbins": 3}),
    ("reg", "y", {"quantile": 0.5, "ci": True, "nbins": 3}),
    ("reg", "y", {"family": "huber", "ci": True, "nbins": 2, "vcov": "bootstrap", "nboot": 3, "cluster": "school"}),
    ("test", "y", {"null": "linear", "nbins": 3}),
    ("pwc", "count", {"family": "poisson", "nbins": 3}),
    ("diff", "y", {"nbins": 4, "spacing": "weighted"}),
    ("select", "y", {"by": None}),
]


def as_dask(frame):
    """With an empty partition and uneven ones, which groups and clusters span."""
    rows = frame.to_pandas()
    bounds = [0, 0, 3, 500, 500, len(rows)]
    return dd.concat([dd.from_pandas(rows[start:stop], npartitions=1) for start, stop in itertools.pairwise(bounds)])


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "rows.parquet"
    FRAME.write_parquet(path, row_group_size=170)
    return path


@pytest.mark.parametrize(("verb", "y", "options"), CALLS)
@pytest.mark.parametrize("kind", ["scan", "dask", "batches"])
def test_same_result_as_in_memory(verb, y, options, kind, parquet, streaming, monkeypatch):
    with quietly():
        expected = getattr(FRAME.bins, verb)(y, "x", **SHARED | options)
        if kind == "batches":
            monkeypatch.setattr(limits, "BATCH_VALUES", 2000)
        frame = {"scan": pl.scan_parquet(parquet), "dask": as_dask(FRAME), "batches": FRAME}[kind]
        result = getattr(frame.bins, verb)(y, "x", **SHARED | options)
    assert type(result) is (pd.DataFrame if kind == "dask" else pl.DataFrame)
    assert_same(result, expected, 1e-9)


@pytest.mark.parametrize(
    ("y", "options", "passes"),
    [
        ("y", {}, 5),
        ("y", {"controls": "w", "by": "g"}, 5),
        ("y", {"controls": ["w", "v"], "weights": "weight"}, 5),
        ("y", {"freq_weights": "times"}, 5),
        ("y", {"cluster": "school"}, 5),
        (pl.col("w") + 1e-7 * pl.col("y"), {"controls": "w"}, 7),  # so close a fit needs its residuals
    ],
)
def test_a_scan_selects_in_few_passes(y, options, passes, streaming, monkeypatch):
    frame, run, seen = make_frame(), ScanSource.run, []
    monkeypatch.setattr(ScanSource, "run", lambda *arguments: seen.append(1) or run(*arguments))
    found, expected = (each.bins.select(y, "x", **options) for each in (frame.lazy(), frame))
    assert found["variance_dpi"].to_numpy() == pytest.approx(expected["variance_dpi"].to_numpy(), rel=1e-7, abs=0)
    assert found["nbins"].equals(expected["nbins"])
    assert len(seen) == passes


def test_knots_stay_exact_when_values_cannot_be_held(streaming, monkeypatch):
    frame = make_frame(900)
    expected = frame.bins.fit("y", "x", by="g", ci=True)
    monkeypatch.setattr(limits, "HELD_VALUES", 300)
    fit = frame.lazy().bins.fit("y", "x", by="g", ci=True)
    assert_same(fit.tidy(), expected.tidy())
    assert fit.tidy()["bin_left"].equals(expected.tidy()["bin_left"])
    assert fit.glance().select("n_distinct_estimated", "ties_skipped").row(0) == (True, True)
    assert expected.glance().select("n_distinct_estimated", "ties_skipped").row(0) == (False, False)


def test_common_ties_are_still_clustered_on_when_values_cannot_be_held(streaming, monkeypatch):
    rng = np.random.default_rng(0)
    value = rng.integers(20_000, size=100_000)
    frame = pl.DataFrame({"x": value, "y": np.sin(value / 3000) + rng.normal(size=20_000)[value]})
    options = {"pilot_nbins": 8, "effective_n": 500}
    expected = frame.bins.select("y", "x", **options)
    monkeypatch.setattr(limits, "HELD_VALUES", 15_000)
    monkeypatch.setattr(limits, "SCAN_BATCH_ROWS", 30_000)
    result = frame.lazy().bins.select("y", "x", **options)
    # Ignoring the ties would make it six times too small. The sample of 750 values has a standard error of 7%.
    per_value = [(table["variance_dpi"] / table["n_distinct"]).item() for table in (result, expected)]
    assert per_value[0] == pytest.approx(per_value[1], rel=0.2)
    assert result["bias2_dpi"].item() == pytest.approx(expected["bias2_dpi"].item())


def counted(frame, reads, change=None):
    def read(rows):
        reads.append(rows.columns)
        return change(rows) if change and len(reads) > 3 else rows

    return frame.lazy().map_batches(read, projection_pushdown=False, slice_pushdown=False, schema=frame.schema)


def test_a_small_lazy_frame_is_read_once():
    reads = []
    counted(make_frame(), reads).bins.reg("y", "x", controls="w", band=True)
    assert len(reads) == 1


def test_a_scan_reads_only_the_columns_in_use(streaming):
    unreadable = make_frame().lazy().with_columns(bad=pl.col("region").cast(pl.Int64))
    assert unreadable.bins.reg("y", "x", nbins=3).height == 3


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.head(500),
        lambda rows: rows.with_columns(pl.col("y").reverse()),
        lambda rows: rows.with_columns(pl.col("x") * 9),
    ],
)
def test_a_source_that_changes_between_passes_is_an_error(change, streaming):
    with pytest.raises(BinsError, match="changed between passes"):
        counted(make_frame().select("x", "y"), [], change).bins.reg("y", "x", ci=True)


@pytest.mark.parametrize(
    "options", [{"quantile": 0.5, "controls": "v"}, {"family": "huber"}, {"vcov": "bootstrap", "ci": True}]
)
def test_models_that_need_the_rows_refuse_too_many(options, streaming, monkeypatch):
    monkeypatch.setattr(limits, "MAX_COLLECTED_ROWS", 100)
    with pytest.raises(binsframe.LimitError, match="needs all rows in memory"):
        FRAME.lazy().bins.reg("y", "x", nbins=3, **options)


def test_dask_types_expressions_and_subsample():
    rows = make_frame().to_pandas()
    frame = dd.from_pandas(rows, npartitions=3)
    options = {"controls": ["region", pl.col("w") ** 2], "by": "g", "nbins": 3}
    result = frame.astype({"region": "category", "g": "category"}).bins.reg("y", "x", **options)
    assert_same(result.astype({"g": str}), rows.bins.reg("y", "x", **options))
    assert frame.bins.select("y", "x", subsample=0.9)["nbins"].item() > 1


@pytest.mark.parametrize("kind", ["scan", "dask"])
def test_assign_stays_lazy(kind, streaming):
    frame = FRAME.lazy() if kind == "scan" else as_dask(FRAME)
    result = frame.bins.assign("x", nbins=4, by="g")
    assert type(result) is type(frame)
    computed = result.collect() if kind == "scan" else as_polars(result.compute())
    assert computed["bin"].equals(FRAME.bins.assign("x", nbins=4, by="g")["bin"])


@pytest.mark.slow
def test_a_worker_that_dies_in_mid_run_changes_nothing(tmp_path):
    rows, passes = make_frame(4000).to_pandas(), tmp_path / "passes"
    passes.mkdir()

    def read(part):
        # One worker ends its own process, once, while reading a partition for the fourth pass.
        if part == 2:
            seen = len(list(Path(passes).iterdir()))
            (passes / str(seen)).touch()
            if seen == 3:
                os._exit(1)
        return rows[part * 1000 : (part + 1) * 1000]

    frame = dd.from_delayed([dask.delayed(read)(part) for part in range(4)], meta=rows.head(0))
    options = {"controls": ["w", "region"], "by": "g", "cluster": "school", "ci": True, "nbins": 5}
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, silence_logs=50, **settings) as cluster, Client(cluster) as client:
        before = set(client.run(os.getpid).values())
        result = frame.bins.reg("y", "x", **options)
        assert before - set(client.run(os.getpid).values())
    assert_same(result, rows.bins.reg("y", "x", **options))


def test_progress_shows_passes_and_draws(streaming, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    FRAME.lazy().bins.reg("y", "x", nbins=3)
    assert capsys.readouterr() == ("", "")
    FRAME.lazy().bins.reg("y", "x", nbins=3, ci=True, vcov="bootstrap", nboot=4, progress=True)
    shown = capsys.readouterr()
    assert shown.out == ""
    assert "pass 1, finding groups" in shown.err
    assert "bootstrap" in shown.err
    assert "0/4" in shown.err


def test_ctrl_c_stops_a_scan_and_leaves_the_package_usable(streaming, monkeypatch):
    frame, run, passes = make_frame().lazy(), ScanSource.run, []

    def interrupted(source, task):
        passes.append(1)

        def slow(batch):
            _thread.interrupt_main()
            threading.Event().wait(0.2)
            return task(batch)

        once = iter([slow])
        return run(source, (lambda batch: next(once, task)(batch)) if len(passes) == 3 else task)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ScanSource, "run", interrupted)
        frame.bins.reg("y", "x", ci=True)
    assert len(passes) == 3
    assert_same(frame.bins.reg("y", "x", ci=True), frame.collect().bins.reg("y", "x", ci=True))


def test_dask_partitions_that_belie_their_declared_type():
    rows = make_frame().to_pandas()
    frame = dd.from_pandas(rows, npartitions=3)
    frame = frame.assign(firm=frame["firm"].clip(2.5, 10.5))
    assert frame.bins.reg("firm", "x", nbins=1)["estimate"].item() == pytest.approx(rows["firm"].clip(2.5, 10.5).mean())
    with pytest.raises(BinsError, match="astype"):
        frame.bins.reg("y", "x", by="firm")


def test_dask_categories_and_objects_keep_their_values():
    rows = make_frame().to_pandas().assign(k=lambda rows: rows["school"] % 2 * 8 + 2).astype({"w": object})
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_pandas(rows, npartitions=3).astype({"k": "category"})
        assert_same(
            frame.bins.diff("y", "x", by="k", controls="w", nbins=3),
            rows.bins.diff("y", "x", by="k", controls="w", nbins=3),
        )
        assert frame.bins.reg("y", "x", by="k", nbins=1)["k"].tolist() == [2, 10]


@pytest.mark.parametrize(
    ("options", "passes"),
    [
        ({}, 3),
        ({"ci": True, "band": True, "line": 3, "by": "g", "cluster": "school"}, 4),
        ({"ci": True, "vcov": "HC3"}, 4),
        ({"ci": True, "absorb": ["firm", "year"]}, 4),
        ({"ci": True, "absorb": ["firm", "year"], "cluster": "school"}, 5),
        ({"ci": True, "nbins": None}, 7),
        ({"ci": True, "spacing": "even"}, 3),
        ({"ci": True, "spacing": [0.2, 0.4], "nbins": None}, 3),
        ({"ci": True, "cutoffs": 0.4}, 4),
    ],
)
def test_the_number_of_passes(options, passes, streaming, monkeypatch):
    run, seen = ScanSource.run, []
    monkeypatch.setattr(ScanSource, "run", lambda *arguments: seen.append(1) or run(*arguments))
    make_frame().lazy().bins.reg("y", "x", **{"controls": ["w", "region"], "nbins": 4} | options)
    assert len(seen) == passes
