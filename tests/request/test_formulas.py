"""A formula or a term gives what the keywords and expressions do, under the name that was typed."""

import builtins
import datetime as dt
import decimal

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.dataset as ds
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import as_polars, assert_same, make_frame, quietly

from binsframe import Bins, BinsError, ControlWarning, DroppedRowsWarning, LimitError

FRAME = make_frame().with_columns(age=(pl.col("firm") + 20).cast(pl.Int8))
X, W, V, AGE = map(pl.col, ("x", "w", "v", "age"))
KINDS = {
    "polars": lambda frame: frame,
    "scan": pl.DataFrame.lazy,
    "pandas": pl.DataFrame.to_pandas,
    "dask": lambda frame: dd.from_pandas(frame.to_pandas(), npartitions=3),
    "table": pl.DataFrame.to_arrow,
    "dataset": lambda frame: ds.dataset(frame.to_arrow()),
    "duckdb": lambda frame: duckdb.connect().from_arrow(frame.to_arrow()),
}


def values(frame, y):
    """The term's value in each row."""
    return as_polars(Bins(frame).reg(y, "row", nbins="distinct"))["estimate"].to_list()


@pytest.mark.parametrize("kind", KINDS)
def test_a_formula_is_its_keywords_on_every_source(kind, streaming):
    formula = "log(positive) ~ np.sqrt( x ) + I(age**2) + C(times) + w*region | school + g^year"
    slopes = [(W * (pl.col("region") == own)).alias(own) for own in ("north", "south", "west")]
    expected = FRAME.bins.reg(
        pl.col("positive").log().alias("log(positive)"),
        X.sqrt().alias("np.sqrt( x )"),
        controls=[AGE.cast(float) ** 2, "w", "region", *slopes],
        categorical="times",
        absorb=["school", ("g", "year")],
        cluster=[("g", "firm")],
        nbins=4,
        ci=True,
        drop_singletons=False,
    )
    result = Bins(KINDS[kind](FRAME)).reg(formula, cluster="g^firm", nbins=4, ci=True, drop_singletons=False)
    assert_same(result, expected, 1e-7)
    assigned = Bins(KINDS[kind](FRAME)).assign("I(age**2)", by="I(w > 0)", nbins=3)
    assigned = as_polars(assigned.compute() if kind == "dask" else assigned).lazy().collect()
    assert assigned["bin"].equals(FRAME.bins.assign("age", by=W > 0, nbins=3)["bin"])


@pytest.mark.parametrize("verb", ["reg", "test", "pwc", "diff", "select"])
def test_every_verb(verb):
    call, options = getattr(FRAME.bins, verb), {"by": "g"} | ({} if verb == "select" else {"nbins": 4})
    expected = call(["y", "panel_y"], "x", controls=["w", "v"], absorb=["year", "times"], **options)
    assert_same(call("y + panel_y ~ x + w + v | year + times", **options), expected)
    assert_same(call("y+panel_y~1+x+w|year", controls="v", absorb=["times"], **options), expected)


def test_a_surface_takes_two_terms():
    expected = FRAME.bins.surface("y", "w", X.exp().alias("exp(x)"), controls="v", nbins=3)
    assert_same(FRAME.bins.surface("y ~ w + exp(x) + v", nbins=3), expected)
    with pytest.raises(BinsError, match="a term for x1 and x2"):
        FRAME.bins.surface("y ~ w")


@pytest.mark.parametrize(
    "controls",
    [
        "w:v",
        "w*v",
        "w*C(year)",
        "w:region",
        "region:w + w",
        "g*region",
        "C(times):g + w",
        "w*g*region",
        "w*v*g",
        "(w + v):g",
        "I(w > 0)*g + np.log(v)",
        "w*g + w*C(times)",
        "(w + v)**2",
        "(w + v + g)**2",
        "(w + v + weight)**9",
        "(times == 1)*w",
        "(g == 'a') + (np.log(v) > 3.7)",
        "w*C(region, Treatment('south'))",
    ],
)
def test_interactions_against_statsmodels(controls):
    rows = FRAME.bins.assign("x", nbins=4).to_pandas()
    right = smf.ols(f"y ~ C(bin) + {controls}", rows).fit()
    fit = FRAME.bins.fit(f"y ~ x + {controls}", nbins=4)
    assert_allclose(fit.tidy()["estimate"], [right.predict(rows.assign(bin=own)).mean() for own in range(1, 5)])
    assert fit.coefficients().height == right.df_model - 3


