"""The benchmark's data, and how each package is called on it.

A call returns a few numbers, so that the packages' answers can be compared as well as their times.
"""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

CONTROLS = ["w1", "w2", "w3"]


def make_data(rows, *, controls=3, extra=(), seed=1):
    """Uniform x, normal controls correlated with it, a sine curve, and noise that grows with x."""
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    columns = {"x": x, "y": rng.standard_normal(rows)}
    columns["y"] *= 0.5 + x
    columns["y"] += np.sin(2 * np.pi * x)
    for index in range(1, controls + 1):
        columns[f"w{index}"] = rng.standard_normal(rows) + x
        columns["y"] += 0.5 * columns[f"w{index}"]
    if "binary" in extra:
        columns["y"] = (columns["y"] - 0.75 + rng.logistic(size=rows) > 0) * 1.0
    for name, levels in {"cluster": 1000, "group": 1000, "category": 500, "region": 30}.items():
        if name in extra:
            columns[name] = rng.integers(levels, size=rows)
    if "effects" in extra or "weak effects" in extra:
        worker = rng.integers(rows // 20, size=rows)
        firm = rng.integers(1000, size=rows)
        if "weak effects" in extra:
            # Firms lie on a line, and 1% of the rows are a spell at the next firm along.
            firm = np.minimum(worker % 1000 + (rng.random(rows) < 0.01), 999)
        columns |= {"worker": worker, "firm": firm, "state": firm % 50}
        columns["y"] += rng.standard_normal(rows // 20)[worker] + rng.standard_normal(1000)[firm]
    if "counts" in extra:
        columns["y"] = 1.0 * rng.poisson(np.exp(0.4 * columns["y"]))
    if "treated" in extra:
        columns["treated"] = rng.random(rows) < 0.5
        columns["y"] += columns["treated"] * x
    if "periods" in extra:
        columns["period"] = np.arange(rows) % extra["periods"]
    if "ties" in extra:
        columns["x"] = np.floor(x * extra["ties"]) / extra["ties"]
    return pl.DataFrame(columns)


def _layer(curve, name="dots", column="estimate"):
    return np.asarray(curve[column])[np.asarray(curve["layer"] == name)]


def ours(**options):
    def call(frame):
        import binsframe  # noqa: F401

        curve = frame.bins.reg("y", "x", **options)
        answers = {"dots": _layer(curve)}
        if options.get("ci"):
            answers["ci width"] = _layer(curve, "ci", "conf_high") - _layer(curve, "ci", "conf_low")
        answers["steps"] = answers["dots"] - answers["dots"][0]
        return answers

    return call


def our_verb(verb, *columns, **options):
    def call(frame):
        import binsframe  # noqa: F401

        getattr(frame.bins, verb)("y", "x", *columns, **options)
        return {}

    return call


def of_features(x):
    """A call for each item of x."""

    def call(frame):
        import binsframe  # noqa: F401

        for own in x:
            frame.bins.reg("y", own, ci=True)
        return {}

    return call


def newey_west(frame):
    import binsframe

    return ours(**BAND, vcov=binsframe.NeweyWest("period"))(frame)


def binsreg(function="binsreg", *, widths=True, **options):
    def call(frame):
        import binsreg as package

        given = {name: frame[value] if name == "cluster" else value for name, value in options.items()}
        controls = frame[CONTROLS] if "w1" in frame else None
        plot = getattr(package, function)(frame["y"], frame["x"], controls, noplot=True, **given).data_plot[0]
        answers = {"dots": plot.dots["fit"].to_numpy()}
        if plot.ci is not None and widths:
            answers["ci width"] = (plot.ci["ci_r"] - plot.ci["ci_l"]).to_numpy()
        return answers

    return call


def binscatter(**options):
    def call(frame):
        import binscatter as package

        return {"dots": package.binscatter(frame, "x", "y", return_type="native", **options).sort("x")["y"].to_numpy()}

    return call


def pyfixest(function):
    def call(frame):
        import pandas as pd
        import pyfixest as package

        data = frame.assign(bin=pd.qcut(frame["x"], 50, labels=False))
        fit = getattr(package, function)("y ~ C(bin) + w1 + w2 + w3 | worker + firm", data, vcov={"CRV1": "firm"})
        coefficients = fit.coef()
        return {"steps": np.r_[0, coefficients[coefficients.index.str.contains("bin")]]}

    return call


def group_by_floor(frame):
    frame.lazy().group_by((pl.col("x") * 20).cast(pl.UInt32).alias("bin")).sum().collect(engine="streaming")
    return {}


@dataclass(frozen=True)
class Case:
    title: str
    rows: int
    calls: dict
    data: dict = field(default_factory=dict)
    target: float | None = None  # the least speed-up over the fastest peer
    ceiling: tuple | None = None  # another of the calls, and the most that ours may take over it
    memory_ceiling: tuple | None = None  # the same, of its memory
    tolerance: float | None = 1e-6  # of the answers, relative to their range; None if they are not meant to agree
    pandas: tuple = ("binsreg", "pyfixest")  # who is given a pandas frame


MILLION = 1_000_000
BAND = {"controls": CONTROLS, "ci": True, "band": True}
FIFTY = {"controls": CONTROLS, "nbins": 50, "ci": True}
EQUAL_DRAWS = {"nsims": 2000, "simsgrid": 50}
EFFECTS = {"binsframe": ours(**FIFTY, absorb=["worker", "firm"], cluster="firm"), "pyfixest": pyfixest("feols")}
THREE_EFFECTS = {"controls": CONTROLS, "absorb": ["worker", "firm", "state"]}
FEATURES = [f"w{index}" for index in range(1, 21)]
PEERS = ("binsreg", "binscatter", "pyfixest")

# With automatic bins the peers select on a subsample, so their bins, and answers, differ from run to run.
CASES = {
    "plain": Case(
        "20 bins, no controls",
        10 * MILLION,
        {
            "binsframe": ours(nbins=20),
            "binscatter": binscatter(num_bins=20),
            "binsreg": binsreg(nbins=20),
            "one group-by": group_by_floor,
        },
        {"controls": 0},
        3,
        tolerance=1e-5,  # the peers' knots can be one row away
    ),
    "automatic": Case(
        "automatic bins, controls",
        MILLION,
        {
            "binsframe": ours(controls=CONTROLS),
            "binscatter": binscatter(controls=CONTROLS),
            "binsreg": binsreg(),
            "one group-by": group_by_floor,
        },
        target=60,
        tolerance=None,
    ),
    "band": Case(
        "the same with intervals and band",
        MILLION,
        {"binsframe": ours(**BAND), "binsreg": binsreg(ci=True, cb=True)},
        target=60,
        tolerance=None,
    ),
    "clusters": Case(
        "50 bins, cubic line and band, 1,000 clusters",
        MILLION,
        {
            "binsframe": ours(controls=CONTROLS, nbins=50, line=3, band=3, cluster="cluster"),
            "binsreg": binsreg(nbins=50, line=(3, 3), cb=(3, 3), cluster="cluster", **EQUAL_DRAWS),
        },
        {"extra": ["cluster"]},
        12,
        tolerance=1e-4,
    ),
    "logit": Case(
        "logit, 50 bins, intervals",
        MILLION,
        {
            "binsframe": ours(**FIFTY, family="logit"),
            "binsreg": binsreg("binsglm", dist="Binomial", link="Logit", nbins=50, ci=(1, 1), widths=False),
        },
        {"extra": ["binary"]},
        70,
        tolerance=1e-4,
    ),
    "median": Case(
        "median, 50 bins, intervals",
        100_050,  # an odd number in each bin, so that the dots are unique
        {"binsframe": ours(**FIFTY, quantile=0.5), "binsreg": binsreg("binsqreg", nbins=50, ci=(1, 1), widths=False)},
        target=80,
        tolerance=2e-3,  # binsreg stops short of the optimum
    ),
    "effects": Case(
        "fixed effects of 50,000 and 1,000 levels, 50 bins, clustered intervals",
        MILLION,
        EFFECTS,
        {"extra": ["effects"]},
        12,
    ),
    "weak-effects": Case("the same, weakly connected", MILLION, EFFECTS, {"extra": ["weak effects"]}, tolerance=1e-4),
    "poisson": Case(
        "Poisson with those effects, well connected",
        MILLION,
        {
            "binsframe": ours(**FIFTY, absorb=["worker", "firm"], cluster="firm", family="poisson", scale="link"),
            "pyfixest": pyfixest("fepois"),
        },
        {"extra": ["effects", "counts"]},
        7,
        tolerance=1e-4,
    ),
    "small": Case(
        "automatic bins, intervals and band",
        1000,
        {"binsframe": ours(**BAND, selector="binsreg"), "binsreg": binsreg(ci=True, cb=True, **EQUAL_DRAWS)},
        target=0.67,
        tolerance=None,
    ),
    "band-large": Case("the band case", 10 * MILLION, {"binsframe": ours(**BAND)}),
    "pandas": Case("the band case, from pandas", MILLION, {"binsframe": ours(**BAND)}, pandas=("binsframe",)),
    "wide": Case(
        "the band case, 20 controls",
        MILLION,
        {"binsframe": ours(**BAND | {"controls": pl.selectors.starts_with("w")})},
        {"controls": 20},
    ),
    "categorical": Case(
        "the band case, and a 500-level categorical control",
        MILLION,
        {"binsframe": ours(**BAND, categorical="category")},
        {"extra": ["category"]},
    ),
    "median-large": Case(
        "median, 50 bins, intervals",
        MILLION,
        {"binsframe": ours(**FIFTY, quantile=0.5), "least squares": ours(**FIFTY)},
        ceiling=("least squares", 15),
        tolerance=None,
    ),
    "groups": Case(
        "the band case, 1,000 groups",
        MILLION,
        {"binsframe": ours(**BAND, by="group"), "ungrouped": ours(**BAND)},
        {"extra": ["group"]},
        ceiling=("ungrouped", 15),
        tolerance=None,
    ),
    "pairs": Case(
        "pwc of 30 groups",
        MILLION,
        {
            "binsframe": our_verb("pwc", controls=CONTROLS, by="region"),
            "their bands": ours(controls=CONTROLS, band=True, by="region"),
        },
        {"extra": ["region"]},
        ceiling=("their bands", 7),
    ),
    "three-effects": Case(
        "worker, firm and state effects, automatic bins",
        MILLION,
        {"binsframe": ours(**THREE_EFFECTS), "20 bins": ours(**THREE_EFFECTS, nbins=20)},
        {"extra": ["effects"]},
        ceiling=("20 bins", 3.5),
        tolerance=None,
    ),
    "surface": Case(
        "surface, automatic cells, intervals and band",
        MILLION,
        {"binsframe": our_verb("surface", "w1", **BAND | {"controls": CONTROLS[1:]}), "the band case": ours(**BAND)},
        ceiling=("the band case", 3),
    ),
    "treatment": Case(
        "the band case, of a treatment's effect",
        MILLION,
        {"binsframe": ours(**BAND, effect_of="treated"), "the band case": ours(**BAND)},
        {"extra": ["treated"]},
        ceiling=("the band case", 3),
        memory_ceiling=("the band case", 3),
        tolerance=None,
    ),
    "panel": Case(
        "the band case, Newey-West on 5,000 periods",
        MILLION,
        {"binsframe": newey_west, "clustered": ours(**BAND, cluster="period")},
        {"extra": {"periods": 5000}},
        ceiling=("clustered", 2),
        tolerance=None,
    ),
    "series": Case(
        "the band case, Newey-West on a million periods",
        MILLION,
        {"binsframe": newey_west, "robust": ours(**BAND)},
        {"extra": {"periods": MILLION}},
        ceiling=("robust", 10),
        tolerance=None,
    ),
    "multiscale": Case(
        "a test at every scale",
        MILLION,
        {
            "binsframe": our_verb("test", controls=CONTROLS, norm="multiscale"),
            "supremum": our_verb("test", controls=CONTROLS, norm=np.inf),
        },
        ceiling=("supremum", 1.33),
    ),
    "features": Case(
        "twenty x with intervals, from pandas",
        MILLION,
        {"binsframe": of_features([FEATURES]), "a loop": of_features(FEATURES), "one x": of_features(["w1"])},
        {"controls": 20},
        ceiling=("a loop", 1),
        memory_ceiling=("one x", 2),
        pandas=("binsframe", "a loop", "one x"),
    ),
}
