"""Frames whose `model` names a treatment's effect."""

import polars as pl
import pytest
from output.drawing import FRAME, artists, caption, draw, legend_of, plot, reg

from binsframe import BinsError
from binsframe.output import wording

ARMS = ["mean, effect of arm = small", "mean, effect of arm = aide"]


def effects(models, scale="response", **options):
    curve = reg(**options)
    return pl.concat(
        curve.with_columns(pl.col("estimate") + 5 + index, model=pl.lit(model), scale=pl.lit(scale))
        for index, model in enumerate(models)
    )


@pytest.mark.parametrize(
    ("models", "scale", "title"),
    [
        (["mean, effect of educ"], "response", "Effect of educ on y"),
        (ARMS[:1], "response", "Effect of arm = small on y"),
        (ARMS, "response", "Effect of arm on y"),
        (["logit, effect of d"], "link", "Effect of d on the log odds of y"),
        (["gamma-log, effect of d"], "link", "Effect of d on the log mean of y"),
        (["q0.5, effect of d"], "response", "Effect of d on the median of y"),
        (["q0.1, effect of d", "q0.9, effect of d"], "response", "Effect of d on the quantiles of y"),
        (["mean, effect of d, relative to year = 2005"], "response", "Effect of d on y, relative to year = 2005"),
        (["mean", "mean, effect of d"], "response", "y"),
    ],
)
def test_the_axis_names_the_effect_and_shows_zero(models, scale, title):
    curve = effects(models, scale)
    ax, drawing = plot(curve), draw(curve)
    assert ax.get_ylabel() == drawing.texts("axis-title")[1] == title
    assert [line.get_ydata()[0] for line in artists(ax, "zero")] == [0]
    assert (ax.get_ylim()[0] < 0, len(drawing.items("rule"))) == (True, 1)


@pytest.mark.parametrize(
    ("models", "title", "entries"),
    [
        (ARMS, "arm", ["small", "aide"]),
        ([f"{arm}, relative to x = 1" for arm in ARMS], "arm", ["small", "aide"]),
        (["mean, effect of a", "mean, effect of b"], "", ["effect of a", "effect of b"]),
        (["q0.1, effect of d", "q0.9, effect of d"], "", ["10th percentile", "90th percentile"]),
        ([ARMS[0], "q0.5, effect of arm = aide"], "", ["mean, arm = small", "50th percentile, arm = aide"]),
    ],
)
def test_the_legend_says_only_what_differs(models, title, entries):
    drawing = draw(effects(models))
    assert legend_of(plot(effects(models))) == (title, entries)
    assert ("".join(drawing.texts("legend-title")), drawing.texts("legend-label")) == (title, entries)


def test_arms_keep_their_factor_beside_groups_and_over_panels():
    assert legend_of(plot(effects(ARMS, by="g")))[1][:2] == ["g = a, arm = small", "g = b, arm = small"]
    assert draw(effects(ARMS), facet="model").texts("title-text") == ["arm = small", "arm = aide"]
    ax = plot(effects(ARMS), labels={"small": "Small class", ARMS[1]: "Aide"}, legend_title="")
    assert legend_of(ax) == ("", ["Small class", "Aide"])


def test_a_constant_fit_is_the_overall_effect():
    curve = effects(ARMS, poly=0)
    assert caption(plot(curve)) == draw(curve).caption == "Line: overall effect."
    assert caption(plot(reg(poly=0))) == "Line: constant fit."


def test_an_effect_takes_no_raw_points():
    with pytest.raises(BinsError, match="not on the scale"):
        effects(ARMS).bins.chart(data=FRAME)


def test_a_model_is_known_by_its_loss():
    assert wording.is_quantile("q0.5, effect of d, relative to x = 1")
    assert wording.percentile_name("q0.25, effect of d") == "25th percentile"
    assert wording.is_index("logit, effect of d", "link")
    assert not wording.is_index("mean, effect of part-time", "link")
