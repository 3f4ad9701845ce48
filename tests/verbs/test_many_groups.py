"""Groups are fitted and evaluated on stacked arrays. None may feel its neighbours there."""

import numpy as np
import polars as pl
import pytest
from samples import assert_same, layer, quietly

from binsframe import BinsError
from binsframe.core import bundles
from binsframe.core.curve import Curve
from binsframe.core.splines import stack

XS = {
    "even": lambda rng, n: rng.random(n),
    "long tail": lambda rng, n: rng.lognormal(-1, 1.5, n),
    "heaps": lambda rng, n: rng.random(n).clip(0.3, 0.8),
    "few values": lambda rng, n: rng.integers(9, size=n) / 8,
    "huge": lambda rng, n: rng.normal(0, 1e6, n),
}


def unlike_groups():
    """In size, in x, and in y: whose scale differs by twelve powers of ten, and which is flat in places."""
    rng, parts = np.random.default_rng(5), []
    for group in range(11):
        n = [300, 45, 900][group % 3]
        x, w = list(XS.values())[group % 5](rng, n), rng.normal(size=n)
        rank = x.argsort().argsort() / n
        y = (np.sin(4 * rank) + w + rng.standard_t(4, n)) * 10.0 ** (group % 4 * 4 - 6)
        columns = {"x": x, "w": w if group != 6 else 0 * w, "y": y, "sparse": y * (rank > 0.7), "g": group}
        columns["event"] = 1.0 * (rng.random(n) < 0.6 * (rank > 0.3 * (group % 2)))
        parts.append(pl.DataFrame(columns | {"firm": rng.integers(30, size=n), "weight": rng.uniform(0.5, 2, n)}))
    return pl.concat(parts).sample(fraction=1, shuffle=True, seed=0)


FRAME = unlike_groups()
SIZES = ["estimate", "std_error", "conf_low", "conf_high"]


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ("y", {"controls": "w"}),
        ("y", {"weights": "weight", "poly": 1, "cutoffs": 0.45}),
        ("y", {"controls": "w", "cluster": "firm", "nbins": 5, "band": 3}),
        ("y", {"deriv": 1, "absorb": "firm"}),
        ("y", {"finite_sample": False, "nsims": 2500}),
        ("sparse", {"nbins": 12}),
        ("event", {"family": "logit", "nbins": 6}),
        ("event", {"family": "logit", "deriv": 1, "nbins": 3}),
    ],
)
def test_each_group_has_the_result_that_it_has_alone(y, options, monkeypatch):
    if len(options) > 2:  # several stacks, of groups that are not neighbours
        monkeypatch.setattr(stack, "_MOST_BINS", 25)
        monkeypatch.setattr(bundles, "_MOST_POINTS", 900)
    options = {"ci": True, "band": True, "at": "group_mean", "nsims": 200} | options
    with quietly():
        together, compared = FRAME.bins.reg(y, "x", by="g", **options), 0
        for (group,), rows in FRAME.group_by("g"):
            try:
                alone = rows.bins.reg(y, "x", **options)
            except BinsError:
                continue
            unit = alone["estimate"].abs().max()
            own, alone = (each.with_columns(pl.col(SIZES) / unit) for each in (together.filter(g=group), alone))
            assert_same(own, alone, 1e-6, ignore=["g", "series"])
            compared += 1
    assert compared >= 10


def test_alike_groups_are_evaluated_together(monkeypatch):
    rng, calls, at = np.random.default_rng(0), [], Curve.at
    frame = pl.DataFrame({"x": rng.random(12_000), "y": rng.normal(size=12_000), "g": np.arange(12_000) % 40})
    monkeypatch.setattr(Curve, "at", lambda *given: calls.append(1) or at(*given))
    curve = frame.bins.reg("y", "x", by="g", ci=True, band=True, nsims=100)
    assert layer(curve, "band").drop_nulls("conf_low")["g"].n_unique() == 40
    assert len(calls) < 10
