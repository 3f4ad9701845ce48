"""Calls where polars' threads are gone or busy, and what polars does not promise."""

import _thread
import os
import queue
import signal
import subprocess
import sys
import threading

import polars as pl
import polars.io.plugins
import pyarrow.dataset as ds
import pytest
from samples import make_frame

from binsframe import Bins, BinsError
from binsframe.core.threads import is_called_back
from binsframe.sources.frame import ROW_NUMBER, with_row_numbers
from binsframe.sources.inputs import as_frame
from binsframe.sources.progress import Progress
from binsframe.sources.projection import Column, Projection
from binsframe.sources.totals import tabulate
from binsframe.sources.unstable import check_flags

SCRIPT = """
import multiprocessing, numpy as np, pandas as pd, polars as pl, binsframe

rng = np.random.default_rng(0)
rows = pd.DataFrame({"x": rng.random(800_000), "y": rng.random(800_000), "g": np.arange(800_000) % 4})

def work(_):
    try:
        return len(rows.head(100).bins.reg("y", "x", nbins=3))
    except binsframe.BinsError as error:
        return str(error)

def forked():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map(work, [0])[0]

def first_dot(group):
    dated = group.struct.unnest().with_columns(day=pl.date(2020, 1, 1))
    return dated.bins.reg(pl.col("y") * pl.col("day").dt.day(), "x", nbins=3)["estimate"].head(1)

assert forked() == 3
frame = pl.from_pandas(rows)
dot = pl.struct("x", "y").map_batches(first_dot, return_dtype=pl.Float64, returns_scalar=True)
expected = frame.bins.reg("y", "x", by="g", nbins=3).filter(bin=1)["estimate"]
for engine in ("in-memory", "streaming"):
    np.testing.assert_allclose(frame.lazy().group_by("g").agg(dot).sort("g").collect(engine=engine)["x"], expected)
binsframe.sources.forks._PATIENCE_SECONDS = 0.3
assert "spawn" in forked()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_calls_in_forked_workers_and_inside_aggregations_return():
    environment = os.environ | {"POLARS_MAX_THREADS": "2"}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, start_new_session=True) as process:
        try:
            assert process.wait(90) == 0
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise


@pytest.mark.parametrize("change", [lambda batches: batches[:-1], lambda batches: batches[::-1], lambda _: [None]])
def test_a_change_in_batching_is_an_error(change, streaming, monkeypatch):
    own = pl.LazyFrame.collect_batches
    monkeypatch.setattr(pl.LazyFrame, "collect_batches", lambda *query, **how: change(list(own(*query, **how))))
    with pytest.raises(BinsError, match="does not stream batches"):
        make_frame().lazy().bins.reg("y", "x")


def test_row_numbers_and_counts_have_64_bits(streaming):
    frame = make_frame()
    source = as_frame(frame.lazy()).open(Projection({"x": Column("x", (0,))}), Progress(False), numbered=True)[0]
    assert source.collect()[ROW_NUMBER].equals(pl.int_range(600, eager=True), check_dtypes=True)
    assert with_row_numbers(frame, 2**32 - 1)[ROW_NUMBER][-1] == 2**32 + 598
    table = tabulate(frame, [], {"rows": None})
    for _ in range(24):
        table += table
    assert table.frame["rows"].item() == 600 * 2**24


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_can_call():
    script = """
import threading, numpy as np, polars as pl, binsframe

frame = pl.DataFrame({"x": np.arange(300_000.0), "y": 1.0})

def work():
    threading.main_thread().join()
    print(frame.bins.reg("y", "x", nbins=2)["n"].to_list())

threading.Thread(target=work).start()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=90)
    assert run.stdout == "[150000, 150000]\n", run.stderr


def test_only_a_thread_that_python_did_not_start_is_called_back():
    found = queue.Queue()
    starts = (
        lambda run: run(),
        lambda run: threading.Timer(0, run).start(),
        lambda run: _thread.start_new_thread(run, ()),
    )
    for start, expected in zip(starts, (False, False, True), strict=True):
        start(lambda: found.put(is_called_back()))
        assert found.get() is expected


@pytest.mark.parametrize(("owner", "name"), [(pl, "QueryOptFlags"), (polars.io.plugins, "register_io_source")])
def test_an_unstable_name_that_polars_drops_is_an_error(owner, name, monkeypatch):
    dataset = ds.dataset(make_frame().to_arrow())
    monkeypatch.delattr(owner, name)
    check_flags.cache_clear()
    with pytest.raises(BinsError, match="Upgrade binsframe"):
        Bins(dataset).reg("y", "x")
