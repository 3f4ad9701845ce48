import io
import pickle
import sys

import pandas as pd
import polars as pl
import pytest
from output.drawing import FRAME, cells, reg
from samples import layer

from binsframe import BinsError


def test_tests():
    result = FRAME.bins.test("y", "x", by="g", null="linear", nbins=5, nsims=500)
    result = result.with_columns(statistic=pl.Series([-1.234, 12.0]), p_value=pl.Series([0.0456, 0.0004]))
    rows = [f"{count:,}" for count in result["nobs"]]
    assert cells(result.bins.table())[:4] == [
        ["Tests: y on x"],
        ["g", "Null hypothesis", "Statistic", "p-value", "Rows", "Bins"],
        ["a", "the curve is linear", "−1.23", "0.046", rows[0], "5"],
        ["b", "the curve is linear", "12.00", "< 0.001", rows[1], "5"],
    ]
    latex = result.bins.table().as_latex()
    assert rf"a & the curve is linear & \ensuremath{{-}}1.23 & 0.046 & {rows[0]} & 5 \\" in latex
    assert r"\textless{} 0.001" in latex


def test_comparisons_and_choices_of_bins():
    result = FRAME.bins.pwc("y", "x", by="region", nbins=4, nsims=500)
    _, header, first, *_ = cells(result.bins.table())
    row, shown = result.row(0, named=True), dict(zip(header, first, strict=True))
    assert shown == {
        "Group": row["group"],
        "Reference": row["reference"],
        "Null hypothesis": row["null"],
        "Statistic": f"{row['statistic']:.2f}",
        "p-value": f"{row['p_value']:.3f}",
        "Holm p-value": f"{row['p_holm']:.3f}",
        "Rows": f"{row['nobs_group']} / {row['nobs_reference']}",
        "Bins": "4 / 4",
    }
    choice = FRAME.bins.select("y", "x")
    shown = dict(zip(*cells(choice.bins.table())[1:], strict=True))
    assert (shown["Bins"], shown["Method"], shown["Rows"]) == (str(choice["nbins"].item()), "plug-in", "1,200")


def test_a_curve_has_a_row_for_each_dot():
    curve = reg(nbins=3, ci=True, band=True, poly=1)
    _, header, *rows = cells(curve.bins.table())
    shown = dict(zip(header, zip(*rows[:3], strict=True), strict=True))
    for label, name, column in (
        ("Estimate", "dots", "estimate"),
        ("Interval's estimate", "ci", "estimate"),
        ("Upper 95%", "ci", "conf_high"),
    ):
        numbers = [float(text.replace("−", "-")) for text in shown[label]]
        assert numbers == pytest.approx(layer(curve, name)[column].to_list(), abs=0.005)
    assert shown["Rows"] == ("400",) * 3
    assert [note[:6] for [note] in rows[3:]] == ["Standa", "Slope:", "The un"]


@pytest.mark.parametrize("dates", [False, True])
def test_a_stored_frame_gives_the_same_table(dates):
    frame = FRAME.with_columns(x=(pl.col("x") * 900).cast(pl.Int32).cast(pl.Date)) if dates else FRAME
    for result in (reg(frame, nbins=2, by="g", ci=True), frame.bins.select("y", "x", by="g")):
        copies = [pl.read_csv(io.StringIO(result.write_csv())), pd.read_csv(io.StringIO(result.to_pandas().to_csv()))]
        assert [cells(copy.bins.table()) for copy in copies] == [cells(result.bins.table())] * 2


def test_names_and_labels_stay_text():
    name = r"[<b>{{a^2}}</b> & $5_% \input{c}"
    frame = pl.DataFrame({name: FRAME["y"], "x": FRAME["x"], f"{name}!": FRAME["g"].replace("a", name)})
    table = reg(frame, name, by=f"{name}!", nbins=1, poly=1).bins.table()
    assert sum(name in cell for row in cells(table) for cell in row) == 5
    assert "<b>" not in table.as_raw_html()
    assert table.as_latex().count(r"\& \textdollar{}5\_\% \textbackslash{}input\{c\}") == 6
    assert r"\input" not in table.as_latex()


def test_refusals():
    with pytest.raises(BinsError, match="reg, diff, surface, test, pwc, screen, select, contrast or jumps"):
        FRAME.bins.table()
    with pytest.raises(BinsError, match="no rows"):
        reg().clear().bins.table()


def printed(result, label):
    _, header, *rows = cells(result.bins.table())
    return [row[header.index(label)] for row in rows if len(row) == len(header)]


def assert_printed(result, **columns):
    for name, label in columns.items():
        shown = [float(text.replace("−", "-").replace(",", "")) for text in printed(result, label)]
        assert shown == pytest.approx(result[name].to_list(), rel=0.05)


