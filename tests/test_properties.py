"""Any frame and any options give a finite result or a BinsError, and every way to hold the same values agrees."""

import datetime as dt
import decimal
import os

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from samples import as_polars, assert_same, quietly

from binsframe import AtMost, Bins, BinsError, Lp, Poly, Trimmed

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
    EFFECTS,
    [
        {"family": "logit"},
        {"family": "poisson", "scale": "link"},
        {"family": "huber"},
        {"quantile": 0.3},
        {"family": Lp(1.5)},
        {"family": Trimmed(3.0)},
    ],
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


EXAMPLES = int(os.environ.get("BINSFRAME_EXAMPLES", "300"))
SEEDED = settings(
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # shrinking a failure takes minutes
    suppress_health_check=list(HealthCheck),
)


@settings(SEEDED, max_examples=EXAMPLES)
@given(frames(), CALLS)
def test_a_finite_result_or_a_refusal(frame, call):
    from_polars, from_pandas = outcome(frame, *call), outcome(frame.to_pandas(use_pyarrow_extension_array=True), *call)
    if isinstance(from_polars, str):
        assert from_pandas == from_polars
        return
    for table, twin in zip(from_polars, from_pandas, strict=True):
        assert all(column.is_finite().all() for column in table.select(pl.col(pl.Float64)))
        assert_same(twin.cast(table.schema), table)


def mixed_objects(column):
    types = [int, float, decimal.Decimal, np.float32, np.int8]
    return pd.Series([types[row % 5](int(value)) for row, value in enumerate(column)], dtype=object)


def in_shuffled_partitions(rows, rng):
    parts = [rows[start : start + 50][rng.permutation(rows.columns)] for start in range(0, len(rows), 50)]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(map(dask.delayed, parts)), meta=rows.head(0), verify_meta=False)


@st.composite
def disguised_frames(draw):
    """A float64 frame, and the same values in other types. If x is in a zone, it counts days."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    sizes = {"x": 120, "y": 120, "w": 120, "g": 2, "f": 4, "c": 20, "k": 4}
    clean = pd.DataFrame({name: rng.integers(size, size=150) * 1.0 for name, size in sizes.items()})
    types = st.sampled_from(["int8", "uint8", "int16", "uint32", "uint64", "Int8", "float32", object])
    rows = pd.DataFrame(
        {
            name: mixed_objects(own) if (dtype := draw(types)) is object else own.astype(dtype)
            for name, own in clean.items()
        }
    )
    zone = draw(
        st.sampled_from([None, None, "Europe/Paris", *(dt.timezone(dt.timedelta(hours=h)) for h in (5.5, -3.5))])
    )
    if zone is not None:
        rows["x"] = pd.to_datetime(clean["x"], unit="D", utc=True).dt.tz_convert(zone)
    return clean, in_shuffled_partitions(rows, rng) if draw(st.booleans()) else rows


DISGUISED_OPTIONS = some_of(
    [
        {"controls": ["w", pl.col("w") ** 2]},
        {"controls": (pl.col("w") * pl.col("c") - 300).clip(0)},
        {"categorical": "f"},
    ],
    [{"by": "g"}],
    [{"weights": "k"}, {"freq_weights": "k"}],
    [{"nbins": 3}, {"nbins": 7, "spacing": "even"}],
    [{"absorb": "f"}, {"cluster": "c"}],
)


@settings(SEEDED, max_examples=EXAMPLES // 8)
@given(disguised_frames(), st.sampled_from(["reg", "test", "select"]), DISGUISED_OPTIONS)
def test_other_types_give_the_result_of_float64(pair, verb, options):
    y = pl.col("y") * pl.col("y") - 200
    options = options | {"null": "linear", "nsims": 40} if verb == "test" else options
    with quietly():
        expected, result = (getattr(Bins(frame), verb)(y, "x", **options) for frame in pair)
    for name in result.select_dtypes("datetimetz"):
        assert result[name].dt.tz == pair[1]["x"].dtype.tz
        result[name] = (result[name] - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    assert_same(result.astype(expected.dtypes), expected)
