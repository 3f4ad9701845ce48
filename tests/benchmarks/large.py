"""Scan Parquet files that need not fit in memory: `python tests/benchmarks/large.py [RUN ...] [--folder DIR]`.

The run "billion" is made only if it is named, and writes 23 GB.
"""

import argparse
import json
import pickle
import statistics
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from measure import PeakMemory, in_own_process, in_turns, quietly, timed

sys.path.append(str(Path(__file__).parents[1]))  # for local_spark

ROWS_A_FILE = 2_500_000
DRIVER_MEGABYTES = 1000
BAND = {"controls": "w1", "band": True}


@dataclass(frozen=True)
class Run:
    title: str
    millions: int
    options: dict
    engine: str = "scan"  # or "group-by", "binscatter", "spark", "spark-binscatter", or the number of Dask workers
    tied: bool = False  # each x occurs twice on average
    over: tuple | None = None  # an earlier run, and any most that this one may take over it
    repeats: int = 1


RUNS = {
    "floor": Run("one streaming group-by", 30, {}, "group-by", repeats=5),
    "10": Run("automatic bins and band", 10, BAND, repeats=3),
    "30": Run("automatic bins and band", 30, BAND, over=("floor", 10), repeats=3),
    "100": Run("automatic bins and band", 100, BAND),
    "tied-10": Run("the same, each x twice on average", 10, BAND, tied=True, repeats=3),
    "tied-30": Run("the same, each x twice on average", 30, BAND, tied=True, over=("tied-10", 3.5), repeats=3),
    "binscatter": Run("20 bins, by binscatter", 30, {}, "binscatter", repeats=3),
    "plain": Run("20 bins", 30, {"nbins": 20}, over=("binscatter", 1 / 1.2), repeats=3),
    "median": Run("median, 50 bins, intervals", 100, {"controls": "w1", "quantile": 0.5, "nbins": 50, "ci": True}),
    "dask": Run("automatic bins and band, on two Dask workers", 30, BAND, "2", over=("30", None)),
    "dask-50": Run("automatic bins and band, on two Dask workers", 50, BAND, "2"),
    "spark": Run("automatic bins and band, on Spark", 50, BAND, "spark", over=("dask-50", None)),
    "spark-binscatter": Run("20 bins, by binscatter on Spark", 50, {}, "spark-binscatter"),
    "spark-plain": Run("20 bins, on Spark", 50, {"nbins": 20}, "spark", over=("spark-binscatter", None)),
    "billion": Run("automatic bins and band", 1000, BAND),
}


