"""Coverage, size and power over seeded samples, with each package at its defaults.

`python tests/benchmarks/coverage_study.py [DESIGN ...] [--samples N] [--peer-samples N]`
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from designs import DESIGNS, DIAGNOSES
from measure import quietly

COLUMNS = ["Interval coverage", "Band coverage", "test size", "test power", "pwc size", "pwc power"]
LEVEL = 0.05


def covered(design, level, x, low, high):
    truth = design.truth(np.asarray(x, float), level)
    return (np.asarray(low, float) <= truth) & (truth <= np.asarray(high, float))


def with_binsframe(design, seed):
    import binsframe  # noqa: F401

    frame, level = design.draw(seed)
    options = {"controls": "w", "seed": seed, "deriv": design.deriv, **design.options}
    curve = frame.bins.reg("sine", "x", dots=False, ci=True, **{"band": True} | options)
    ci, band = (
        covered(design, level, *curve.filter(layer=name).select("x", "conf_low", "conf_high"))
        for name in ("ci", "band")
    )
    if design not in DESIGNS.values():
        return [ci.mean(), band.all(), *[np.nan] * 4]
    tests = frame.bins.test(["line", "bent"], "x", null="linear", **options)
    pairs = frame.bins.pwc(["sine", "shifted"], "x", by="group", **options)
    return [ci.mean(), band.all(), *(tests["p_value"] <= LEVEL), *(pairs["p_value"] <= LEVEL)]


def with_binsreg(design, seed):
    import binsreg

    frame, level = design.draw(seed)
    data, options = frame.to_pandas(), design.options
    shared = {"x": data["x"], "w": data[["w"]], "deriv": design.deriv, "simsseed": seed}
    shared |= {name: data[options[name]] for name in ("weights", "cluster") if name in options}
    plot, model, method = binsreg.binsreg, {}, "reg"
    if "family" in options:
        names = {"logit": ("Binomial", "Logit"), "poisson": ("Poisson", "Log")}[options["family"]]
        plot, model, method = binsreg.binsglm, dict(zip(("dist", "link"), names, strict=True)), "glm"
    elif "quantile" in options:
        plot, model, method = binsreg.binsqreg, {"quantile": options["quantile"]}, "qreg"

    def coverage():
        drawn = plot(data["sine"], ci=True, cb=True, noplot=True, **shared, **model).data_plot[0]
        band = drawn.cb.dropna(subset=["cb_l", "cb_r"])
        ci = covered(design, level, drawn.ci["x"], drawn.ci["ci_l"], drawn.ci["ci_r"])
        return [ci.mean(), covered(design, level, band["x"], band["cb_l"], band["cb_r"]).all()]

    def rejects(p_value):
        p_value = float(np.ravel(p_value)[0])
        return [np.nan if np.isnan(p_value) else p_value <= LEVEL]

    def test(y):
        return rejects(binsreg.binstest(data[y], testmodelpoly=1, estmethod=method, **shared, **model).testpoly.pval)

    def pwc(y):
        return rejects(binsreg.binspwc(data[y], by=data["group"], estmethod=method, **shared, **model).pval)

    tests = [(test, "line"), (test, "bent"), (pwc, "sine"), (pwc, "shifted")]
    return or_missing(coverage, 2) + [or_missing(partial(call, y), 1)[0] for call, y in tests]


def or_missing(call, count):
    """binsreg raises, or leaves a result out, for some designs. The table says how many samples remain."""
    try:
        return call()
    except Exception:
        return [np.nan] * count


def one_sample(package, name, seed):
    with quietly():
        return {"binsframe": with_binsframe, "binsreg": with_binsreg}[package]((DESIGNS | DIAGNOSES)[name], seed)


def cell(outcomes):
    """A percentage and its Monte Carlo standard error."""
    known = outcomes[~np.isnan(outcomes)]
    if len(known) < 2:
        return "–"
    text = f"{100 * known.mean():.1f} ({100 * known.std(ddof=1) / np.sqrt(len(known)):.1f})"
    return text if len(known) == len(outcomes) else f"{text}, of {len(known)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help="; ".join(DESIGNS | DIAGNOSES))
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--peer-samples", type=int, default=1000, help="for binsreg; 0 leaves it out")
    options = parser.parse_args()
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")  # a process a core
    print("| Design | Package | Samples | " + " | ".join(COLUMNS) + " |\n|---|---|" + "--:|" * (len(COLUMNS) + 1))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in options.designs:
            peer_samples = options.peer_samples * (name in DESIGNS and "absorb" not in DESIGNS[name].options)
            for package, samples in (("binsframe", options.samples), ("binsreg", peer_samples)):
                if samples:
                    outcomes = np.array(
                        list(pool.map(partial(one_sample, package, name), range(samples), chunksize=10)), float
                    )
                    cells = " | ".join(map(cell, outcomes.T))
                    print(f"| {name} | {package} | {samples:,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
