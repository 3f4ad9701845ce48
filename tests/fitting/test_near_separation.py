"""Near separation, a fit gives one answer or one refusal, in whatever order its rows are summed."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from binsframe import BinsError, InferenceWarning

OPTIONS = {"controls": ["w", "v", "d"], "family": "poisson", "spacing": [0.5], "ci": 0, "dots": False, "vcov": "HC0"}


def orders(depth):
    """d is v but in four rows, whose mean is all but zero since w is −depth there."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.random(120), "w": rng.normal(size=120), "v": rng.normal(size=120), "gap": 0.0})
    rows["y"] = rng.poisson(np.exp(rows.w + rows.x + rng.normal(size=120)))
    rows.loc[:3, ["x", "w", "v", "y"]] = [0.4, -depth, 0, 0]
    rows.loc[:3, "gap"] = [1, 1, -1, -1]
    rows["d"] = rows.v + rows.gap
    return [rows.sample(frac=1, random_state=seed) for seed in range(4)]


def well_posed(rows):
    """The same model with the gap as a column, which cancels nothing: bins, w, v + d, and d."""
    design = np.column_stack([rows.x <= 0.5, rows.x > 0.5, rows[["w", "v", "gap"]] - rows[["w", "v", "gap"]].mean()])
    return sm.GLM(rows.y.to_numpy(), design, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-12)


@pytest.mark.parametrize("depth", [12, 14, 16])
def test_controls_lose_their_errors_and_the_curve_keeps_its_own(depth):
    for rows in orders(depth):
        fit, theirs = rows.bins.fit("y", "x", scale="link", **OPTIONS), well_posed(rows)
        with pytest.warns(InferenceWarning, match="near separation"):
            errors = fit.coefficients().std_error
        assert_allclose(errors, [theirs.bse[2], np.nan, np.nan], rtol=1e-5)
        assert_allclose(fit.tidy().std_error, theirs.bse[:2], rtol=1e-5)


@pytest.mark.parametrize("depth", [12, 14, 16])
def test_a_curve_that_rests_on_those_controls_is_refused(depth):
    for rows in orders(depth):
        with pytest.raises(BinsError, match=r"lost to rounding: the control\(s\) 'v', 'd'"):
            rows.bins.reg("y", "x", at={"d": 3}, **OPTIONS)


def test_further_from_separation_every_error_stands():
    for rows in orders(7):
        errors = rows.bins.fit("y", "x", **OPTIONS).coefficients().std_error
        assert_allclose(errors[[0, 2]], well_posed(rows).bse[[2, 4]], rtol=1e-5)


def test_only_the_bin_that_rests_on_such_a_control_loses_its_error():
    for rows in orders(14):
        rows["d"] = rows.gap + (rows.x > 0.5)
        with pytest.warns(InferenceWarning, match="standard error is null in bin 2"):
            curve = rows.bins.reg("y", "x", at={"d": 0}, scale="link", **OPTIONS)
        assert_allclose(curve.std_error, [well_posed(rows).bse[0], np.nan], rtol=1e-5)
