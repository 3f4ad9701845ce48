"""Coverage, size and power over seeded samples, with and without the finite-sample correction.

`python tests/benchmarks/coverage_study.py [TEXT ...] [--samples N] [--peer-samples N] [--picture FILE]`
runs the designs whose names hold any TEXT, or all.
"""

import argparse
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import polars as pl
from designs import DESIGNS, SURFACE_DESIGNS, SURFACES, sine
from measure import quietly

from binsframe import BinsError

LEVEL = 0.05
COLUMNS = {
    "ci": "Intervals",
    "band": "Band",
    "test": "`test` size",
    "pwc": "`pwc` size",
    "ci before": "Intervals, uncorrected",
    "band before": "Band, uncorrected",
    "wider": "Band wider by",
    "null": "Band null",
}
POWERS = ["test power", "test power before", "pwc power", "pwc power before"]


def coverage(truth, low, high):
    """Whether each point that has limits holds the truth. A null limit makes no claim, and is counted apart."""
    low, high = np.asarray(low, float), np.asarray(high, float)
    return ((low <= truth) & (truth <= high))[np.isfinite(low + high)]


def of_limits(design, level, curve, suffix):
    ci, band = (curve.filter(layer=name) for name in ("ci", "band"))
    if band["degree"][0] == 0:  # each value of x has its own bin, across which the band at that value is drawn
        band = band.with_columns(x=pl.col("bin").replace_strict(ci["bin"], ci["x"]))
    pointwise, uniform = (
        coverage(design.truth(rows["x"].to_numpy(), level, rows["segment"].to_numpy()), *rows["conf_low", "conf_high"])
        for rows in (ci, band)
    )
    found = {"width": (band["conf_high"] - band["conf_low"]).median(), "null": band["conf_low"].is_null().mean()}
    if len(uniform):
        found |= {"ci": pointwise.mean(), "band": uniform.all()}
    return {name + suffix: value for name, value in found.items()}


def with_binsframe(design, seed):
    frame, level = design.draw(seed)
    found = {}

    def attempt(name, call):
        try:
            result = call()
        except BinsError:
            return  # the table says how many samples remain
        found.update({name: result["p_value"].item() <= LEVEL} if isinstance(result, pl.DataFrame) else result)

    for suffix, is_corrected in (("", True), (" before", False)):
        options = {"seed": seed, "finite_sample": is_corrected, **design.call}
        reg = partial(frame.bins.reg, "sine", "x", dots=False, ci=True, band=True, **options)
        test = partial(frame.bins.test, x="x", **options)
        pwc = partial(frame.bins.pwc, x="x", by="group", **options | ({"deriv": 1} if design.is_nested else {}))
        attempt("", lambda reg=reg, suffix=suffix: of_limits(design, level, reg(), suffix))
        if is_corrected:
            attempt("test", partial(test, "line"))
            attempt("pwc", partial(pwc, "sine"))
        if design.signal:
            attempt("test power" + suffix, partial(test, "bent"))
            attempt("pwc power" + suffix, partial(pwc, "shifted"))
    if found.get("width") and found.get("width before"):
        found["wider"] = found["width"] / found["width before"] - 1
    return found


def second_variable(x, rng):
    return (x + 2 * rng.random(len(x))) / 3


@cache
def population():
    rng = np.random.default_rng(0)
    x = rng.random(300_000)
    return x, (x2 := second_variable(x, rng)), sine(x) + 2 * x2


def cell_averages(cells):
    """In the population. A cell that it leaves empty is a sliver, and takes the value at its mean."""
    x1, x2, mean = population()
    knots = [cells[f"bin{digit}_right"].unique().sort().to_numpy()[:-1] for digit in "12"]
    slot = np.searchsorted(knots[0], x1) * 100 + np.searchsorted(knots[1], x2)
    own = ((cells["bin1"] - 1) * 100 + cells["bin2"] - 1).to_numpy()
    at_mean = sine(cells["x1"].to_numpy()) + 2 * cells["x2"].to_numpy()
    count = np.bincount(slot, minlength=10_000)[own]
    return np.divide(np.bincount(slot, mean, 10_000)[own], count, out=at_mean, where=count > 0)


def with_surface(design, seed):
    frame, level = design.draw(seed)
    x2 = pl.Series(second_variable(frame["x"].to_numpy(), np.random.default_rng([seed, 1])))
    frame, found, truth = frame.with_columns(x2=x2, y=pl.col("sine") + 2 * x2), {}, None
    for suffix, is_corrected in (("", True), (" before", False)):
        cells = frame.bins.surface(
            "y", "x", "x2", ci=True, band=True, seed=seed, finite_sample=is_corrected, **design.call
        )
        truth = cell_averages(cells) + level if truth is None else truth
        found["ci" + suffix] = coverage(truth, *cells["conf_low", "conf_high"]).mean()
        found["band" + suffix] = coverage(truth, *cells["band_low", "band_high"]).all()
        found["width" + suffix] = (cells["band_high"] - cells["band_low"]).median()
        found["null" + suffix] = cells["band_low"].is_null().mean()
    return found | {"wider": found["width"] / found["width before"] - 1}


