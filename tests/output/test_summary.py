"""A fit in words: its summary, its table, and the names of expressions."""

import polars as pl
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from output.drawing import FRAME, cells
from samples import layer

from binsframe import BinsError
from binsframe.request.spellings import formula_hint

X = pl.col("x")


def fit(y="y", x="x", **options):
    return FRAME.bins.fit(y, x, **{"nbins": 3} | options)


def test_the_summary_leads_with_the_slope():
    fitted = fit(x=X.log(), poly=1, by="g")
    estimate, std_error, rows = layer(fitted.tidy(), "slope").select("estimate", "std_error", "n").row(1)
    title, _, second, *_ = repr(fitted).splitlines()
    assert title == "Binscatter of y on log(x)"
    assert second.startswith(f"Slope, g = b: {estimate:.3f} (s.e. {std_error:.3f}), n = {rows}, p ".replace("-", "−"))


def test_without_a_slope_it_leads_with_the_range_of_the_dots():
    frame = pl.DataFrame({"x": [1, 2, 3] * 40, "y": [5.0, 9.0, 1.0] * 40})
    assert repr(frame.bins.fit("y", "x", nbins="distinct")).splitlines()[1] == (
        "Estimates: lowest 1.00 at x = 3, highest 9.00 at x = 2"
    )


def test_two_way_clusters_are_told_from_an_interaction():
    assert "clustered two-way by firm and by school" in repr(fit(cluster=["firm", "school"]))
    assert "clustered by firm × school\n" in repr(fit(cluster=[("firm", "school")]))


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        ((X + 1).log10() * 100, "log10(x + 1) * 100"),
        ((1 - X) ** 2, "(1 - x)^2"),
        (X.cast(pl.Float32).sqrt(), "sqrt(x)"),
        (X.log().alias("size"), "size"),
        (X - X.mean().over("g"), "x - f(x, g)"),
    ],
)
def test_an_expression_is_spelled_out(expression, text):
    assert repr(fit(x=expression)).startswith(f"Binscatter of y on {text}\n")


def test_figures_show_the_expression_and_frames_the_name():
    fitted = fit(pl.col("positive").log(), X.log())
    logs = FRAME.with_columns(pl.col("positive", "x").log())
    ax = fitted.plot(Figure().subplots(), data=logs)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("log(x)", "log(positive)")
    assert fitted.chart().description == "Binned scatter plot of log(positive) against log(x)"
    assert fitted.tidy().select("outcome", "term").row(0) == ("positive", "x")


def test_a_fits_table_has_a_column_for_each_series():
    fitted = fit(by="g", controls=["w", pl.col("w") ** 2], poly=1, cluster="school")
    title, header, *body, [note] = cells(fitted.table())
    assert (title, header) == (["Binscatter of y on x"], ["", "g = a", "g = b"])
    assert [row[0] for row in body] == ["Slope", "", "p-value", "w", "", "w^2", "", "Rows", "Clusters", "Bins"]
    rows = FRAME.filter(g="b").to_pandas()
    theirs = smf.ols("y ~ x + w + I(w**2)", rows).fit(cov_type="cluster", cov_kwds={"groups": rows.school})
    for index, estimate, std_error in zip((0, 3, 5), theirs.params[1:], theirs.bse[1:], strict=True):
        shown = [float(row[2].strip("()").replace("−", "-")) for row in body[index : index + 2]]
        assert shown == pytest.approx([estimate, std_error], abs=std_error / 20)
    assert body[-3][1:] == [str(rows) for rows in fitted.glance()["nobs"]]
    assert "clustered by school" in note


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nquantiles": 20}, "Did you mean 'nbins'"),
        ({"nq": 20}, "Did you mean 'nbins'"),
        ({"fe": "firm"}, "Did you mean 'absorb'"),
        ({"rd": 0}, "Did you mean 'cutoffs'"),
        ({"linetype": "lfit"}, "Did you mean 'poly'"),
        ({"discrete": True}, "Did you mean nbins='distinct'"),
        ({"hue": "g"}, "Did you mean 'by'"),
        ({"xlabel": "x"}, "Pass x_title to chart"),
        ({"xlim": (0, 1)}, "Pass x_range to chart"),
        ({"ci": 95}, r"ci=True and conf_level=0\.95"),
        ({"band": 0.9}, r"band=True and conf_level=0\.9"),
    ],
)
def test_other_packages_spellings_get_a_hint(options, message):
    with pytest.raises(BinsError, match=message):
        FRAME.bins.reg("y", "x", **options)


def test_a_formula_of_columns_gets_a_hint():
    assert formula_hint("absorb", "a^b + i.c", ["a", "b", "c"]) == " Did you mean absorb=[('a', 'b'), 'c']?"
    assert formula_hint("absorb", "a^z", ["a", "b"]) == ""