def files_of(run, folder):
    name = f"tied-{run.millions}" if run.tied else "plain"
    return [str(Path(folder) / f"{name}-{index:04}.parquet") for index in range(run.millions * 10**6 // ROWS_A_FILE)]


def write_files(run, folder):
    from cases import make_data

    extra = {"ties": run.millions * 10**6 // 2} if run.tied else {}
    for index, path in enumerate(files_of(run, folder)):
        if not Path(path).exists():
            make_data(ROWS_A_FILE, controls=1, extra=extra, seed=index).write_parquet(path)
    return {}


def counting_passes():
    """Record each pass's total, pickled: no partition sends back more than that."""
    from binsframe.sources.streaming import StreamingSource

    sizes, reduce = [], StreamingSource.reduce

    def counted(source, label, task):
        result = reduce(source, label, task)
        sizes.append((label, len(pickle.dumps(result))))
        return result

    StreamingSource.reduce = counted
    return sizes


def on_dask(run, files):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    import binsframe.dask  # noqa: F401

    # One core a worker, as on a cluster of one-core machines.
    settings = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "env": {"POLARS_MAX_THREADS": "1"},
    }
    with (
        LocalCluster(n_workers=int(run.engine), **settings) as cluster,
        Client(cluster),
        PeakMemory(children=True) as memory,
    ):
        seconds, curve = timed(lambda: dd.read_parquet(files).bins.reg("y", "x", **run.options))
    return seconds, memory.peak, curve, ""


def on_spark(run, files, passes):
    import binscatter
    from local_spark import start_spark

    from binsframe import Bins

    def call(frame):
        if run.engine == "spark":
            return Bins(frame).reg("y", "x", **run.options)
        return {"dots": binscatter.binscatter(frame, "x", "y", num_bins=20, return_type="native").collect()}

    with start_spark({}) as spark:
        call(spark.read.parquet(*files).sample(0.001, seed=0))  # starts the workers, as Dask's are before its call
        passes.clear()
        frame = spark.read.parquet(*files)
        spark.sparkContext.setJobGroup("measured", run.title)
        with PeakMemory(children=True) as memory, PeakMemory() as driver:
            seconds, curve = timed(lambda: call(frame))
        jobs = len(spark.sparkContext.statusTracker().getJobIdsForGroup("measured"))
    target = f"target {DRIVER_MEGABYTES:,}{'' if driver.peak < DRIVER_MEGABYTES * 1e6 else ', missed'}"
    return seconds, memory.peak, curve, f"{jobs} jobs; the driver's Python {driver.peak / 1e6:,.0f} MB ({target})"


def on_scan(run, files):
    import polars as pl
    from cases import binscatter, group_by_floor

    others = {"group-by": group_by_floor, "binscatter": binscatter(num_bins=20)}
    call = others.get(run.engine, lambda scan: scan.bins.reg("y", "x", **run.options))
    with PeakMemory() as memory:
        timings = [timed(lambda: call(pl.scan_parquet(files))) for _ in range(run.repeats)]
    return statistics.median(seconds for seconds, _ in timings), memory.peak, timings[0][1], ""


def child(step, name, folder):
    run = RUNS[name]
    if step == "write":
        return write_files(run, folder)
    passes = counting_passes()
    engine = on_dask if run.engine.isdigit() else on_scan
    if run.engine.startswith("spark"):
        engine = partial(on_spark, passes=passes)
    with quietly():
        seconds, peak, curve, note = engine(run, files_of(run, folder))
    bins = None if isinstance(curve, dict) else int(curve["bin"].max())
    passes = passes[: len(passes) // run.repeats]
    return {"passes": passes, "seconds": seconds, "megabytes": peak / 1e6, "bins": bins, "note": note}


def comparison(run, results):
    other, most = run.over or (None, None)
    if other not in results:
        return ""
    ratio = results[next(name for name in results if RUNS[name] is run)]["seconds"] / results[other]["seconds"]
    target = "" if most is None else f" (target {most:.3g}×{'' if ratio <= most else ', missed'})"
    return f"{ratio:.2f}× that of {RUNS[other].title}, {RUNS[other].millions} million{target}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=list(RUNS)[:-1], help=", ".join(RUNS))
    parser.add_argument("--folder", help="keep the files here, and use any that are there")
    parser.add_argument("--rounds", type=int, default=1, help="processes for each run, which take turns")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(child(*options.child)))
        return
    print("| Call | Million rows | Bins | Passes | MB returned | Seconds | Peak MB, all processes | Time | Notes |")
    print("|---|--:|--:|--:|--:|--:|--:|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or scratch
        for name in options.runs:
            if "error" in (result := in_own_process(__file__, "write", name, folder)):
                raise SystemExit(f"{name}: {result['error']}")
        runs = {name: partial(in_own_process, __file__, "run", name, folder) for name in options.runs}
        results = in_turns(runs, options.rounds)
        for name, result in results.items():
            if "error" in result:
                raise SystemExit(f"{name}: {result['error']}")
            run, passes = RUNS[name], result["passes"]
            cells = [run.title, f"{run.millions:,}", f"{result['bins']:,}" if passes else "", len(passes) or ""]
            cells += [f"{sum(size for _, size in passes) / 1e6:.0f}" if passes else "", f"{result['seconds']:.2f}"]
            cells += [f"{result['megabytes']:,.0f}", comparison(run, results), result["note"]]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