def grid_error(name, rows, seed):
    """The mean squared error of the selected grid, and that of every quantile grid up to 30 by 30."""
    rng = np.random.default_rng(seed)
    a, b = rng.random((2, rows))
    truth = SURFACES[name](a, b)
    y = truth + rng.normal(size=rows)
    ranks = np.argsort(np.argsort([a, b]))

    def error(first, second):
        cell = ranks[0] * first // rows * second + ranks[1] * second // rows
        return np.mean((np.bincount(cell, y)[cell] / np.bincount(cell)[cell] - truth) ** 2)

    cells = pl.DataFrame({"a": a, "b": b, "y": y}).bins.surface("y", "a", "b")
    return [error(cells["bin1"].max(), cells["bin2"].max()), *(error(i + 1, j + 1) for i, j in np.ndindex(30, 30))]


def with_binsreg(design, seed):
    import binsreg

    frame, level = design.draw(seed)
    data = frame.to_pandas()
    shared = {"x": data["x"], "w": None if design.rate else data[["w"]], "simsseed": seed}
    drawn = binsreg.binsreg(data["sine"], ci=True, cb=True, noplot=True, **shared).data_plot[0]
    ci, band = (
        coverage(design.truth(rows["x"].to_numpy(float), level), rows[f"{name}_l"], rows[f"{name}_r"])
        for name, rows in (("ci", drawn.ci), ("cb", drawn.cb))
    )
    p_value = np.ravel(binsreg.binstest(data["line"], testmodelpoly=1, **shared).testpoly.pval)[0]
    return {"ci": ci.mean(), "band": band.all(), "test": p_value <= LEVEL}


def one_sample(package, name, seed):
    with quietly():
        return {
            key: float(value)
            for key, value in package((DESIGNS | SURFACE_DESIGNS)[name], seed).items()
            if value is not None
        }


def cell(samples, column):
    """A percentage, with the number of samples if some gave no result."""
    known = [sample[column] for sample in samples if column in sample]
    if not known:
        return ""
    value = np.median(known) if column == "wider" else np.mean(known)
    return f"{100 * value:.1f}" + ("" if len(known) >= 0.98 * len(samples) else f" (of {len(known)})")


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def draw_picture(results, path):
    import matplotlib.pyplot as plt

    names = list(results)[::-1]
    before, after = (
        np.array([100 * np.mean([s[column] for s in results[name] if column in s]) for name in names])
        for column in ("band before", "band")
    )
    figure, ax = plt.subplots(figsize=(7.5, 1 + 0.18 * len(names)), layout="constrained")
    ax.axvspan(92, 99, color="0.92", label="Aim")
    ax.hlines(names, before, after, color="0.7", linewidth=1)
    ax.plot(before, names, "o", markerfacecolor="white", color="#D55E00", markersize=5, label="finite_sample=False")
    ax.plot(after, names, "o", color="#0072B2", markersize=5, label="Default")
    ax.set(xlabel="Samples in which the 95% band covers the whole curve, %", xlim=(0, 101), ylim=(-1, len(names)))
    ax.tick_params(axis="y", labelsize=8, length=0)
    ax.legend(loc="upper left", frameon=False)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", default=[""], help="; ".join(DESIGNS).replace("%", "%%"))
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--peer-samples", type=int, default=400, help="for binsreg; 0 leaves it out")
    parser.add_argument("--picture", help="save the bands' coverage as this image")
    options = parser.parse_args()
    designs = DESIGNS | SURFACE_DESIGNS
    names, results = [name for name in designs if any(text in name for text in options.texts)], {}
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")  # a process a core
    print_row("Design", *COLUMNS.values())
    print("|---|" + "--:|" * len(COLUMNS))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in names:
            package = with_binsframe if name in DESIGNS else with_surface
            results[name] = list(pool.map(partial(one_sample, package, name), range(options.samples), chunksize=5))
            print_row(name, *(cell(results[name], column) for column in COLUMNS))
            if designs[name].peer and options.peer_samples:
                theirs = list(
                    pool.map(partial(one_sample, with_binsreg, name), range(options.peer_samples), chunksize=5)
                )
                print_row("  with binsreg", *(cell(theirs, column) for column in COLUMNS))
        if any(text in "surface" for text in options.texts):
            print("\n| Surface | Rows | Error of the selected grid over the best grid's |\n|---|--:|--:|")
            for name, rows in itertools.product(SURFACES, (2000, 20_000)):
                errors = np.mean(list(pool.map(partial(grid_error, name, rows), range(40))), axis=0)
                print_row(name, f"{rows:,}", f"{errors[0] / errors[1:].min():.2f}")
    print("\n| Design | `test` power | Uncorrected | `pwc` power | Uncorrected |\n|---|--:|--:|--:|--:|")
    for name in names:
        if designs[name].signal:
            print_row(name, *(cell(results[name], column) for column in POWERS))
    if options.picture:
        draw_picture(results, options.picture)


if __name__ == "__main__":
    main()
