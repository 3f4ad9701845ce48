import io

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
    with pytest.raises(BinsError, match="reg, diff, surface, test, pwc or select"):
        FRAME.bins.table()
    with pytest.raises(BinsError, match="no rows"):
        reg().clear().bins.table()
