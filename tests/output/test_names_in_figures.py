"""Names and labels that a renderer, or the result frame itself, has a use for."""

import polars as pl
import pytest
import vl_convert
from matplotlib.figure import Figure
from output.drawing import FRAME, artists, draw, plot, reg, tick_labels

WORDS = ["if", "constructor", "toString", "__proto__", "datum", "null", "true"]


@pytest.mark.parametrize("word", WORDS)
def test_text_that_is_a_word_of_vega(word):
    def times_shown(**options):
        chart = reg(by="g", poly=1).bins.chart(**options)
        return vl_convert.vegalite_to_svg(chart.to_dict()).count(f">{word}<")

    titles = dict.fromkeys(("title", "subtitle", "x_title", "y_title", "legend_title"), word)
    assert times_shown(labels={"g = a": word}, hollow=True, **titles) == 6
    assert times_shown(labels={"g = a": word}, facet="g", note=word) == 2


@pytest.mark.parametrize(
    ("spec", "ticks"),
    [
        (".0%", [0.125, 0.625]),
        (".2f", [0.125, 0.375, 0.615]),
        (".1f", [-0.25, 0.15, 0.45, 0.75]),
        ("d", [-0.5, 0.5, 2.5]),
        ("$,.0f", [0.5, 1234.5]),
        (".2g", [0.125, 0.625, 125]),
        (".1e", [125, 625]),
    ],
)
def test_a_tick_on_a_half_reads_alike_in_chart_and_plot(spec, ticks):
    options = {"y_ticks": ticks, "y_format": spec, "height": 9000}
    assert draw(reg(), **options).texts("axis-label")[-len(ticks) :] == tick_labels(plot(reg(), **options).yaxis)


@pytest.mark.parametrize("name", ["model", "outcome", "term", "series", "n", "layer"])
@pytest.mark.parametrize("kind", [pl.DataFrame, pl.DataFrame.to_pandas])
def test_a_group_column_with_a_name_of_the_frame_makes_panels(name, kind):
    rows = kind(FRAME.rename({"g": name}))
    for result in (
        reg(rows, by=name).bins,
        rows.bins.fit("y", "x", by=name),
        rows.bins.surface("y", "x", "w", by=name).bins,
    ):
        axes = result.plot(Figure().subplots(1, 2), facet=name)
        assert [ax.get_title() for ax in axes] == [f"{name} = a", f"{name} = b"]
        assert [ax.get_legend() for ax in axes] == [None, None]


def test_several_models_keep_the_name():
    curve = reg(FRAME.rename({"g": "model"}), by="model", quantile=[0.25, 0.75])
    assert draw(curve, facet="model").texts("title-text") == ["25th percentile", "75th percentile"]


@pytest.mark.parametrize(
    ("by", "meaning"),
    [
        ("I(firm > 5)", pl.col("firm") > 5),
        ("I(firm>5)", pl.col("firm") > 5),
        ("I(year % 2)", pl.col("year") % 2),
        ("C(g)", pl.col("g")),
        ("model", pl.col("g")),
    ],
)
@pytest.mark.parametrize("kind", [pl.DataFrame, pl.DataFrame.to_pandas])
def test_raw_points_go_to_their_own_panel(by, meaning, kind):
    rows, in_view = kind(FRAME.with_columns(model="g")), {"sample": 1200, "x_range": (0, 1), "y_range": (-20, 20)}
    axes = rows.bins.fit("y", "x", by=by, nbins=3).plot(Figure().subplots(1, 2), data=rows, facet=by, **in_view)
    drawn = [sum(len(own.get_offsets()) for own in artists(ax, "raw")) for ax in axes]
    assert drawn == FRAME.group_by(key=meaning).len().sort("key")["len"].to_list()
