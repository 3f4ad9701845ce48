"""Coverage, width, size and power over seeded samples, with and without the finite-sample correction.

`python tests/benchmarks/coverage_study.py [TEXT ...] [--samples N] [--peer-samples N] [--table FILE] [--picture FILE]`
runs the designs whose names hold any TEXT, or all.
"""

import argparse
import contextlib
import csv
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl
from designs import DEPARTURES, DESIGNS, JUMP_DESIGNS, PAIRED_DESIGNS, SPREAD_DESIGNS, SURFACE_DESIGNS, SURFACES, sine
from measure import quietly

from binsframe import BinsError

LEVEL = 0.05
SAMPLES_A_CALL = 20  # as the groups of one call, which is several times quicker than a call for each
COLUMNS = {
    "ci": "Intervals cover",
    "band": "Band covers",
    "width": "Band's width over the ideal",
    "null": "Band null",
    "test": "test size",
    "test power": "test power",
    "pwc": "pwc size",
    "pwc power": "pwc power",
    "multiscale": "multiscale test size",
    "multiscale power": "multiscale test power",
    "pwc multiscale": "multiscale pwc size",
    "ci before": "Intervals cover, uncorrected",
    "band before": "Band covers, uncorrected",
    "test power before": "test power, uncorrected",
    "pwc power before": "pwc power, uncorrected",
}


def coverage(truth, low, high):
    """Whether each point that has limits holds the truth. A null limit makes no claim, and is counted apart."""
    low, high = np.asarray(low, float), np.asarray(high, float)
    return ((low <= truth) & (truth <= high))[np.isfinite(low + high)]


@cache
def fixed_points(name):
    """Where every sample's band is compared with the spread of the estimates."""
    return np.quantile(DESIGNS[name].draw(0)[0]["x"].to_numpy(), np.linspace(0.005, 0.995, 100))


def truth_at(design, frame, level, rows):
    """Where the bins are values of x, a bin estimates its rows' mean of the curve."""
    if rows["degree"][0]:
        return design.truth(rows["x"].to_numpy(), level, rows["segment"].to_numpy())
    x, bins = frame["x"].to_numpy(), rows["bin"].to_numpy() - 1
    of_rows = np.searchsorted(np.unique(rows["bin_right"].to_numpy()), x)
    return (np.bincount(of_rows, design.truth(x, level)) / np.bincount(of_rows))[bins]


def of_limits(name, frame, level, curve, suffix):
    ci, band = (curve.filter(layer=layer) for layer in ("ci", "band"))
    truths = [truth_at(DESIGNS[name], frame, level, rows) for rows in (ci, band)]
    pointwise, uniform = (
        coverage(own, *rows["conf_low", "conf_high"]) for own, rows in zip(truths, (ci, band), strict=True)
    )
    found = {"null": band["conf_low"].is_null().mean()}
    if len(uniform):
        error, half = (band["estimate"] - truths[1]).to_numpy(), (band["conf_high"] - band["conf_low"]).to_numpy() / 2
        at_points = partial(np.interp, fixed_points(name), band["x"].to_numpy())
        found |= {"ci": pointwise.mean(), "band": uniform.all(), "errors": at_points(error), "halves": at_points(half)}
    return {key + suffix: value for key, value in found.items()}


def width_over_ideal(samples):
    """The ideal band knows the estimate's mean squared error at each point, and covers in just 95% of the samples."""
    errors, halves = (np.array([own[key] for own in samples if key in own]) for key in ("errors", "halves"))
    errors[np.isnan(halves)] = np.nan
    errors, halves = (own[:, np.isfinite(errors).any(axis=0)] for own in (errors, halves))
    spread = np.sqrt(np.nanmean(errors**2, axis=0))
    largest = np.nan_to_num(np.abs(errors) / spread).max(axis=1)
    return np.nanmedian(halves / (np.quantile(largest, 1 - LEVEL) * spread))


def samples_for(design, count):
    """A loss that is fitted by iteration takes half as many, which keeps the study near an hour."""
    return count // 2 if design.options.keys() & {"quantile", "family"} else count


def is_in_full(design, seed):
    """Power and the uncorrected figures take only the first samples."""
    return seed < samples_for(design, 200)


def norm_of(column):
    return "multiscale" if "multiscale" in column else np.inf


