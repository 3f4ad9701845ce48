"""`at` sets variables and then forms the terms: the curve is the mean prediction with those variables replaced."""

import datetime as dt

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import as_polars, assert_same, make_frame, quietly

import binsframe.dask  # noqa: F401
from binsframe import Bins, BinsError, ControlWarning

KNOTS = [0.3, 0.5]
FRAME = make_frame().with_columns(
    grade="times", flag=pl.col("firm") > 15, day=(pl.col("school") + 18_262).cast(pl.Date)
)
ROWS = FRAME.to_pandas().assign(piece=lambda rows: np.digitize(rows.x, KNOTS))
W = pl.col("w")
KINDS = {
    "polars": FRAME,
    "scan": FRAME.lazy(),
    "pandas": ROWS.astype({"region": "category", "grade": "int8"}),
    "dask": dd.from_pandas(ROWS.astype({"region": "category"}), npartitions=3),
}


def margins(controls, held, fitted_on=ROWS, weights=None):
    model = smf.wls(f"y ~ C(piece) + {controls}", fitted_on, weights=fitted_on[weights] if weights else 1.0).fit()
    predictions = [model.predict(ROWS.assign(piece=piece, **held)) for piece in range(3)]
    return np.average(predictions, axis=1, weights=ROWS[weights] if weights else None)


def dots(frame, controls, at, **options):
    return as_polars(Bins(frame).reg(f"y ~ x + {controls}", spacing=KNOTS, at=at, **options))["estimate"]


def point(controls, at, frame=FRAME):
    return dict(as_polars(frame.bins.fit("y", "x", controls=controls, at=at, nbins=3).at()).rows())


CASES = [
    ("w + I(w**2)", {"w": 2}),
    ("np.log(v) + w", {"v": 30}),
    ("w*region", {"region": "west"}),
    ("w*region", {"w": 2}),
    ("w:region", {"w": 2, "region": "east"}),
    ("w:v + I(w / v)", {"v": 30}),
    ("w*v*g", {"v": 30, "g": "b"}),
    ("w*C(grade) + I(grade * v)", {"grade": 2}),
    ("(grade == 1) + I(grade**2 + 1):w", {"grade": 2.5}),
    ("C(grade):C(g)", {"grade": 3}),
    ("region*g", {"region": "north", "g": "a"}),
    ("I(region == 'west')*w + v", {"region": "west"}),
    ("C(firm // 10)*w", {"firm": 12.5}),
    ("C(w > v - 40)", {"w": 1}),
    ("I(flag * w)", {"flag": True}),
    ("I(flag * w)", {"flag": 0.25}),
    ("I(day >= '2020-03-01')*w", {"day": pd.Timestamp("2020-03-01")}),
]


@pytest.mark.parametrize(("controls", "held"), CASES)
def test_the_curve_is_the_margin(controls, held):
    assert_allclose(dots(FRAME, controls, held), margins(controls, held))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("at", [{"w": 2, "region": "west", "grade": 2}, "median"], ids=["values", "median"])
def test_every_source_with_weights_and_groups(kind, at, streaming):
    controls = "w*region + I(w**2):v + I(grade * (region == 'west')) + C(grade):C(flag)"
    held = at
    if at == "median":
        held = {name: ROWS.groupby(name).weight.sum().idxmax() for name in ("region", "grade", "flag")}
        for name in ("w", "v"):
            ordered = ROWS.sort_values(name)
            held[name] = ordered[name][ordered.weight.cumsum() >= ordered.weight.sum() / 2].iloc[0]
    expected = [margins(controls, held, rows, "weight") for _, rows in ROWS.groupby("g")]
    assert_allclose(dots(KINDS[kind], controls, at, by="g", weights="weight"), np.concatenate(expected))


def test_the_median_of_a_variable_comes_before_the_term():
    w, v = ROWS.w.median(), ROWS.v.median()
    controls = ["I(w**2)", "w:v", (W.abs() / pl.col("v")).alias("ratio")]
    assert point(controls, "median") == pytest.approx({"I(w**2)": w**2, "w:v": w * v, "ratio": abs(w) / v})


def test_a_term_that_has_no_value_at_the_medians_takes_its_own():
    frame = FRAME.with_columns(side=pl.int_range(pl.len()) % 2 * 2 - 1)
    assert point(["I(v / side)"], "median", frame)["I(v / side)"] == pytest.approx(
        (frame["v"] / frame["side"]).median()
    )
    lag = W.shift().fill_null(0).alias("lag")
    assert point([lag, "I(w**2)"], "median")["lag"] == pytest.approx(FRAME.select(lag.median()).item())


