"""A fit's table, and the tables of the frames that it reports."""

import io

import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from output.drawing import FRAME, cells

from binsframe import BinningWarning, BinsError, ControlWarning

ROWS = FRAME.to_pandas()
REPORTS = {
    "coefficients": lambda fit: fit.coefficients(),
    "glance": lambda fit: fit.glance(),
    "at": lambda fit: fit.at(),
    "contrast": lambda fit: fit.contrast([0.5, "last"], "first"),
    "jumps": lambda fit: fit.jumps(),
}


def assert_reads(text, value):
    """To its last digit."""
    text = text.strip("()").replace("−", "-")
    assert text == f"{value:z,.{len(text.partition('.')[2])}f}"


def by_heading(frame):
    _, header, *rows = cells(frame.bins.table())
    return dict(zip(header, zip(*(row for row in rows if len(row) == len(header)), strict=True), strict=True))


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(
    ("options", "regression"),
    [
        ({"poly": 1}, "x"),
        ({"poly": [2, 1]}, "x"),
        ({"poly": 1, "residualize": True}, "x"),
        ({"poly": 1, "residualize": True, "absorb": "year"}, "x + C(year)"),
        ({"poly": 1, "cutoffs": 0.4}, "x * I(x >= 0.4)"),
        ({"poly": 1, "family": "poisson", "vcov": "HC0"}, "x"),
        ({"poly": 2, "spacing": [0.4]}, "I(x > 0.4)"),
    ],
)
def test_the_controls_are_those_of_the_slope_if_there_is_one(options, regression, by):
    rows, y = ROWS[ROWS.g == "b"] if by else ROWS, "count" if "family" in options else "y"
    model = (smf.poisson if "family" in options else smf.ols)(f"{y} ~ {regression} + w + v", rows)
    theirs = model.fit(cov_type=options.get("vcov", "HC1"), disp=False)
    table = cells(ROWS.bins.fit(y, "x", controls=["w", "v"], by=by, **options).table())
    places = {row[0]: index for index, row in enumerate(table)}
    for name in ("w", "v"):
        assert_reads(table[places[name]][-1], theirs.params[name])
        assert_reads(table[places[name] + 1][-1], theirs.bse[name])


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(
    ("options", "name", "term"),
    [
        ({"poly": 1}, "Jump at 0.4, linear", "right"),
        ({"poly": [2, 1]}, "Jump at 0.4, linear", "right"),
        ({"poly": 1, "deriv": 1}, "Kink at 0.4, linear", "u:right"),
        (
            {"poly": 1, "family": "poisson", "scale": "link", "vcov": "HC0"},
            "Jump at 0.4, linear, on the index",
            "right",
        ),
    ],
)
def test_a_discontinuity_shows_its_jump(options, name, term, by):
    rows, y = ROWS[ROWS.g == "b"] if by else ROWS, "count" if "family" in options else "y"
    rows = rows.assign(u=rows.x - 0.4, right=(rows.x >= 0.4) * 1)
    model = (smf.poisson if "family" in options else smf.ols)(f"{y} ~ u * right + w", rows)
    theirs = model.fit(cov_type=options.get("vcov", "HC1"), disp=False)
    fit = ROWS.bins.fit(y, "x", controls="w", cutoffs=0.4, by=by, **options)
    table = cells(fit.table())
    place = [row[0] for row in table].index(name)
    assert_reads(table[place][-1], theirs.params[term])
    assert_reads(table[place + 1][-1], theirs.bse[term])
    assert f"\n{name}{', g = b' if by else ''}: {table[place][-1]} (s.e. {table[place + 1][-1][1:]}, p " in repr(fit)


def test_printing_a_fit_does_not_warn_again_of_a_side_without_rows():
    with pytest.warns(BinningWarning, match="one side of a cutoff"):
        fit = ROWS[(ROWS.g == "b") | (ROWS.x < 0.4)].bins.fit("y", "x", by="g", cutoffs=0.4, poly=1, nbins=6)
    assert [line.partition(":")[0] for line in repr(fit).splitlines() if "Jump" in line] == [
        "Jump at 0.4, linear, g = b"
    ]


def test_each_specification_shows_its_own_jump():
    fit = ROWS.bins.fit({"Raw": "y ~ x", "Controlled": "y ~ x + w"}, cutoffs=0.4, poly=2)
    table = cells(fit.table())
    [row] = [row for row in table if row[0] == "Jump at 0.4, quadratic"]
    for text, value in zip(row[1:], fit.jumps().estimate, strict=True):
        assert_reads(text, value)
    assert "from the dots' fit" in table[-1][0]


def test_coefficients_stay_those_of_the_dots():
    theirs = smf.ols("y ~ I(x > 0.4) + w", ROWS).fit().params["w"]
    fit = ROWS.bins.fit("y", "x", controls="w", spacing=[0.4], poly=1)
    assert fit.coefficients().estimate.item() == pytest.approx(theirs)


def test_a_slope_of_pooled_residuals_has_no_controls_under_it():
    table = cells(ROWS.bins.fit("y", "x", controls="w", by="g", same_bins=True, residualize=True, poly=1).table())
    assert "w" not in [row[0] for row in table]
    assert "Controls: w." in table[-1][0]


@pytest.mark.parametrize("report", REPORTS.values(), ids=REPORTS)
@pytest.mark.parametrize("by", [None, "g", "term"])
def test_a_report_gives_one_table_however_it_is_stored(report, by):
    rows, options = FRAME.with_columns(term="g"), {"controls": ["w", "region"], "cutoffs": 0.4, "nbins": 4, "by": by}
    frame, twin = (report(own.bins.fit(["y", "count"], "x", **options)) for own in (rows, rows.to_pandas()))
    copies = [
        twin,
        pl.read_csv(io.StringIO(frame.write_csv())),
        pd.read_csv(io.StringIO(twin.to_csv())),
        pl.read_csv(io.StringIO(twin.to_csv())),
        pl.read_parquet(io.BytesIO(twin.to_parquet())),
        pd.read_parquet(io.BytesIO(twin.to_parquet())),
    ]
    assert [cells(copy.bins.table()) for copy in copies] == [cells(frame.bins.table())] * len(copies)
    assert {len(column) for column in by_heading(frame).values()} == {frame.height}


def test_what_the_reports_show():
    rows = FRAME.with_columns(pl.col("v") * 1000, twice=2 * pl.col("w"))
    with pytest.warns(ControlWarning, match="twice"):
        fit = rows.bins.fit("y", "x", controls=["w", "v", "twice"], spacing=[0.4], cluster="firm", at={"w": 2})
    shown, theirs = by_heading(fit.coefficients()), smf.ols("y ~ I(x > 0.4) + w + v", rows.to_pandas()).fit()
    assert (shown["Control"], shown["Estimate"][2]) == (("w", "v", "twice"), "")
    assert_reads(shown["Estimate"][0], theirs.params["w"])
    assert_reads(shown["Estimate"][1], theirs.params["v"])
    shown = by_heading(fit.glance())
    assert [shown[name] for name in ("Rows", "Clusters", "Bins")] == [("1,200",), ("25",), ("2",)]
    assert by_heading(fit.at())["Value or share"][:2] == ("2", f"{rows['v'].mean():,.0f}")


def test_a_fit_without_controls_has_no_table_of_them():
    with pytest.raises(BinsError, match="no controls"):
        FRAME.bins.fit("y", "x").coefficients().bins.table()