def test_slopes_by_level_are_named_and_estimated_as_in_statsmodels():
    right = smf.ols("y ~ C(bin) + w*g", FRAME.bins.assign("x", nbins=4).to_pandas()).fit()
    for options in ({}, {"controls": "w:g"}):
        table = FRAME.bins.fit("y ~ x + w*g", nbins=4, vcov="iid", **options).coefficients()
        assert table["term"].to_list() == ["w", "g = b", "w:g = b"]
        assert_allclose(table["estimate"], right.params[["w", "g[T.b]", "w:g[T.b]"]])
        assert_allclose(table["std_error"], right.bse[["w", "g[T.b]", "w:g[T.b]"]])


@pytest.mark.parametrize(
    ("typed", "terms"),
    [
        ("(1 + v):w", ["w", "v:w"]),
        ("(v + 1)*w", ["v", "w", "v:w"]),
        ("(w + v)^2", ["w", "v", "w:v"]),
        ("(times == 1):w + (~(w > 0))", ["(times == 1):w", "(~(w > 0))"]),
    ],
)
def test_brackets_multiply_out_or_compare(typed, terms):
    assert FRAME.bins.fit(f"y ~ x + {typed}", nbins=3).coefficients()["term"].to_list() == terms


@pytest.mark.parametrize(
    "factor",
    [
        "C(region, Treatment(reference='south'))",
        'C(region, Treatment("south"))',
        "C(region, Treatment(2))",
        "C(region, contr.treatment(base='south'))",
        "C(region, contrasts=contr.treatment('south'))",
        "relevel(factor(region), ref='south')",
        "i(region, ref='south')",
    ],
)
def test_a_reference_level(factor):
    rows = FRAME.bins.assign("x", nbins=4).to_pandas()
    right = smf.ols("y ~ C(bin) + w*C(region, Treatment('south'))", rows).fit()
    table = FRAME.bins.fit(f"y ~ x + {factor}*w", nbins=4, vcov="iid").coefficients()
    assert table["term"].to_list()[:3] == [f"{factor} = {level}" for level in ("east", "north", "west")]
    assert_allclose(table["estimate"], right.params.iloc[4:])
    assert_allclose(table["std_error"], right.bse.iloc[4:])


def test_a_reference_level_is_the_base_of_cells_and_of_zero():
    fit = FRAME.bins.fit("y ~ x + C(year, Treatment(2003)):C(g)", nbins=3, at="zero")
    [base] = set(fit.at()["term"]) - set(fit.coefficients()["term"])
    assert base.endswith("= 2003, a")
    assert dict(fit.at().rows())[base] == 1


def test_a_group_without_the_reference_level_is_warned_of():
    frame = FRAME.filter((pl.col("g") == "a") | (pl.col("times") != 3))
    with quietly(), pytest.warns(ControlWarning, match="g = b.*reference level"):
        table = frame.bins.fit("y ~ x + C(times, Treatment(3))", by="g", nbins=3).coefficients()
    assert [term[-1] for term in table["term"]] == ["1", "2", "2"]


@pytest.mark.parametrize("offsets", ["offset(w)", "offset(np.log(v))", "offset(w / 2 + 1) + offset(-np.log(v))"])
def test_an_offset_in_the_formula(offsets):
    rows = FRAME.bins.assign("x", nbins=3).to_pandas()
    offset = eval(offsets, {"np": np, "offset": np.asarray, **rows})
    right = smf.poisson("count ~ 0 + C(bin)", rows, offset=offset).fit(disp=False)
    curve = FRAME.bins.reg(f"count ~ {offsets} + x", family="poisson", nbins=3)
    assert_allclose(curve["estimate"], np.exp(right.params))