def test_an_input_may_be_missing_where_its_term_is_not():
    frame = FRAME.with_columns(w=pl.when(pl.col("grade") > 1).then(W), none=pl.lit(None, pl.Float64))
    controls = [W.fill_null(0).alias("filled"), pl.coalesce("none", "v").alias("either")]
    assert point(controls, "median", frame) == pytest.approx({"filled": frame["w"].median(), "either": ROWS.v.median()})
    assert frame.bins.fit("y", "x", controls=controls, at={"w": 1}, nbins=3).glance()["nobs"].item() == frame.height


def test_zero_is_every_term_at_zero():
    assert point(["log(v)", "I(w - 1)"], "zero") == {"log(v)": 0, "I(w - 1)": 0}


def test_a_terms_own_name_wins():
    assert point(["w", "I(w**2)", "I(w**3)"], {"w": 2, "I(w**2)": 1}) == {"w": 2, "I(w**2)": 1, "I(w**3)": 8}
    assert point([W.exp(), "I(w**2)"], {"w": 2}) == pytest.approx({"w": 2, "I(w**2)": (ROWS.w**2).mean()})
    assert point(["w*g"], {"w": 2, "w:g = b": 7})["w:g = b"] == 7


@pytest.mark.parametrize(
    ("controls", "by_term", "by_variable"),
    [("log(v)*g + log(v):w", {"log(v)": 3}, {"v": np.exp(3)}), ("w*C(grade)", {"C(grade)": 2}, {"grade": 2})],
)
def test_a_named_term_moves_its_interactions(controls, by_term, by_variable):
    assert_allclose(dots(FRAME, controls, by_term), dots(FRAME, controls, by_variable))


@pytest.mark.parametrize("kind", ["polars", "scan", "dask"])
def test_expressions_keep_the_aggregates_of_the_data(kind, streaming):
    controls = [((W - W.mean()) ** 2).alias("square"), (W / W.std()).clip(0).alias("score"), np.exp(W).alias("exp")]
    expected = {"square": (2 - ROWS.w.mean()) ** 2, "score": 2 / ROWS.w.std(), "exp": np.exp(2)}
    assert point(controls, {"w": 2}, KINDS[kind]) == pytest.approx(expected)


def test_each_output_of_a_selector():
    squares = pl.col("w", "v").pow(2).name.suffix("2")
    assert point([squares], {"w": 3}) == pytest.approx({"w2": 9, "v2": (ROWS.v**2).mean()})


def test_an_expression_over_other_rows_stays_at_its_mean_with_a_warning():
    within = (W - W.mean().over("g")).alias("within")
    with pytest.warns(ControlWarning, match="cannot move 'within'"):
        assert point(["w", within], {"w": 2}) == pytest.approx({"w": 2, "within": 0})


def test_dates_and_numbers_held_as_text():
    weekday = pl.col("day").dt.weekday().alias("weekday")
    days = (dt.date(2020, 3, 4) - dt.date(1970, 1, 1)).days
    assert point(["day", weekday], {"day": "2020-03-04"}) == {"day": days, "weekday": 3}
    text = FRAME.with_columns(v=pl.when(pl.col("firm") > 0).then(pl.col("v").cast(pl.String)).otherwise(pl.lit("NA")))
    with quietly():
        for at in ({"v": 30}, "median"):
            assert_same(*(dots(own, "v + log(v)", at).to_frame() for own in (text, FRAME.filter(pl.col("firm") > 0))))


def test_a_period_that_is_both_a_factor_and_a_date():
    rows = ROWS.assign(quarter=ROWS.day.dt.to_period("Q"))
    controls = ["C(quarter)", (pl.col("quarter").dt.month() * W).alias("slope")]
    assert point(controls, {"quarter": "2020Q2"}, rows)["slope"] == pytest.approx(4 * ROWS.w.mean())
    assert point(controls, "median", rows)["slope"] == pytest.approx(ROWS.w.median())


@pytest.mark.parametrize(
    ("controls", "at", "message"),
    [
        ("log(v)", {"v": 0}, r"'log\(v\)' is missing, infinite"),
        ("I(region == 'west')", {"region": "wset"}, "Did you mean 'west'"),
        ("C(grade)", {"grade": 7}, "7 does not occur"),
        ("w:C(firm // 10)", {"firm": 99}, "level that does not occur"),
        ("C(grade):C(times)", {"grade": 1}, "level that does not occur"),
        ("I(w**2)", {"w": "high"}, "must hold numbers"),
        ("I(w**2)", {"v": 1}, "not a control"),
        ("w:C(year) | year", {"year": 2001}, "not a control"),
    ],
)
def test_refusals(controls, at, message):
    with pytest.raises(BinsError, match=message):
        dots(FRAME, controls, at)
