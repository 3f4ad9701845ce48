"""A warning's remedy works: each is applied, and the warning is then gone."""

import re
import warnings

import numpy as np
import polars as pl
import pytest
from samples import make_frame

from binsframe import BinsWarning

FRAME = make_frame(1200, 2).with_columns(
    heaped=(pl.col("x") - 0.3).clip(0),
    coarse=(pl.col("x") * 12).floor(),
    block=(pl.col("x") * 25).floor(),
    giant=pl.when(pl.col("x") > 0.65).then(-1).otherwise("school"),
    far=pl.when(pl.int_range(pl.len()) == 0).then(9_999_999).otherwise("x"),
)
FRAME = FRAME.with_columns(dated=pl.col("y") + (97 * (day := (pl.col("x") * 200).floor())).sin(), day=day)


def said(frame, y="y", x="x", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame.bins.reg(y, x, **{"ci": True} | options)
    return " ".join(str(each.message) for each in caught if issubclass(each.category, BinsWarning))


@pytest.mark.parametrize(
    ("options", "warning", "remedy"),
    [
        ({"x": "heaped", "spacing": [0, 0.2]}, "joined a neighbour.*Pass ci=0", {"ci": 0}),
        ({"x": "coarse", "nbins": 3}, "values of 'coarse'.*nbins='distinct'", {"nbins": "distinct", "min_bin_size": 9}),
        ({"spacing": [FRAME["x"].min(), 0.5], "ci": 0}, "one row. Pass min_bin_size=6", {"min_bin_size": 6}),
        ({"nbins": 300, "ci": 0}, "effective rows. Use fewer bins", {"nbins": 100}),
        ({"nbins": 6, "cluster": "block", "ci": 0}, "effective clusters. Use fewer bins", {"nbins": 1}),
        ({"nbins": 6, "cluster": "region"}, "effective clusters. Cluster on a finer", {"cluster": "school"}),
        ({"spacing": [0.3, 0.65], "cluster": "giant", "ci": 0}, "one cluster.*finer column", {"cluster": "school"}),
        ({"y": "dated", "x": "day", "nbins": 8}, "share a shock.*cluster='day'", {"cluster": "day"}),
        ({"x": "far", "nbins": 4, "ci": 3}, "loses its digits.*logarithm", {"x": "log(far)"}),
        ({"y": "binary", "family": "logit", "absorb": "school", "nbins": 4}, "or least squares", {"family": None}),
    ],
)
def test_the_remedy_works(options, warning, remedy):
    assert re.search(warning, said(FRAME, **options))
    assert re.sub("Dropped .*", "", said(FRAME, **options | remedy)) == ""


@pytest.mark.parametrize("options", [{}, {"cutoffs": 0.4}, {"ci": (2, 1)}, {"finite_sample": False}])
def test_the_number_of_bins_that_is_named_is_the_most_that_will_do(options):
    frame, options = FRAME.with_columns(x=(pl.col("x").rank() // 25) / 49), {"mass_points": "nolocalcheck"} | options
    most = int(re.search(r"Pass nbins=(\d+)", said(frame, nbins=24, **options))[1])
    assert "unreliable" not in said(frame, nbins=most, **options)
    assert "unreliable" in said(frame, nbins=most + 1, **options)


@pytest.mark.parametrize("options", [{"cluster": "region"}, {"finite_sample": False}, {"deriv": 1}])
def test_one_bin_is_not_told_to_be_fewer(options):
    text = said(FRAME.head(28), nbins=1, **options) + said(FRAME.head(5), nbins=1, ci=0)
    assert text and "fewer" not in text and "K =" not in text


@pytest.mark.parametrize("x", ["heaped", "coarse"])
def test_bins_that_were_selected_and_joined_are_not_warned_of(x):
    assert said(FRAME, x=x, band=True) == ""


def test_a_striking_statistic_says_why_its_p_value_is_large():
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"x": rng.random(2000), "y": rng.random(2000) < 0.02})
    with pytest.warns(BinsWarning, match="p-value is corrected"):
        test = frame.bins.test("y", "x", null="constant", nbins=20)
    assert test["statistic"].item() > 4.5 and test["p_value"].item() > 0.05
    assert "p-value is corrected" in test.bins.table().as_raw_html()