def with_binsframe(name, seeds):
    design, draws = DESIGNS[name], [DESIGNS[name].draw(seed) for seed in seeds]
    stacked = pl.concat(frame.with_columns(sample=index) for index, (frame, _) in enumerate(draws))
    found, in_full = [{} for _ in draws], is_in_full(design, seeds[0])
    for suffix, is_corrected in (("", True), (" before", False))[: 1 + in_full]:
        options = {"seed": seeds[0], "finite_sample": is_corrected, **design.call}
        each = {"by": "sample", "at": "group_mean", **options}
        curves = stacked.bins.reg("sine", "x", dots=False, ci=True, band=True, **each)
        for (index,), curve in curves.partition_by("sample", as_dict=True).items():
            found[index] |= of_limits(name, *draws[index], curve, suffix)
        each |= {"null": design.null} | ({} if design.null == "linear" else {"deriv": None})
        tests = ({"test": "line"} if is_corrected else {}) | ({"test power": "bent"} if in_full else {})
        tests |= {key.replace("test", "multiscale"): y for key, y in tests.items() if is_corrected}
        for key, y in tests.items():
            found_p = stacked.bins.test(y, "x", norm=norm_of(key), **each).drop_nulls("p_value")
            for index, p_value in found_p["sample", "p_value"].rows():
                found[index][key + suffix] = p_value <= LEVEL
        options |= {"by": "group"} | ({"deriv": 1} if design.is_nested else {})
        tests = {"pwc": "sine", "pwc multiscale": "sine"} if is_corrected else {}
        tests |= {"pwc power": "shifted"} if in_full and (is_corrected or design.is_normal) else {}
        for (key, y), (own, (frame, _), seed) in itertools.product(
            tests.items(), zip(found, draws, seeds, strict=True)
        ):
            with contextlib.suppress(BinsError):  # the table says how many samples remain
                compared = frame.bins.pwc(y, "x", norm=norm_of(key), **options | {"seed": seed})
                own[key + suffix] = compared["p_value"].item() <= LEVEL
    return found


def with_contrast(name, seeds):
    """One number a sample. Its power is how often its interval leaves out 0."""
    design = (JUMP_DESIGNS | SPREAD_DESIGNS)[name]
    draws, found = [design.draw(seed) for seed in seeds], [{} for _ in seeds]
    stacked = pl.concat(frame.with_columns(sample=index) for index, (frame, _) in enumerate(draws))
    for suffix, is_corrected in ((" before", False), ("", True)):
        fit = stacked.bins.fit(
            "sine", "x", by="sample", at="group_mean", ci=True, finite_sample=is_corrected, **design.call
        )
        rows = fit.jumps() if name in JUMP_DESIGNS else fit.contrast("last", "first")
        columns = "sample", "x", "x_reference", "estimate", "conf_low", "conf_high"
        for index, x, reference, estimate, low, high in rows.drop_nulls("conf_low")[columns].rows():
            truth = design.truth(x, draws[index][1], 2) - design.truth(reference, draws[index][1], 1)
            found[index] |= {"ci" + suffix: low <= truth <= high, "test power" + suffix: low * high > 0}
            found[index] |= {"errors": [estimate - truth], "halves": [(high - low) / 2]}
    return found


def with_pair(name, seed):
    """The difference between two groups on one curve, which is 0."""
    design, found = PAIRED_DESIGNS[name], {}
    frame, _ = design.draw(seed)
    in_full = is_in_full(design, seed)
    for suffix, is_corrected in ((" before", False), ("", True))[not in_full :]:
        options = {"by": "group", "seed": seed, "finite_sample": is_corrected, **design.call}
        curve = frame.bins.diff("sine", "x", dots=False, ci=True, **options)
        ci, band = (curve.filter(layer=layer) for layer in ("ci", "band"))
        found["ci" + suffix] = coverage(0, *ci["conf_low", "conf_high"]).mean()
        found["band" + suffix] = coverage(0, *band["conf_low", "conf_high"]).all()
        if in_full:
            found["pwc power" + suffix] = frame.bins.pwc("shifted", "x", **options)["p_value"].item() <= LEVEL
    at_points = partial(np.interp, np.linspace(0.1, 0.9, 100), band["x"].to_numpy())
    return found | {
        **{
            key: frame.bins.pwc("sine", "x", norm=norm_of(key), **options)["p_value"].item() <= LEVEL
            for key in ("pwc", "pwc multiscale")
        },
        "null": band["conf_low"].is_null().mean(),
        "errors": at_points(band["estimate"].to_numpy()),
        "halves": at_points((band["conf_high"] - band["conf_low"]).to_numpy() / 2),
    }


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


def with_surface(name, seed):
    design = SURFACE_DESIGNS[name]
    frame, level = design.draw(seed)
    x2 = pl.Series(second_variable(frame["x"].to_numpy(), np.random.default_rng([seed, 1])))
    frame, found, truth = frame.with_columns(x2=x2, y=pl.col("sine") + 2 * x2), {}, None
    for suffix, is_corrected in ((" before", False), ("", True)):
        cells = frame.bins.surface(
            "y", "x", "x2", ci=True, band=True, seed=seed, finite_sample=is_corrected, **design.call
        )
        truth = cell_averages(cells) + level if truth is None else truth
        found["ci" + suffix] = coverage(truth, *cells["conf_low", "conf_high"]).mean()
        found["band" + suffix] = coverage(truth, *cells["band_low", "band_high"]).all()
    # Each sample has cells of its own, so the errors are put on the scale of one row, and 100 cells stand for all.
    some, root = np.linspace(0, cells.height - 1, 100).round().astype(int), np.sqrt(cells["n"].to_numpy())
    errors, halves = (cells["estimate"] - truth).to_numpy(), (cells["band_high"] - cells["band_low"]).to_numpy() / 2
    return found | {
        "null": cells["band_low"].is_null().mean(),
        "errors": (errors * root)[some],
        "halves": (halves * root)[some],
    }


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


