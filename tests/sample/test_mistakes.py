"""The outcome among the controls and a row of totals are remarked on, and what only resembles them is not."""

import polars as pl
import polars.selectors as cs
import pytest
from samples import make_frame, quietly

import binsframe

PAY = pl.col("pay")
FRAME = make_frame(300).select("x", "w", "g", "firm", pay="positive", copy="positive", people="weight")


@pytest.mark.parametrize(
    ("y", "controls"),
    [
        ("pay", cs.starts_with("p")),
        ("pay", PAY.log()),
        (PAY.log(), "pay"),
        ("pay", PAY * pl.col("w")),
        ("pay", cs.by_name("w", "pay").as_expr() ** 2),
        ("pay", "copy"),
    ],
)
def test_the_outcome_among_the_controls(y, controls):
    with pytest.warns(binsframe.ControlWarning, match="the outcome 'pay'") as caught:
        FRAME.bins.reg(y, "x", controls=controls, nbins=3)
    assert "'w'" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("y", "controls"),
    [
        ("pay", PAY.shift().over("firm")),
        ("pay", PAY.rolling_mean(2).shift(1, fill_value=0).log1p()),
        (PAY.shift(-1), "pay"),
        (PAY / pl.col("people"), "people"),
    ],
)
def test_a_lag_or_a_denominator_is_a_fair_control(y, controls):
    with quietly(binsframe.DroppedRowsWarning):
        assert FRAME.bins.reg(y, "x", controls=controls, nbins=3).height == 3


@pytest.mark.parametrize("options", [{}, {"weights": "people"}, {"by": "g"}])
@pytest.mark.parametrize("decimals", [12, 1])
def test_a_last_row_of_totals(options, decimals, streaming):
    rows = FRAME.select("x", "pay", "people", "g")
    frame = pl.concat([rows, rows.select(cs.float().sum().round(decimals), g=pl.lit("Total"))])
    for each in (frame, frame.lazy()):
        with pytest.warns(binsframe.BinsWarning) as caught:
            each.bins.reg("pay", "x", nbins=1, **options)
        assert any("row of totals" in str(warning.message) for warning in caught)


def test_a_last_row_that_is_a_sum_by_its_nature():
    frame = pl.DataFrame({"x": [2.0**power for power in range(30)], "y": [1] + [0] * 28 + [1]})
    assert frame.bins.reg("y", "x", nbins=2).height == 2


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(("shift", "absorb"), [(0, None), (pl.col("firm"), "firm")])
def test_a_control_that_repeats_x_is_warned_of(shift, absorb, by):
    frame, options = FRAME.with_columns(z=3 * pl.col("x") + shift), {"absorb": absorb, "by": by, "nbins": 4}
    with pytest.warns(binsframe.BinsWarning) as caught:
        frame.bins.reg("pay", "x", controls=["w", "z"], **options)
    assert any("control(s) 'z' leave x no variation" in str(each.message) for each in caught)


def test_a_control_that_only_follows_x_is_not(recwarn):
    FRAME.bins.reg("pay", "x", controls=(pl.col("x") + pl.col("w") / 100).alias("z"), nbins=4)
    assert not recwarn


def test_an_x_so_wild_that_a_cubic_loses_its_digits_is_warned_of():
    frame = FRAME.with_columns(FRAME["x"].clone().scatter(0, 9_999_999))
    with pytest.warns(binsframe.InferenceWarning) as caught:
        frame.bins.reg("pay", "x", nbins=5, degree=3)
    assert any("code for a missing value" in str(each.message) for each in caught)


def test_numbers_among_placeholders_are_warned_of_as_a_control():
    frame, row = make_frame(), pl.int_range(pl.len())
    frame = frame.with_columns(income=pl.when(row % 20 == 0).then(row.cast(pl.String)).otherwise(pl.lit("Not asked")))
    with pytest.warns(binsframe.ControlWarning, match="30 numbers or dates beside 'Not asked'"):
        warned = frame.bins.reg("y", "x", controls="income", nbins=3)
    assert warned["estimate"].to_list() == pytest.approx(
        frame.bins.reg("y", "x", categorical="income", nbins=3)["estimate"].to_list()
    )
