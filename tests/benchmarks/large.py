"""Scan Parquet files that need not fit in memory: `python tests/benchmarks/large.py [MILLIONS ...]`."""

import argparse
import json
import pickle
import tempfile
from pathlib import Path

from measure import PeakMemory, in_own_process, timed

ROWS_A_FILE = 2_500_000
OPTIONS = {"controls": "w1", "band": True}


def write_files(folder, millions):
    from cases import make_data

    for index in range(int(millions) * 1_000_000 // ROWS_A_FILE):
        make_data(ROWS_A_FILE, controls=1, seed=index).write_parquet(Path(folder) / f"{index:04}.parquet")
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


def scan(files):
    import polars as pl

    with PeakMemory() as memory:
        seconds, curve = timed(lambda: pl.scan_parquet(files).bins.reg("y", "x", **OPTIONS))
    return seconds, memory.peak, curve


def on_dask(files, workers):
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
    with LocalCluster(n_workers=workers, **settings) as cluster, Client(cluster), PeakMemory(children=True) as memory:
        seconds, curve = timed(lambda: dd.read_parquet(files).bins.reg("y", "x", **OPTIONS))
    return seconds, memory.peak, curve


def child(engine, folder, millions):
    if engine == "write":
        return write_files(folder, millions)
    files = sorted(map(str, Path(folder).glob("*.parquet")))[: int(millions) * 1_000_000 // ROWS_A_FILE]
    passes = counting_passes()
    seconds, peak, curve = scan(files) if engine == "scan" else on_dask(files, int(engine))
    return {
        "passes": passes,
        "seconds": seconds,
        "peak": peak / 1e6,
        "bins": int(curve["bin"].max()),
        "first": float(curve["estimate"][0]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", nargs="*", type=int, default=[10, 30, 100], help="multiples of 5")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(child(*options.child)))
        return
    engines = {"scan": "polars scan", "1": "Dask, one worker", "2": "Dask, two workers"}
    runs = [("scan", size) for size in options.millions] + [(workers, max(options.millions)) for workers in "12"]
    print("| Source | Rows | Bins | Passes | Seconds | Seconds a million rows | Peak MB, all processes | First dot |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        in_own_process(__file__, "write", folder, max(options.millions))
        for engine, size in runs:
            run = in_own_process(__file__, engine, folder, size)
            if "error" in run:
                raise SystemExit(run["error"])
            cells = [engines[engine], f"{size * 10**6:,}", run["bins"], len(run["passes"]), f"{run['seconds']:.1f}"]
            cells += [f"{run['seconds'] / size:.2f}", f"{run['peak']:,.0f}", f"{run['first']:.9f}"]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)
        print(f"\nOn disk: {sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6:,.0f} MB. Pass totals:")
    for label, size in run["passes"]:
        print(f"  {label}: {size / 1e3:,.0f} kB")


if __name__ == "__main__":
    main()