def rejects(name, seed):
    """By the supremum, and at every scale."""
    test = DEPARTURES[name](np.random.default_rng(seed))
    with quietly():
        return [test(norm=norm, seed=seed)["p_value"].item() <= LEVEL for norm in (np.inf, "multiscale")]


def with_binsreg(name, seed):
    import binsreg

    design = DESIGNS[name]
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


EVERY_DESIGN = DESIGNS | JUMP_DESIGNS | SPREAD_DESIGNS | PAIRED_DESIGNS | SURFACE_DESIGNS
STUDIES = {
    **dict.fromkeys(DESIGNS, with_binsframe),
    **dict.fromkeys(JUMP_DESIGNS | SPREAD_DESIGNS, with_contrast),
    **dict.fromkeys(PAIRED_DESIGNS, with_pair),
    **dict.fromkeys(SURFACE_DESIGNS, with_surface),
}


def some_samples(package, name, seeds):
    with quietly():
        return (
            package(name, seeds)
            if package in (with_binsframe, with_contrast)
            else [package(name, seed) for seed in seeds]
        )


def cell(samples, column):
    """A percentage, with the number of samples if some gave no result."""
    if column == "width":
        return f"{width_over_ideal(samples):.2f}" if any("errors" in sample for sample in samples) else ""
    known = [sample[column] for sample in samples if column in sample]
    if not known:
        return ""
    is_whole = len(known) >= 0.98 * len(samples) or "power" in column or "before" in column
    return f"{100 * np.mean(known):.1f}" + ("" if is_whole else f" (of {len(known)})")


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def draw_picture(table, path):
    import matplotlib.pyplot as plt

    places = [table[0].index(COLUMNS[column]) for column in ("band before", "band")]
    rows = [row for row in reversed(table) if row[0] in STUDIES and row[places[1]]]
    names, (before, after) = [row[0] for row in rows], ([float(row[own].split()[0]) for row in rows] for own in places)
    figure, ax = plt.subplots(figsize=(7.5, 1 + 0.18 * len(names)), layout="constrained")
    ax.axvline(95, color="0.6", linewidth=1)
    ax.hlines(names, before, after, color="0.7", linewidth=1)
    ax.plot(before, names, "o", markerfacecolor="white", color="#D55E00", markersize=5, label="finite_sample=False")
    ax.plot(after, names, "o", color="#0072B2", markersize=5, label="Default")
    ax.set(xlabel="Samples in which the 95% band covers the whole curve, %", xlim=(0, 101), ylim=(-1, len(names)))
    ax.tick_params(axis="y", labelsize=8, length=0)
    ax.legend(loc="upper left", frameon=False)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", default=[""], help="; ".join(STUDIES).replace("%", "%%"))
    parser.add_argument("--samples", type=int, default=400, help="for least squares; other losses take half")
    parser.add_argument("--peer-samples", type=int, default=200, help="for binsreg; 0 leaves it out")
    parser.add_argument("--picture", help="save the bands' coverage as this image")
    parser.add_argument("--table", type=Path, help="save every design's figures as this CSV file")
    options = parser.parse_args()
    names = [name for name in STUDIES if any(text in name for text in options.texts)]
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")  # a process a core
    table = [["Design", *COLUMNS.values()]]
    print_row(*table[0])
    print("|---|" + "--:|" * len(COLUMNS))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:

        def submit(package, name, count):
            batches = [range(count)[start : start + SAMPLES_A_CALL] for start in range(0, count, SAMPLES_A_CALL)]
            return pool.map(partial(some_samples, package, name), batches)

        # All are queued at once, so that no core waits for the last batch of a design.
        queued = {}
        for name in names:
            queued[name] = submit(STUDIES[name], name, samples_for(EVERY_DESIGN[name], options.samples))
            if name in DESIGNS and DESIGNS[name].peer and options.peer_samples:
                queued[f"{name}, by binsreg"] = submit(with_binsreg, name, options.peer_samples)
        for title, batches in queued.items():
            samples = [own for some in batches for own in some]
            table.append([title, *(cell(samples, column) for column in COLUMNS)])
            print_row(*table[-1])
        if departures := [name for name in DEPARTURES if any(text in name for text in options.texts)]:
            print("\n| Departure | Found by the supremum | At every scale |\n|---|--:|--:|")
        for name in departures:
            found = np.mean(list(pool.map(partial(rejects, name), range(options.samples), chunksize=10)), axis=0)
            print_row(name, *(f"{100 * own:.1f}" for own in found))
        if options.texts == [""]:
            print("\n| Surface | Rows | Error of the selected grid over the best grid's |\n|---|--:|--:|")
            for name, rows in itertools.product(SURFACES, (2000, 20_000)):
                errors = np.mean(list(pool.map(partial(grid_error, name, rows), range(40))), axis=0)
                print_row(name, f"{rows:,}", f"{errors[0] / errors[1:].min():.2f}")
    if options.table:
        with options.table.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(table)
    if options.picture:
        draw_picture(table, options.picture)


if __name__ == "__main__":
    main()
