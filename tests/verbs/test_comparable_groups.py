"""Groups that follow one model, but whose rows make them seem to differ."""

import numpy as np
import polars as pl
import pytest

from binsframe import ControlWarning, InferenceWarning


def two_groups(rows=4000):
    rng = np.random.default_rng(0)
    x, period = rng.random(rows), rng.integers(4, size=rows)
    return pl.DataFrame(
        {
            "x": x,
            "g": rng.integers(2, size=rows),
            "period": period,
            "y": np.sin(np.pi * x) + rng.normal(0, 0.5, rows),
            "count": rng.poisson(np.exp(x + period / 2)),
        }
    )


@pytest.mark.parametrize(
    ("verb", "options"), [("pwc", {}), ("pwc", {"same_bins": True}), ("diff", {}), ("diff", {"nbins": 10})]
)
def test_a_gap_in_one_groups_x_is_warned_of(verb, options):
    frame, is_outside = two_groups(), ~pl.col("x").is_between(0.2, 0.8)
    with pytest.warns(InferenceWarning, match=r"\[g = 1\] has no 'x' between 0.19\d* and 0.80"):
        getattr(frame.filter(is_outside | (pl.col("g") == 0)).bins, verb)("y", "x", by="g", **options)
    assert len(getattr(frame.filter(is_outside).bins, verb)("y", "x", by="g", **options))  # both bridge it alike


@pytest.mark.parametrize("verb", ["reg", "pwc", "diff"])
def test_marginal_effects_at_other_mean_effects_are_warned_of(verb):
    frame = two_groups().filter((pl.col("g") == 0) | (pl.col("period") > 0))
    call, options = getattr(frame.bins, verb), {"by": "g", "family": "poisson", "nbins": 3, "deriv": 1}
    with pytest.warns(ControlWarning, match="marginal effects are at its own mean effect"):
        call("count ~ x | period", **options)
    assert len(call("count ~ x | period", scale="link", **options))


def test_a_control_that_is_constant_in_a_group_cannot_be_held_elsewhere():
    frame = two_groups().with_columns(w=pl.when(pl.col("g") == 1).then(2).otherwise("period"))
    with pytest.warns(ControlWarning, match="Dropped the control.*does not move this curve"):
        frame.bins.pwc("y ~ x + w", by="g", at={"w": 3})
    with pytest.warns(ControlWarning, match=r"earlier controls\.$"):
        frame.bins.pwc("y ~ x + w", by="g", at={"w": 2})
