"""The names of series, and the help that explains the options."""

import inspect
import re
from pathlib import Path

import polars as pl
import pytest
from matplotlib.figure import Figure
from output.drawing import FRAME, artists, draw, plot, reg

from binsframe import Bins, BinsError, Fit
from binsframe.output.figures import manual
from binsframe.output.figures.options import CHART_KEYWORDS


def legend(curve, **options):
    texts = [text.get_text() for text in plot(curve, **options).get_legend().get_texts()]
    assert draw(curve, **options).texts("legend-label") == texts
    return texts


def test_quantiles_read_as_percentiles():
    quantiles = {0.01: "1st", 0.025: "2.5th", 0.11: "11th", 0.22: "22nd", 0.5: "50th", 0.93: "93rd"}
    curve = pl.concat([reg().with_columns(model=pl.lit(f"q{quantile}")) for quantile in quantiles])
    assert legend(curve) == [f"{name} percentile" for name in quantiles.values()]


@pytest.mark.parametrize("label", ["g = a, q0.1", "g = a, 10th percentile", "Men, 10th percentile"])
def test_looks_go_by_any_spelling_of_a_label(label):
    options = {"labels": {"g = a": "Men"}, "colors": {label: "red"}, "shapes": {label: "cross"}}
    dots = draw(reg(by="g", quantile=[0.1, 0.9]), **options).items("symbol")
    assert [(dot["fill"], dot["shape"]) == ("red", "cross") for dot in dots] == [True] * 6 + [False] * 18


def test_labels_replace_a_whole_label_or_a_part():
    assert legend(reg(by="g"), labels={"g = a": "g = b", "g = b": "$a$, </script>"}) == ["g = b", "$a$, </script>"]
    labels = {"g = a, q0.1": "First", "90th percentile": "Top", "g = b": "Women", "g = c": "Absent", "g": "No"}
    expected = ["First", "g = a, Top", "Women, 10th percentile", "Women, Top"]
    assert legend(reg(by="g", quantile=[0.1, 0.9]), labels=labels) == expected


def test_labels_reach_panels_slopes_and_the_title_of_a_difference():
    labels, curve = {"g = a": "Men"}, reg(by="g", poly=1)
    for frame in (curve, FRAME.bins.surface("y", "x", "w", by="g", nbins=2)):
        axes = frame.bins.plot(Figure().subplots(2), facet="g", labels=labels)
        titles = draw(frame, facet="g", labels=labels).texts("title-text")
        assert [ax.get_title() for ax in axes] == titles == ["Men", "g = b"]
    assert artists(plot(curve, labels=labels, slope=True), "note")[0].get_text().startswith("Slope, Men: ")
    difference = FRAME.bins.diff("y", "x", by="g", nbins=3)
    assert plot(difference, labels={"g: b vs a": "gap"}).get_ylabel() == "Difference in y (gap)"


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Men", "Women"], "labels must map"),
        ({"g = a": 1}, "labels must map"),
        ({"a": "Men"}, "no series is labelled 'a'.*'g = a'"),
        ({"g = a": "g = b"}, "several series the text 'g = b'"),
    ],
)
def test_refusals(labels, message):
    with pytest.raises(BinsError, match=message):
        reg(by="g").bins.chart(labels=labels)


@pytest.mark.parametrize(
    "call",
    [
        lambda rows: rows.plot("y", "x"),
        lambda rows: rows.plot("y"),
        lambda rows: rows.plot(x="x", y="y"),
        lambda rows: rows.chart("y", "x"),
        lambda rows: rows.table("y"),
    ],
)
def test_columns_given_to_a_display_get_the_chain(call):
    with pytest.raises(BinsError, match=r"df\.bins\.reg\(y, x\)\.bins\.(plot|chart|table)\(\)"):
        call(FRAME.bins)


@pytest.mark.parametrize("method", [Bins.chart, Bins.plot, Fit.chart, Fit.plot])
def test_help_explains_every_option(method):
    text = inspect.getdoc(method)
    explained = {name for names in re.findall(r"^([\w, ]+)\n    \S", text, re.MULTILINE) for name in names.split(", ")}
    assert (explained, ".md" in text) == (set(CHART_KEYWORDS), False)


def test_the_manual_has_the_same_tables_as_the_help():
    page = (Path(__file__).parents[2] / "docs" / "figures.md").read_text(encoding="utf-8")
    expected = [
        "".join(f"| {', '.join(f'`{name}`' for name in names.split())} | {text} |\n" for names, text in table.items())
        for table in (manual.OPTIONS, manual.HEAT_MAP_OPTIONS)
    ]
    assert re.findall(r"\| Option \| Meaning \|\n\|---\|---\|\n((?:\|.*\n)+)", page) == expected