@pytest.mark.parametrize("label", ["(0, 5]", "[0, 5)", "a) ~ (b | c", "New\xa0York", "north\\east", 'it\'s "so"', "`"])
def test_a_quoted_label_is_read_as_python_reads_it(label):
    frame = pl.DataFrame({"row": [0, 1, 2], "place": [label, "other", label]})
    for term in (f"I(place == {label!r})", f"(place == {label!r})"):
        assert values(frame, term) == [1, 0, 1]
        assert frame.bins.reg(f"{term} ~ row", nbins="distinct")["estimate"].to_list() == [1, 0, 1]


def test_labels_of_pandas_cut():
    rows = FRAME.to_pandas().assign(band=lambda rows: pd.cut(rows.firm, [-1, 5, 15, 30]))
    fit = rows.bins.fit("y ~ x + C(band, Treatment('(5, 15]'))", nbins=3, at={"band": pd.Interval(15, 30)})
    assert [term.partition(" = ")[2] for term in fit.coefficients().term] == ["(-1, 5]", "(15, 30]"]
    assert fit.at().value.tolist() == [0, 0, 1]


def test_levels_are_those_of_the_complete_rows():
    frame = FRAME.with_columns(w=pl.when(pl.col("region") != "east").then(W))
    with pytest.warns(DroppedRowsWarning, match="missing 'w'"):
        fit = frame.bins.fit("y ~ x + w*region", nbins=3)
    assert_same(fit.coefficients(), frame.drop_nulls().bins.fit("y ~ x + w*region", nbins=3).coefficients())
    assert fit.glance()["n_dropped"].item() == frame["w"].null_count()


def test_terms_keep_the_names_that_were_typed():
    formula = "log( positive ) ~ I(x*2) + w : v + C(g):C(times) + np.log(v) | C(firm) ^ region"
    fit = FRAME.bins.fit(formula, nbins=3, weights="I(1/weight)", at={"np.log(v)": 2}, drop_singletons=False)
    assert fit.tidy().select("outcome", "term").row(0) == ("log( positive )", "I(x*2)")
    assert dict(fit.at().rows())["np.log(v)"] == 2
    assert "C(g):C(times) = a, 2" in fit.at()["term"]
    lines = repr(fit).splitlines()
    assert lines[0] == "Binscatter of log( positive ) on I(x*2)"
    assert {"Controls: w : v, C(g):C(times), np.log(v)", "Absorbed: C(firm) ^ region", "Weights: I(1/weight)"} <= set(
        lines
    )
    assert FRAME.bins.reg("y ~ x", by="I(w > 0)", nbins=1)["I(w > 0)"].to_list() == [False, True]


def test_a_chart_finds_its_terms_in_the_data():
    curve = FRAME.bins.reg("log(positive) ~ I(10*x)", nbins=3)
    computed = FRAME.with_columns(pl.col("positive").log().alias("log(positive)"), (10 * X).alias("I(10*x)"))
    assert curve.bins.chart(data=FRAME).to_dict() == curve.bins.chart(data=computed).to_dict()


