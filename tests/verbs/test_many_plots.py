"""Several x, several specifications, a text x, trimming and screen."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import polars.selectors as cs
import pytest
import statsmodels.formula.api as smf
from samples import as_polars, assert_same, layer, quietly
from statsmodels.stats.multitest import multipletests

from binsframe import BinsError, DroppedRowsWarning, Fit, InferenceWarning, LimitError
from binsframe.sources import pandas as pandas_source

FORMULAS = {"Raw": "panel_y ~ x", "Controls": "panel_y ~ x + w", "Within": "panel_y ~ x + w | firm"}
KINDS = {"polars": lambda df: df, "pandas": pl.DataFrame.to_pandas, "scan": pl.DataFrame.lazy}


@pytest.fixture(params=KINDS)
def kind(request, streaming):
    return KINDS[request.param]


def stored(frame):
    parquet = io.BytesIO()
    (frame := as_polars(frame)).write_parquet(parquet)
    csv = frame.write_csv()
    return [
        pl.read_parquet(parquet.getvalue()),
        pl.read_csv(csv.encode(), infer_schema_length=None),
        pd.read_csv(io.StringIO(csv)),
    ]


@pytest.mark.parametrize("verb", ["reg", "test", "pwc", "diff", "select"])
def test_each_x_and_each_formula_is_its_own_call(df, kind, verb):
    call = getattr(kind(df.with_columns(v=pl.when(pl.col("firm") > 2).then("v"))).bins, verb)
    with quietly():
        assert_same(
            call("y", ["x", "log(v)"], by="g"), pl.concat(as_polars(call("y", x, by="g")) for x in ("x", "log(v)"))
        )
        each = [
            as_polars(call(own, by="g")).select(pl.lit(name).alias("specification"), pl.all())
            for name, own in FORMULAS.items()
        ]
        assert_same(call(FORMULAS, by="g"), pl.concat(each))


def test_a_selector_leaves_out_the_other_roles(df):
    curve = df["x", "y", "w", "v", "weight", "positive"].bins.reg(
        "log(positive)", cs.all(), controls="w", weights="weight"
    )
    assert curve["term"].unique(maintain_order=True).to_list() == ["x", "y", "v"]


def test_a_failed_x_is_named_and_each_warning_comes_once(df):
    gaps = {f"x{index}": pl.when(pl.int_range(pl.len()) > index).then("x") for index in range(8)}
    frame = df.select("y", one=1, **gaps)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert frame.bins.reg("y", cs.all())["term"].n_unique() == 8
    failed, dropped = (str(own.message) for own in caught)
    assert failed.startswith("For [one]: It is left out. x: 'one' is constant")
    assert all(f"[{name}]" in dropped for name in gaps)


def test_pandas_columns_are_converted_once(df, monkeypatch):
    converted, convert = [], pandas_source.to_series
    monkeypatch.setattr(
        pandas_source, "to_series", lambda own: converted.append(own.name if len(own) > 20 else None) or convert(own)
    )
    df.to_pandas().bins.reg("y", ["x", "v", "weight"], controls=["w", "region"])
    assert sorted(filter(None, converted)) == ["region", "v", "w", "weight", "x", "y"]


def test_a_fit_of_formulas_stacks_and_has_a_column_for_each(df, kind):
    fit = kind(df).bins.fit(FORMULAS, poly=1)
    assert isinstance(fit, Fit)
    within = kind(df).bins.fit(FORMULAS["Within"], poly=1)
    for method in (
        lambda own: own.tidy(),
        lambda own: own.coefficients(),
        lambda own: own.contrast("last", "first"),
        lambda own: own.predict(0.3),
    ):
        assert_same(as_polars(method(fit)).filter(specification="Within"), method(within), ignore=["specification"])
    sheet = fit._sheet()
    rows = {term: cells for term, *cells in zip(*(column.values for column in sheet.columns), strict=True) if term}
    slopes = [
        smf.ols(own, df.to_pandas()).fit().params["x"]
        for own in ("panel_y ~ x", "panel_y ~ x + w", "panel_y ~ x + w + C(firm)")
    ]
    assert [column.label for column in sheet.columns[1:]] == list(FORMULAS)
    assert [float(own.replace("−", "-")) for own in rows["Slope"]] == pytest.approx(slopes, abs=0.006)
    assert rows["firm effects"] == ["No", "No", "Yes"]
    assert all(name in repr(fit) and name in fit.chart().to_json() for name in FORMULAS)


@pytest.mark.parametrize("order", [None, ["west", "east", "north", "unused", "south"]])
def test_text_has_a_dot_for_each_level(df, kind, order):
    frame = df if order is None else df.cast({"region": pl.Enum(order)})
    levels = [own for own in order or sorted(set(df["region"])) if own != "unused"]
    fit = kind(frame).bins.fit("y", "region", ci=True)
    dots, means = layer(fit.tidy(), "dots"), dict(df.group_by("region").agg(pl.col("y").mean()).rows())
    assert dots.columns[-1] == "level"
    assert dots["x", "level"].rows() == list(enumerate(levels, 1))
    assert dots["estimate"].to_list() == pytest.approx([means[own] for own in levels])
    assert as_polars(fit.contrast("north", "west"))["estimate"].item() == pytest.approx(means["north"] - means["west"])
    assert f"at region = {max(means, key=means.get)}" in repr(fit)


def test_a_group_that_lacks_a_level_keeps_the_others_positions(df):
    curve = df.filter((pl.col("g") == "a") | (pl.col("region") != "north")).bins.reg("y", "region", by="g", band=True)
    assert layer(curve, "dots", g="b")["x", "level"].rows() == [(1, "east"), (3, "south"), (4, "west")]


def test_text_that_is_numbers_stays_numbers(df):
    assert_same(df.cast({"year": pl.String}).bins.reg("y", "year"), df.bins.reg("y", "year"))


@pytest.mark.parametrize(("trim", "low", "high"), [(0.01, 6, 594), ((0, 0.07), 0, 558), ((0.1, 0), 60, 600)])
def test_trim_drops_the_ends_and_says_so(df, kind, trim, low, high):
    with pytest.warns(DroppedRowsWarning, match=f"Dropped {600 - high + low} of 600 rows at the ends of 'x'"):
        fit = kind(df).bins.fit("y", "x", trim=trim, ci=True)
    assert_same(fit.tidy(), df.sort("x")[low:high].bins.reg("y", "x", ci=True))
    assert as_polars(fit.glance())["n_dropped"].item() == 600 - high + low


def test_each_group_is_trimmed_alone(df):
    with quietly(DroppedRowsWarning):
        alone = df.filter(g="b").bins.reg("y", "x", trim=0.05)
        assert_same(df.bins.reg("y", "x", by="g", trim=0.05).filter(g="b"), alone, ignore=["g", "series"])


def test_screen_gives_adjusted_partial_r2(df, kind):
    gaps = pl.when((pl.col("y") < 1) | (pl.col("firm") > 9)).then("v")
    frame = df.select(
        "y",
        "x",
        "w",
        "region",
        gaps,
        "firm",
        id=pl.format("id{}", pl.int_range(pl.len())),
        one=1,
        flag=pl.col("g") == "a",
    )
    with pytest.warns(InferenceWarning, match=r"\[id\].*\[one\]"), quietly(DroppedRowsWarning):
        found = as_polars(kind(frame).bins.screen("y", cs.all(), controls="w", absorb="firm"))
    rows, data = {row["term"]: row for row in found.to_dicts()}, frame.to_pandas()

    def share(term):
        before, after = (smf.ols(f"y ~ w + C(firm) {own}", data).fit().mse_resid for own in ("", f"+ {term}"))
        return pytest.approx(1 - after / before)

    data["bin"] = frame.bins.assign("x", nbins=rows["x"]["nbins"])["bin"].to_numpy()
    assert (rows["x"]["r2"], rows["x"]["r2_linear"], rows["region"]["r2"]) == (
        share("C(bin)"),
        share("x"),
        share("region"),
    )
    assert (rows["v"]["r2_missing"], rows["v"]["n_missing"]) == (share("v.isna()"), frame["v"].null_count())
    assert rows["v"]["nobs"] + rows["v"]["n_missing"] == 600
    assert found["term"][[0, -2, -1]].to_list() == ["x", "id", "one"] and found["r2"].drop_nulls().is_sorted(
        descending=True
    )
    assert (rows["region"]["p_linear"], rows["flag"]["p_linear"], rows["flag"]["nbins"]) == (None, None, 2)
    tested = found.drop_nulls("p_constant")
    np.testing.assert_allclose(tested["p_holm"], multipletests(tested["p_constant"], method="holm")[1])


def test_a_line_explains_nothing_in_a_group_whose_x_is_constant(df):
    first = pl.col("g") == df["g"][0]
    with pytest.warns(InferenceWarning):
        found = df.with_columns(x=pl.when(first).then(0.0).otherwise("x")).bins.screen("y", ["x"], by="g")
    assert found.filter(first)["r2", "r2_linear"].row(0) == (0, 0)


def test_screens_p_values_are_the_multiscale_tests_of_each_group(df):
    found = df.bins.screen("y", ["v", "x"], by="g", cluster="school")
    assert found["g", "term"].rows() == [("a", "x"), ("a", "v"), ("b", "x"), ("b", "v")]
    tests = df.bins.test("y", "v", by="g", cluster="school", null=["constant", "linear"], norm="multiscale")
    assert found.filter(term="v")["p_constant", "p_linear"].to_numpy().ravel() == pytest.approx(
        tests["p_value"].to_numpy()
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda bins: bins.reg("y", ["x", "region", "v"], ci=True),
        lambda bins: bins.reg(FORMULAS, poly=1),
        lambda bins: bins.reg("y", "region", by="g", ci=True),
        lambda bins: bins.reg("y", "x", effect_of="region", band=True, poly=0),
        lambda bins: bins.test(FORMULAS, norm="multiscale"),
        lambda bins: bins.screen("y", ["x", "region"], by="g"),
    ],
)
def test_new_frames_chart_and_make_tables_once_stored(df, call):
    result = call(df.bins)
    for frame in stored(result):
        assert frame.bins.table().as_latex() == result.bins.table().as_latex()
        if "layer" in result.columns:
            assert len(frame.bins.chart().to_json()) == pytest.approx(len(result.bins.chart().to_json()), rel=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda bins: bins.reg("y", ["x", pl.col("school").cast(pl.Date)]), "cannot share the column x"),
        (lambda bins: bins.fit("y", ["x", "v"]), "must be one column"),
        (lambda bins: bins.reg("y", ["x", "v"], controls="nothing"), "no column 'nothing'"),
        (lambda bins: bins.reg("y", ["g", "region"], poly=1), "poly needs distances"),
        (lambda bins: bins.reg("y", "region", nbins=2), "nbins needs distances"),
        (lambda bins: bins.test("y", "region"), "not a plain number"),
        (lambda bins: bins.reg("y", pl.format("s{}", "school")), "over 100 levels"),
        (lambda bins: bins.reg("y", pl.col("year").cast(str).replace("2003", "soon")), "not a plain number"),
        (lambda bins: bins.reg({"a": "y ~ x", "b": "y ~ z"}), r"For \[b\]: x: there is no column 'z'"),
        (lambda bins: bins.reg({"a": "y"}, "x"), "from names to formulas"),
        (lambda bins: bins.reg({}), "from names to formulas"),
        (lambda bins: bins.surface({"a": "y ~ x + w"}), "takes one formula"),
        (lambda bins: bins.reg("y", "x", trim=(0.01, 0.99)), "share of rows to drop at each end"),
    ],
)
def test_refusals(df, call, message):
    with pytest.raises(BinsError, match=message):
        call(df.bins)


def test_limits(df):
    with pytest.raises(LimitError, match="number of specifications"):
        df.bins.reg({str(index): "y ~ x" for index in range(51)})
    with pytest.raises(LimitError, match="number of x"):
        df.select("y", **{f"x{index}": "x" for index in range(1001)}).bins.reg("y", cs.all())


def test_screen_warns_of_an_x_that_few_rows_have(df):
    frame = df.with_columns(rare=pl.when(pl.int_range(pl.len()) % 20 == 0).then("v"))
    with quietly(DroppedRowsWarning), pytest.warns(InferenceWarning, match=r"\[rare\].*nine rows of ten"):
        frame.bins.screen("y", ["x", "rare"])


def test_a_strong_feature_stays_significant_among_many(df):
    noise = np.random.default_rng(0).normal(size=(df.height, 30))
    ranking = pl.concat([df.select("y", "x"), pl.DataFrame(noise)], how="horizontal").bins.screen("y", cs.all())
    assert ranking.row(0, named=True)["p_holm"] < 0.01


def test_declared_levels_may_be_mostly_numbers(df):
    levels = pl.Enum(["0", "1", "2", "3+"])
    frame = df.with_columns(children=pl.Series(levels.categories, dtype=levels).gather(df["firm"] % 4))
    dots = frame.bins.reg("y", "children")
    assert dots["level"].to_list() == ["0", "1", "2", "3+"]
    expected = frame.group_by("children").agg(pl.mean("y")).sort("children")["y"]
    assert dots["estimate"].to_list() == pytest.approx(expected.to_list())


def three_arms():
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"x": rng.random(900), "w": rng.random(900), "y": rng.normal(size=900), "arm": [*"abc"] * 300})
    return frame.with_columns(pl.when(pl.col("arm") != own).then("w").alias(f"not_{own}") for own in "abc")


@pytest.mark.parametrize("columns", [("y", ["w", "not_a"]), ({"Raw": "y ~ x", "Adjusted": "y ~ x + not_a"},)])
def test_effects_that_would_have_other_references_are_refused(columns):
    with quietly(DroppedRowsWarning), pytest.raises(BinsError, match=r"different arms \(arm = a, arm = b\)"):
        three_arms().bins.reg(*columns, effect_of="arm", nbins=3)


def test_a_table_names_the_arm_that_each_specification_kept():
    with quietly(DroppedRowsWarning):
        fits = three_arms().bins.fit({"A": "y ~ x + not_c", "B": "y ~ x + not_b"}, effect_of="arm", nbins=3, poly=0)
    text = fits.table().as_raw_html()
    assert "Model:" not in text
    assert text.index("mean, effect of arm = b") < text.index("mean, effect of arm = c")


def test_a_number_that_spells_a_level_is_not_taken_for_a_position():
    levels = ["0", "1", "2", "3+"]
    fit = pl.DataFrame({"kids": pl.Series(levels * 20, dtype=pl.Enum(levels)), "y": np.arange(80.0)}).bins.fit(
        "y ~ kids"
    )
    for asked in ([1, 2], np.array([1, 2])):
        with pytest.raises(BinsError, match="could be a position or a level"):
            fit.predict(asked)
    assert_same(fit.predict(["0", "1"]), fit.predict(fit.tidy()["x"][:2]))