SIZES = FRAME.with_columns(dollars=pl.col("v") * 1e4, share=pl.col("positive") / 1e3, far=pl.col("x") * 1e6)
LEVELS = SIZES.with_columns(dollars=pl.col("far") + 5)


@pytest.mark.parametrize(
    "result",
    [
        reg(SIZES, ["dollars", "share"]),
        reg(SIZES, ["dollars", "share"], ci=(0, 0), dots=False),
        reg(SIZES.with_columns(y=pl.when(g="a").then("dollars").otherwise("share")), by="g"),
        pl.concat([SIZES.bins.reg("dollars", x, nbins=4) for x in ("x", "far", "year")]),
        pl.concat([LEVELS.bins.reg("dollars", "far", nbins=3, degree=1, deriv=deriv) for deriv in (0, 1)]),
        pl.concat([reg(SIZES, "dollars", family="poisson", scale=scale) for scale in ("response", "link")]),
        reg(FRAME.with_columns(x=(25 * pl.col("x")).exp() / 1e4, y=(25 * pl.col("x")).exp() / 1e9)),
        reg(SIZES, "dollars", nbins=1),
    ],
    ids=["outcomes", "intervals", "groups", "terms", "derivatives", "scales", "skewed", "one bin"],
)
def test_digits_suit_each_outcome_and_each_x(result):
    assert_printed(result, estimate="Estimate", x="x", bin_right="To")


def test_digits_of_a_surface_and_of_large_or_whole_numbers():
    surfaces = [SIZES.bins.surface(["dollars", "share"], x, "v", nbins=2, ci=True) for x in ("x", "far")]
    assert_printed(pl.concat(surfaces), estimate="Estimate", std_error="s.e.", bin1_right="x1 to")
    assert not any("." in text for text in printed(reg(SIZES, ["dollars", "share"]), "Estimate")[:6])
    stacked = pl.concat([SIZES.bins.reg("y", x, nbins=2) for x in ("year", "far")])
    assert (printed(stacked, "From")[0][:4], "," in printed(stacked, "To")[-1]) == ("2000", True)
    assert printed(reg(SIZES, "dollars", nbins=1), "Estimate") == [f"{SIZES['dollars'].mean():,.0f}"]


def test_one_value_takes_the_digits_of_each_outcome():
    curve = reg(y=["y", "v"], nbins=2).with_columns(estimate=pl.Series([2.0, 2.5, 2.0, 2.003]))
    assert printed(curve, "Estimate") == ["2.00", "2.50", "2.0000", "2.0030"]


def test_stacked_derivatives_are_named_and_keep_their_own_intervals():
    level, slope = reg(nbins=2, degree=1), reg(nbins=2, deriv=1, ci=True)
    stacked = pl.concat([level, slope])
    assert printed(stacked, "Derivative") == ["0", "0", "1", "1"]
    assert [text != "" for text in printed(stacked, "s.e.")] == [False, False, True, True]


def test_tables_pickle():
    dated = FRAME.with_columns(x=(pl.col("x") * 900).cast(pl.Int32).cast(pl.Date))
    results = [reg(dated, ci=True), FRAME.bins.test("y", "x", nbins=4, nsims=500), FRAME.bins.select("y", "x")]
    for table in [each.bins.table() for each in results] + [FRAME.bins.fit("y", "x", nbins=3, poly=1).table()]:
        copy = pickle.loads(pickle.dumps(table))
        assert (cells(copy), copy.as_latex()) == (cells(table), table.as_latex())


@pytest.mark.parametrize("change", ["moved", "unused"])
def test_a_change_in_great_tables_is_a_clear_error(monkeypatch, change):
    reg().bins.table()
    monkeypatch.delitem(sys.modules, "binsframe.output.tables.great")
    if change == "moved":
        monkeypatch.delattr("great_tables._gt_data.FormatFns")
    else:
        monkeypatch.setattr("great_tables.GT.fmt", lambda table, *_: table)
    with pytest.raises(BinsError, match="cannot escape text with great_tables"):
        reg().bins.table()


def test_periods_are_named_as_they_were_after_a_round_trip_through_parquet():
    frame = FRAME.to_pandas().assign(
        quarter=lambda rows: pd.PeriodIndex(rows["g"].map({"a": "2020Q1", "b": "2020Q2"}), freq="Q")
    )
    saved = io.BytesIO()
    frame.bins.reg("y", "x", by="quarter", nbins=3).to_parquet(saved)
    assert {"2020Q1", "2020Q2"} <= {
        cell for row in cells(pl.read_parquet(saved.getvalue()).bins.table()) for cell in row
    }


def test_a_table_of_a_band_says_that_its_limits_are_uniform():
    result, note = reg(nbins=3, ci=True, band=True), "The band's limits hold at every x of a curve at once."
    assert note in str(cells(layer(result, "band").bins.table()))
    assert "hold at every x" not in str(cells(result.bins.table()))