def test_a_column_of_that_name_comes_first():
    frame = FRAME.with_columns(pl.col("y").alias("log(v)"), W.alias("w:v"), X.alias("a ~ b"))
    expected = FRAME.bins.reg("y", "x", controls="w", nbins=3)["estimate"]
    assert_allclose(frame.bins.reg("log(v) ~ `a ~ b` + w:v", nbins=3)["estimate"], expected)
    assert_allclose(frame.bins.reg("log(v)", "a ~ b", controls="w:v", nbins=3)["estimate"], expected)
    assert frame.bins.reg("a ~ b", "y", nbins=3)["outcome"][0] == "a ~ b"


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a**2)", [1, 10_000, 9]),
        ("I(-a^2 + 1)", [0, -9_999, -8]),
        ("I(a // 2 + a % 2 / 4)", [0.25, 50, -1.75]),
        ("I(a**-1)", [1, 0.01, -1 / 3]),
        ("a:a", [1, 100, -3]),
        ("a:big", [4e18, 4e20, -12e18]),
        ("I(big * big / 1e36 > 15)", [1, 1, 1]),
        ("I((a > 0) & ~(class == 'p q'))", [0, 1, 0]),
        ("I((a > 0) + (a > 1) - (a < 0))", [1, 2, -1]),
        ("((a > 0) & (a + 1 < 5))", [1, 0, 0]),
        ("((a > 1) | (a < 0))", [0, 1, 1]),
        ("I(code != 'absent')", [1, 1, 1]),
        ("I(single == 0.7)", [0, 1, 0]),
        ("log10(abs(`net pay`))", [0, 1, 2]),
        ("np.log1p(Sepal.Length)", np.log1p([1, 2, 3])),
        ("sqrt(money)", [0.5, 1, 2]),
        ("I(text * 2)", [2, 5, 6]),
        ("I(code == 10)", [0, 1, 0]),
        ("I(end - start)", [1, 2, 3]),
        ("I(`^a$` + 1)", [8, 9, 10]),
    ],
)
@pytest.mark.parametrize("kind", ["polars", "pandas"])
def test_the_values_of_terms(kind, term, expected):
    frame = pl.DataFrame(
        {
            "row": [0, 1, 2],
            "a": pl.Series([1, 100, -3], dtype=pl.Int8),
            "big": [4 * 10**18] * 3,
            "class": ["p q", "r", "r"],
            "single": pl.Series([0.1, 0.7, 0.9], dtype=pl.Float32),
            "net pay": [1, -10, 100],
            "Sepal.Length": [1, 2, 3],
            "money": [decimal.Decimal(own) for own in ("0.25", "1.00", "4.00")],
            "text": ["1", "2.5", "3"],
            "code": pl.Series(["2", "10", "2"], dtype=pl.Enum(["2", "10"])),
            "start": [dt.date(2020, 1, 1)] * 3,
            "end": [dt.date(2020, 1, day) for day in (2, 3, 4)],
            "^a$": [7, 8, 9],
        }
    )
    with quietly():
        assert_allclose(values(KINDS[kind](frame), term), expected)


def test_a_comparison_of_a_missing_value_is_missing():
    frame = pl.DataFrame({"row": range(4), "a": [np.nan, -1, 1, 9]})
    with pytest.warns(DroppedRowsWarning, match="Dropped 2 of 4"):
        assert values(frame, "I(log(a) > 1)") == [0, 1]


def test_levels_of_a_pandas_index_and_labels_that_are_not_text():
    rows = FRAME.to_pandas().rename(columns={"v": 2020}).set_index(["firm", "x"])
    expected = FRAME.bins.reg("y ~ exp(x) + log(v) + w:C(firm) | firm", nbins=3)
    assert_same(rows.bins.reg("y ~ exp(x) + log(`2020`) + w:C(firm) | firm", nbins=3), expected)
    assert type(rows.bins.reg("y ~ x", nbins=3)) is pd.DataFrame


