"""NeweyWest, against statsmodels and against dense sums over all pairs of periods."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from samples import assert_same, layer, quietly
from scipy import stats
from scipy.signal import lfilter

from binsframe import BinsError, DroppedRowsWarning, InferenceWarning, NeweyWest
from binsframe.fitting.variances import serial

KNOTS = [-0.5, 0.5]
STEPS = {"spacing": KNOTS, "ci": (0, 0)}


def series(periods, units=1, seed=0, rho=0.7):
    """In no order, and with gaps between the dates."""
    rng = np.random.default_rng(seed)
    period, unit = (own.ravel() for own in np.indices((periods, units)))
    common = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(2, periods)))[:, period]
    x, w = common[0] + rng.normal(0, 0.5, len(period)), rng.normal(size=len(period))
    y = x + w + common[1] + rng.normal(0, 0.5, len(period))
    dates = pl.Series(np.cumsum(rng.integers(1, 4, periods))[period]).cast(pl.Date)
    columns = {"x": x, "w": w, "y": y, "count": rng.poisson(np.exp(y / 3)), "g": rng.integers(2, size=len(x))}
    return pl.DataFrame(columns | {"period": period, "unit": unit, "date": dates}).sample(
        fraction=1, shuffle=True, seed=1
    )


def steps(frame):
    return np.column_stack([np.eye(3)[np.searchsorted(KNOTS, frame["x"])], frame["w"] - frame["w"].mean()])


def kernel(periods, lags):
    return np.maximum(1 - np.abs(np.subtract.outer(*[np.asarray(periods)] * 2)) / (lags + 1), 0)


@pytest.mark.parametrize("lags", [0, 1, 7, 30])
def test_one_series_is_statsmodels_hac(lags, monkeypatch):
    monkeypatch.setattr(serial, "_BLOCK_ENTRIES", 100)
    frame = series(400)
    rows, frame = layer(frame.bins.reg("y ~ x + w", vcov=NeweyWest("date", lags), **STEPS), "ci"), frame.sort("date")
    fit = sm.OLS(frame["y"].to_numpy(), steps(frame)).fit(
        cov_type="HAC", cov_kwds={"maxlags": lags, "use_correction": True}
    )
    np.testing.assert_allclose(rows["std_error"], fit.bse[:3], rtol=1e-9)


@pytest.mark.parametrize(("y", "family"), [("y", sm.families.Gaussian()), ("count", sm.families.Poisson())])
def test_a_panel_is_statsmodels_hac_groupsum(y, family, streaming):
    frame = series(80, 6)
    options = {"family": family, "scale": "link", "vcov": NeweyWest("date", 5), **STEPS}
    rows = layer(frame.lazy().bins.reg(y, "x", controls="w", **options), "ci")
    keywords = {"time": frame["period"].to_numpy(), "maxlags": 5, "use_correction": "cluster"}
    fit = sm.GLM(frame[y].to_numpy(), steps(frame), family).fit(cov_type="hac-groupsum", cov_kwds=keywords)
    np.testing.assert_allclose(rows["std_error"], fit.bse[:3], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"absorb": ["unit", "period"]}, {"quantile": 0.5}, {"family": "huber"}, {"effect_of": "g"}]
)
def test_no_lags_is_clustering_on_the_period(options):
    frame, options = series(80, 12), {"controls": "w", "finite_sample": False, **options, **STEPS}
    assert_same(
        frame.bins.reg("y", "x", vcov=NeweyWest("date", 0), **options),
        frame.bins.reg("y", "x", cluster="date", **options),
    )


def test_absorbed_effects_are_their_dummies():
    frame, options = series(200, 6), {"vcov": NeweyWest("date"), "poly": 1, **STEPS}
    assert_same(frame.bins.reg("y ~ x + w | unit", **options), frame.bins.reg("y ~ x + w + C(unit)", **options), 1e-8)


def test_a_group_is_its_own_call_and_a_difference_counts_shared_periods():
    frame, options = series(300, 2), {"vcov": NeweyWest("date"), **STEPS}
    alone = frame.filter(g=1).bins.reg("y", "x", **options)
    assert_same(frame.bins.reg("y", "x", by="g", **options).filter(g=1), alone, ignore=["g", "series"])
    rows = layer(frame.bins.diff("y", "x", by="g", **options), "ci")
    influence, bins = np.zeros((frame.height, 3)), steps(frame)[:, :3]
    for sign, own in ((1, frame["g"].to_numpy() == 1), (-1, frame["g"].to_numpy() == 0)):
        n, periods = own.sum(), frame.filter(own)["period"].n_unique()
        residual = sm.OLS(frame["y"].to_numpy()[own], bins[own]).fit().resid
        factor = np.sqrt(periods / (periods - 1) * (n - 1) / (n - 3))
        influence[own] = sign * factor * bins[own] * residual[:, None] / bins[own].sum(axis=0)
    lags = int(1.3 * np.sqrt(frame["period"].n_unique()))
    np.testing.assert_allclose(
        rows["std_error"], np.sqrt(np.diag(influence.T @ kernel(frame["period"], lags) @ influence))
    )


@pytest.mark.parametrize("lags", [0, 4, 11])
def test_limits_have_the_kernels_degrees_of_freedom(lags):
    frame = series(150, 3)
    rows = layer(frame.bins.reg("y", "x", vcov=NeweyWest("date", lags), poly=1, dots=False), "slope")
    k = kernel(frame["period"], lags)
    df, left = frame.height**2 / (k**2).sum() - 1, 1 - k.mean()
    assert (rows["conf_high"] - rows["estimate"]).item() == pytest.approx(
        stats.t.ppf(0.975, df) * rows["std_error"].item() / np.sqrt(left)
    )


@pytest.mark.parametrize(("periods", "lags"), [(2000, 333), (50_000, 333), (50_000, 70)])
def test_a_long_series_has_exact_errors_and_nearly_exact_degrees_of_freedom(periods, lags):
    frame, apart = series(periods).sort("date"), np.abs(np.arange(-lags, lags + 1))
    rows = layer(frame.bins.reg("y", "x", vcov=NeweyWest("date", lags), poly=1, dots=False), "slope")
    fit = sm.OLS(frame["y"].to_numpy(), sm.add_constant(frame["x"].to_numpy()))
    std_error = fit.fit(cov_type="HAC", cov_kwds={"maxlags": lags, "use_correction": True}).bse[1]
    assert rows["std_error"].item() == pytest.approx(std_error, rel=1e-9)
    k, shares = 1 - apart / (lags + 1), (periods - apart) / periods**2
    multiple = stats.t.ppf(0.975, 1 / (shares @ k**2) - 1) / np.sqrt(1 - shares @ k)
    assert (rows["conf_high"] - rows["estimate"]).item() == pytest.approx(multiple * std_error, rel=3e-4)


def test_groups_of_unlike_length_join_their_periods_as_they_would_alone():
    frame = series(60_000).with_columns(g=pl.col("period") % 100 // 33)
    options = {"vcov": NeweyWest("date"), "ci": True}
    for (group,), rows in frame.bins.reg("y", "x", by="g", **options).partition_by("g", as_dict=True).items():
        assert_same(rows, frame.filter(g=group).bins.reg("y", "x", **options), ignore=["g", "series"])


def test_kernel_sums_of_uneven_sparse_weights():
    from scipy import sparse

    weights = np.random.default_rng(0).lognormal(size=(5, 90)) * (np.random.default_rng(1).random((5, 90)) < 0.4)
    found = serial._kernel_sums(sparse.csr_array(weights), np.arange(90), np.full(90, 8))
    for power, own in enumerate(found, start=1):
        np.testing.assert_allclose(own, np.diag(weights @ kernel(range(90), 7) ** power @ weights.T))


def test_the_lags_are_reported():
    fit = series(400).bins.fit("y", "x", vcov=NeweyWest("date"), poly=1)
    assert fit.glance()["vcov"].item() == "Newey–West, 26 lags"
    for text in (repr(fit), fit.table().as_raw_html(), fit.chart().to_json(ensure_ascii=False)):
        assert "26 lags" in text
    with quietly(InferenceWarning):
        assert series(20, 9).bins.fit("y", "x", vcov=NeweyWest("date")).glance()["vcov"].item() == "Newey–West, 4 lags"


def test_a_missing_time_drops_its_row():
    frame = series(400).with_columns(date=pl.when(pl.col("period") != 7).then("date"))
    with pytest.warns(DroppedRowsWarning, match="1 missing 'date'"):
        curve = frame.bins.reg("y", "x", vcov=NeweyWest("date"), **STEPS)
    assert_same(curve, frame.drop_nulls().bins.reg("y", "x", vcov=NeweyWest("date"), **STEPS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"vcov": NeweyWest("date", -1)}, "at least 0"),
        (lambda: {"vcov": NeweyWest("date", 2.5)}, "whole number"),
        (lambda: {"vcov": NeweyWest("date", 10**30)}, "fewer lags"),
        (lambda: {"vcov": NeweyWest("g")}, "has 2 period"),
        (lambda: {"vcov": NeweyWest("dates")}, "no column 'dates'"),
        (lambda: {"vcov": NeweyWest(pl.col("period").cast(str))}, "order is unknown"),
        (lambda: {"vcov": NeweyWest("period:unit")}, "must be one column"),
        (lambda: {"vcov": NeweyWest("date"), "cluster": "unit"}, "exclude each other"),
        (lambda: {"vcov": "HAC"}, r"NeweyWest\(time\)"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(BinsError, match=message):
        series(60, 2).bins.reg("y", "x", ci=True, **options())


def with_time(written):
    frame = series(200).drop("date").to_pandas()
    return frame.assign(time=written(pd.Series(pd.date_range("1947", periods=200, freq="MS")[frame["period"]])))


def in_given_order(labels, order):
    return pd.Categorical(labels, categories=labels[order.argsort()])


@pytest.mark.parametrize(
    "written",
    [
        lambda dates: dates.dt.strftime("%Y%m%d"),
        lambda dates: dates.dt.strftime("%Y-%m").astype("category"),
        lambda dates: dates.dt.to_period("M"),
        lambda dates: dates.astype("category"),
        lambda dates: (12 * (dates.dt.year - 1947) + dates.dt.month).astype("category"),
        lambda dates: in_given_order(dates.dt.strftime("%b %Y"), dates),
        lambda dates: in_given_order(dates.dt.strftime("%d %B %Y"), dates),
        lambda dates: in_given_order(
            dates.dt.strftime("%b FY") + (dates.dt.year + (dates.dt.month > 3)).astype(str), dates
        ),
    ],
)
def test_labels_that_are_in_the_order_of_time(written):
    frame = with_time(written)
    assert_same(*(frame.bins.reg("y", "x", vcov=NeweyWest(time), **STEPS) for time in ("time", "period")))


@pytest.mark.parametrize(
    "written",
    [
        lambda dates: dates.dt.strftime("%b %Y").astype("category"),
        lambda dates: dates.dt.strftime("%m/%d/%Y").astype("category"),
        lambda dates: dates.dt.strftime("15%m%Y"),
        lambda dates: dates.dt.strftime("%Y-%b"),
        lambda dates: dates.dt.strftime("%b %Y").str.encode("ascii"),
        lambda dates: dates.rank().astype(int).astype(str).astype("category"),
        lambda dates: in_given_order(dates.dt.strftime("%Y-%m"), dates.index),
        lambda dates: in_given_order(dates.dt.strftime("%b %Y"), dates.index),
        lambda dates: in_given_order(dates.dt.strftime("%B %Y"), 12 * dates.dt.year + 5 * dates.dt.month % 12),
        lambda dates: in_given_order("wave " + dates.rank().astype(int).astype(str), dates.index),
    ],
)
@pytest.mark.parametrize("by", [None, "g"])
def test_labels_that_sort_otherwise_are_refused(written, by):
    with pytest.raises(BinsError, match="order is unknown"):
        with_time(written).bins.reg("y", "x", by=by, vcov=NeweyWest("time"), **STEPS)


def test_fewer_lags_are_advised_only_if_there_are_any():
    for lags in (0, 1):
        with pytest.warns(InferenceWarning, match="effective periods") as caught:
            series(5, 60).bins.reg("y", "x", vcov=NeweyWest("date", lags), **STEPS)
        assert any("fewer lags" in str(own.message) for own in caught) == bool(lags)


@pytest.mark.parametrize("periods", [300, 60_000])
def test_serial_correlation_along_a_date_is_warned_of(periods):
    frame = series(periods).with_columns(pl.col("date").cast(pl.Datetime), y=pl.col("y") - pl.col("x") - pl.col("w"))
    with pytest.warns(InferenceWarning, match=r"correlated over 'date'.*NeweyWest\('date'\)"):
        frame.bins.reg("y", "date", poly=1)
    for chosen in ("robust", NeweyWest("date")):
        assert frame.bins.reg("y", "date", poly=1, vcov=chosen).height


def test_independent_noise_about_a_missed_curve_is_not():
    rng, days = np.random.default_rng(0), np.tile(np.arange(150), 400)
    y = 5 * np.sin(days / 20) + rng.standard_t(3, len(days))
    frame = pl.DataFrame({"sample": np.arange(len(days)) // 150, "y": y, "date": dt.date(2020, 1, 1)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame.with_columns(pl.col("date") + pl.duration(days=pl.Series(days))).bins.reg(
            "y", "date", by="sample", poly=1
        )
    assert sum(str(own.message).count("[sample") + 9 * ("more" in str(own.message)) for own in caught) <= 3
