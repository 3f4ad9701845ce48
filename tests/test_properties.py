"""Any frame and any options give a finite result or a BinsError, and polars and pandas agree."""

import os

import numpy as np
import polars as pl
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from samples import as_polars, assert_same, quietly

from binsframe import AtMost, BinsError, Poly

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "far": lambda rng, n: 1e9 + rng.normal(size=n),
    "tiny": lambda rng, n: 1e-12 * rng.random(n),
    "tail": lambda rng, n: np.exp(3 * rng.normal(size=n)),
    "heap": lambda rng, n: rng.random(n) * (rng.random(n) < 0.6),
    "few": lambda rng, n: rng.integers(4, size=n),
    "binary": lambda rng, n: rng.random(n) < 0.3,
    "share": lambda rng, n: rng.random(n),
    "constant": lambda rng, n: np.ones(n),
}


@st.composite
def frames(draw):
    rng, n = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.sampled_from([150, 400, 40, 9, 3, 1, 0]))
    columns = {name: SHAPES[draw(st.sampled_from(list(SHAPES)))](rng, n) for name in ("x", "y", "w")}
    columns |= {
        name: rng.integers(draw(st.sampled_from(sizes)), size=n)
        for name, sizes in {"g": [2, 3, 1], "f": [4, 30], "c": [20, 2]}.items()
    }
    frame = pl.DataFrame({**columns, "k": rng.integers(4, size=n), "text": rng.choice(["p", "q", "r"], n)})
    gaps = draw(st.lists(st.sampled_from(frame.columns), max_size=2, unique=True))
    return frame.with_columns(pl.when(pl.lit(pl.Series(rng.random(n) > 0.1))).then(name).alias(name) for name in gaps)


def some_of(*choices):
    """At most one from each list of option sets, and more often none."""
    picks = [st.sampled_from([{}] * len(options) + options) for options in choices]
    return st.tuples(*picks).map(lambda chosen: {name: value for options in chosen for name, value in options.items()})


SAMPLE = [
    [{"controls": "w"}, {"controls": ["text", "w"]}, {"categorical": "f"}, {"controls": "x"}],
    [{"by": "g"}, {"by": "g", "same_bins": True}, {"by": ["g", "text"]}],
    [{"weights": "k"}, {"freq_weights": "k"}, {"weights": "k", "spacing": "weighted"}],
    [{"nbins": 1}, {"nbins": 3}, {"nbins": 12}, {"nbins": [2, 5]}, {"selector": "rot"}, {"subsample": 0.5}],
    [
        {"deriv": 1},
        {"degree": 2, "smoothness": 0},
        {"spacing": "even"},
        {"cutoffs": 0.5},
        {"cutoffs": 1},
        {"mass_points": False},
    ],
]
EFFECTS = [{"absorb": "f"}, {"absorb": ["f", "c"]}, {"absorb": [("f", "text")], "drop_singletons": False}]
CLUSTERS = [{"cluster": "c"}, {"cluster": ["c", "f"]}]
MODEL = [
    [*EFFECTS, {"family": "logit"}, {"family": "poisson", "scale": "link"}, {"family": "huber"}, {"quantile": 0.3}],
    [*CLUSTERS, {"vcov": "HC3"}, {"vcov": "iid"}, {"vcov": "bootstrap", "nboot": 3}, {"control_variance": False}],
    [{"at": "median"}, {"at": "zero"}, {"at": "group_mean"}],
]
LAYERS = [
    [
        {"ci": True},
        {"ci": 0, "band": True},
        {"line": 3, "band": (1, 0)},
        {"poly": 1},
        {"ci": True, "dots_at": ("mean", 2)},
    ],
    [{"min_bin_size": 8}],
]
OPTIONS = {
    "reg": some_of(*SAMPLE, *MODEL, *LAYERS),
    "fit": some_of(*SAMPLE, *MODEL, *LAYERS),
    "test": some_of(*SAMPLE, *MODEL, [{"null": ["increasing", Poly(2), AtMost(0)]}, {"norm": 2}]),
    "pwc": some_of(*SAMPLE, *MODEL).map(lambda options: {"by": "g"} | options),
    "diff": some_of(*SAMPLE, *MODEL, *LAYERS).map(lambda options: {"by": "g"} | options),
    "select": some_of(*SAMPLE, EFFECTS, CLUSTERS),
}
CALLS = st.sampled_from(list(OPTIONS)).flatmap(lambda verb: st.tuples(st.just(verb), OPTIONS[verb]))


def outcome(frame, verb, options):
    options = options if verb == "select" else {**options, "nsims": 40, "sim_grid": 3}
    try:
        with quietly():
            result = getattr(frame.bins, verb)("y", "x", **options)
            tables = [result.tidy(), result.glance(), result.at(), result.grid()] if verb == "fit" else [result]
    except BinsError as error:
        return str(error)
    return [as_polars(table) for table in tables]


@settings(
    max_examples=int(os.environ.get("BINSFRAME_EXAMPLES", "300")),
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # shrinking a failure takes minutes
    suppress_health_check=list(HealthCheck),
)
@given(frames(), CALLS)
def test_a_finite_result_or_a_refusal(frame, call):
    from_polars, from_pandas = outcome(frame, *call), outcome(frame.to_pandas(use_pyarrow_extension_array=True), *call)
    if isinstance(from_polars, str):
        assert from_pandas == from_polars
        return
    for table, twin in zip(from_polars, from_pandas, strict=True):
        assert all(column.is_finite().all() for column in table.select(pl.col(pl.Float64)))
        assert_same(twin.cast(table.schema), table)