@pytest.mark.parametrize("formula", ["y ~ x + I(x**2)", "y ~ x*w", "y ~ x*g", "y ~ log(x) + x"])
def test_a_control_that_moves_with_x_is_warned_of(formula):
    with quietly(), pytest.warns(ControlWarning, match="moves with x"):
        FRAME.bins.reg(formula, nbins=3)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x - 1", "no intercept to remove"),
        ("y ~ 0 + x", "no intercept to remove"),
        ("y ~ -1 + x", "no intercept to remove"),
        ("y ~ 1", "1 is not a term"),
        ("~ x", "needs an outcome"),
        ("y ~", "not understood"),
        ("y ~ x + (w", "not understood"),
        ("y ~ x w", "not understood"),
        ("y ~ .", "Name the columns"),
        ("y ~ x + w^2", r"I\(a\*\*2\)"),
        ("y ~ x + (w + v)**0.5", r"I\(a\*\*2\)"),
        ("y ~ x + w:offset(v)", "term of its own"),
        ("y ~ x + C(region, Sum)", "only a reference level"),
        ("y ~ x + C(region, Treatment('wset'))", "Did you mean 'west'"),
        ("y ~ x + w/v", r"I\(a / b\)"),
        ("y*w ~ x", r"I\(a \* b\)"),
        ("y ~ x | firm | w ~ v", "Instruments"),
        ("y ~ x + [w ~ v]", "Instruments"),
        ("y ~ x | firm[w]", "not understood"),
        ("y ~ x + bs(w, 3)", "log1p, log10, exp"),
        ("y ~ x + log(w, 2)", "one argument"),
        ("y ~ x + I(C(w) + 1)", "not understood"),
        ("y ~ x + factor(year)", r"Write C\("),
        ("y ~ x + I(0 < w < 1)", "in brackets"),
        ("y ~ x + I(firm & year)", "join comparisons"),
        ("y ~ x + I(2)", "names no column"),
        ("y ~ x + I(w # v\n)", "not understood"),
        ("y ~ C(year)", "is a factor"),
        ("y ~ log(positiv)", "Did you mean 'positive'"),
        ("log(region) ~ x", "not a plain number"),
        ("log(count) ~ x", "infinite"),
        ("I(w + 9**9**9) ~ x", "infinite"),
        pytest.param(f"I(w + {10**400}) ~ x", "infinite", id="400 digits"),
        ("y", "Give x after y"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(BinsError, match=message):
        FRAME.bins.reg(formula, nbins=3)


@pytest.mark.parametrize(
    ("y", "x", "options", "message"),
    [
        ("y ~ x", "w", {}, "Leave out the argument x"),
        (["y ~ x"], "w", {}, "given alone"),
        ("y*w", "x", {}, r"I\(a \* b\)"),
        ("y", "w/v", {}, r"write 'I\(w/v\)'"),
        ("y", "x", {"absorb": "C(firm) + year"}, r"absorb=\['firm', 'year'\]"),
        ("y ~ x | g", None, {"absorb": ("firm", "year")}, "ambiguous"),
        ("y ~ x + offset(w)", None, {"offset": "v"}, "offset= gives another"),
        ("Pay (usd)", "x", {}, r"Did you mean 'Pay \(USD\)'"),
    ],
)
def test_refusals_of_terms_and_keywords(y, x, options, message):
    with pytest.raises(BinsError, match=message):
        FRAME.with_columns(W.alias("Pay (USD)")).bins.reg(y, x, nbins=3, **options)


@pytest.mark.parametrize(
    "term",
    [
        "w + " * 5000 + "v",
        "(" * 500 + "w" + ")" * 500,
        "log(" * 30 + "w" + ")" * 30,
        "I(" + "-" * 3000 + "w)",
        "I(" + "w+" * 2000 + "w)",
        "w:" * 2000 + "v",
        "*".join(f"a{index}" for index in range(60)),
        ":".join(f"(a{index} + b{index})" for index in range(40)),
        "w:C(v)",
    ],
    ids=lambda term: term[:12],
)
def test_too_much_is_refused(term):
    with pytest.raises(LimitError):
        FRAME.bins.reg(f"y ~ x + {term}", nbins=3)


@pytest.mark.parametrize(
    "term",
    ["spy()", "I(spy(w))", "{spy()}", "I(w.spy())", "I([spy() for _ in w])", "I((lambda: spy())())", "C(w, spy())"],
)
def test_nothing_is_run(term, monkeypatch):
    calls = []
    monkeypatch.setattr(builtins, "spy", lambda *given: calls.append(given), raising=False)
    for y, x in ((f"y ~ x + {term}", None), (term, "x")):
        with pytest.raises(BinsError, match="not understood"):
            FRAME.bins.reg(y, x)
    assert calls == []
