"""Bins that stay put: a result's knots, left-closed knots, calendars, and bins that outcomes share."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from samples import as_polars, assert_same, layer, make_frame, quietly

from binsframe import BinningWarning, BinsError, DroppedRowsWarning, LimitError


@pytest.mark.parametrize("cutoffs", [None, 0.4])
@pytest.mark.parametrize(
    "keep", [lambda fit: fit, lambda fit: fit.tidy(), lambda fit: pd.read_csv(io.StringIO(fit.tidy().write_csv()))]
)
def test_new_rows_go_into_a_results_bins(df, cutoffs, keep):
    fit = df.bins.fit("y", "x", nbins=8, cutoffs=cutoffs, band=True)
    assert_same(df.bins.reg("y", "x", spacing=keep(fit), band=True), fit.tidy())
    knots = layer(fit.tidy(), "dots")["bin_right"].to_numpy()[:-1]
    later = (
        make_frame(seed=1)
        .with_columns(pl.col("x") * 1.5)
        .filter(pl.col("x") > 0.45, ~pl.col("x").is_between(*knots[5:7]))
    )
    with quietly(BinningWarning):
        dots, assigned = later.bins.reg("y", "x", spacing=keep(fit)), later.bins.assign("x", spacing=keep(fit))
    assert assigned["bin"].to_list() == list(knots.searchsorted(later["x"]) + 1)
    assert_same(dots["bin", "estimate"], assigned.group_by("bin").agg(estimate=pl.col("y").mean()).sort("bin"))


@pytest.mark.parametrize("keep", [lambda fit: fit, lambda fit: fit.tidy()])
@pytest.mark.parametrize(("fitted", "given"), [("log(wage)", "wage"), ("wage", "log(wage)")])
@pytest.mark.parametrize("by", [None, "g"])
def test_knots_from_another_scale_are_warned_of(df, keep, fitted, given, by):
    rows = df.with_columns(wage=5 + 20 * pl.col("x"), renamed=5 + 20 * pl.col("x"))
    result = keep(rows.bins.fit("y", fitted, nbins=8))
    for verb, columns in ((rows.bins.reg, ("y", given)), (rows.bins.assign, (given,))):
        with pytest.warns(BinningWarning, match="put both on one scale"):
            verb(*columns, by=by, spacing=result)
    assert rows.bins.reg("y", fitted.replace("wage", "renamed"), spacing=result).height == 8
    assert rows.with_columns(pl.col("wage") * 10).bins.reg("y", fitted, spacing=result)["bin"].to_list() == [8]


def test_a_fit_passes_on_knots_that_its_own_rows_left_empty(df):
    first = df.filter(pl.col("x") < 0.5).bins.fit("y", "x", spacing=[0.2, 0.6, 0.7], closed="left")
    assert_same(df.bins.reg("y", "x", spacing=first), df.bins.reg("y", "x", spacing=[0.2, 0.6, 0.7]))


def test_each_x_takes_the_bins_of_its_term(df):
    curve = df.bins.reg("y", ["x", "v"], nbins=4)
    assert_same(df.bins.reg("y", ["x", "v"], spacing=curve), curve)


@pytest.mark.parametrize("options", [{}, {"by": "g", "same_bins": True}])
def test_left_closed_bands_are_pandas_cut(df, options):
    knots = [0, 6, 18, 24]
    curve = df.bins.reg("y", "firm", spacing=knots, closed="left", **options)
    data = df.to_pandas().assign(
        bin=lambda own: pd.cut(own.firm, [-np.inf, *knots, np.inf], right=False, labels=False) + 1
    )
    means = data.groupby(["g", "bin"] if options else "bin").y.mean()
    assert curve["bin"].to_list() == list(means.index.get_level_values("bin"))
    np.testing.assert_allclose(curve["estimate"], means)
    assert df.bins.assign("firm", spacing=knots, closed="left")["bin"].to_list() == list(data.bin)
    fit = df.bins.fit("y", "firm", spacing=knots, closed="left")
    assert fit.predict([6, 17, 18])["bin"].to_list() == [3, 3, 4]
    difference = df.bins.diff("y", "firm", by="g", spacing=knots, closed="left", band=False)
    np.testing.assert_allclose(difference["estimate"], data.groupby(["bin", "g"]).y.mean().unstack().eval("b - a"))


@pytest.mark.parametrize("every", ["1mo", "1w", "1q", "10d"])
@pytest.mark.parametrize("zone", [None, "America/New_York", "date", dt.timezone(dt.timedelta(hours=5, minutes=7))])
def test_calendar_bins_are_each_periods_mean(every, zone):
    moments = pd.date_range("2023-01-15", "2023-12-01", freq="6h", tz=None if zone == "date" else zone)
    data = pd.DataFrame(
        {"t": moments.date if zone == "date" else moments, "y": np.random.default_rng(0).normal(size=len(moments))}
    )
    clock = pl.DataFrame({"t": moments.tz_localize(None).to_numpy(), "y": data.y})
    means = clock.group_by(pl.col("t").dt.truncate(every)).mean().sort("t")
    curve = data.bins.reg("y", "t", spacing=every)
    np.testing.assert_allclose(curve.estimate, means["y"])
    assert list(curve.bin_left.dt.tz_localize(None)) == means["t"].to_list()
    assert list(curve.bin) == list(range(1, means.height + 1))


def test_outcomes_can_share_their_bins(df):
    curve = df.bins.reg(["y", "v"], "x", same_bins=True)
    most = df.bins.select(["y", "v"], "x")["nbins"].max()
    assert_same(curve, df.bins.reg(["y", "v"], "x", nbins=most))
    assert set(df.bins.select(["y", "v"], "x", same_bins=True)["nbins"]) == {most}
    assert (
        as_polars(df.bins.surface(["y", "v"], "x", "w", same_bins=True))["outcome"].value_counts()["count"].n_unique()
        == 1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda df: {"spacing": df.bins.reg("y", "x", by="g")}, "several sets of bins"),
        (
            lambda df: {"spacing": df.bins.reg("y", "x", nbins=8).filter(pl.col("bin") > 3)},
            "does not hold all its knots",
        ),
        (lambda df: {"spacing": df}, "takes a curve frame"),
        (lambda df: {"spacing": df.bins.fit("y", "x"), "cutoffs": 0.5}, "its own cutoffs"),
        (lambda df: {"spacing": "1mo"}, "holds no dates"),
        (lambda df: {"spacing": "monthly"}, "such as '1mo'"),
        (lambda df: {"closed": "left"}, "for knots that you give"),
    ],
)
def test_refusals(df, options, message):
    with pytest.raises(BinsError, match=message):
        df.bins.reg("y", "x", **options(df))


def test_too_many_periods(df):
    with pytest.raises(LimitError, match="periods of 1s"):
        df.bins.reg("y", pl.col("school").cast(pl.Date), spacing="1s")


@pytest.mark.parametrize(
    ("zone", "start", "every"),
    [
        ("America/Sao_Paulo", dt.datetime(2018, 10, 28), "1d"),  # a day without a midnight
        ("America/Sao_Paulo", dt.datetime(2018, 10, 28), "6h"),
        ("Europe/Berlin", dt.datetime(2021, 10, 24), "12h"),
        ("Europe/Berlin", dt.datetime(2021, 10, 24), "1h"),
    ],
)
def test_calendar_bins_follow_the_clock_across_its_changes(zone, start, every):
    time = pl.datetime_range(start, start + dt.timedelta(14), "10m", time_zone=zone, closed="left", eager=True)
    frame = pl.DataFrame({"time": time, "y": np.random.default_rng(0).normal(size=len(time))})
    clock = pl.col("time") if every == "1h" else pl.col("time").dt.replace_time_zone(None)
    expected = frame.group_by(clock.dt.truncate(every), maintain_order=True).agg(pl.mean("y"))["y"]
    assert frame.bins.reg("y", "time", spacing=every)["estimate"].to_list() == pytest.approx(expected.to_list())


@pytest.mark.parametrize(("last", "every"), [(dt.date.max, "100y"), (dt.date(2021, 1, 1), "999999999y")])
def test_a_calendar_beyond_the_year_9999_is_refused(last, every):
    with pytest.raises(BinsError, match="years 1 to 9999"):
        pl.DataFrame({"day": [dt.date(2020, 1, 1), last], "y": [1, 2]}).bins.reg("y", "day", spacing=every)


def test_one_new_row_gets_its_bin(df):
    fit = df.bins.fit("y", "x", nbins=8)
    every = df.bins.assign("x", spacing=fit)["bin"]
    assert [df[row].bins.assign("x", spacing=fit)["bin"].item() for row in range(5)] == every[:5].to_list()


@pytest.mark.parametrize("x", ["region", ["x", "region"]])
def test_levels_keep_their_numbers_and_new_ones_come_last(df, x):
    before = df.bins.reg("y", x)
    later = df.filter(pl.col("region") != "east").with_columns(pl.col("region").replace("west", "abroad"))
    for result in (before, pd.read_csv(io.StringIO(before.write_csv())), df.bins.fit("y", "region"))[
        : 2 + (x == "region")
    ]:
        dots = later.bins.reg("y", x, spacing=result).filter(term="region")
        assert dots["bin", "level"].rows() == [(2, "north"), (3, "south"), (5, "abroad")]


def test_groups_take_calendar_bins_and_an_earlier_fits():
    rng, rows = np.random.default_rng(0), 3000
    days = np.datetime64("2020-01-01") + rng.integers(300, size=rows)
    frame = pl.DataFrame(
        {"day": days, "x": rng.gamma(2, size=rows), "y": rng.normal(size=rows), "g": rng.integers(2, size=rows)}
    )
    months = frame.group_by("g", pl.col("day").dt.truncate("1mo")).agg(pl.col("y").mean()).sort("g", "day")
    np.testing.assert_allclose(frame.bins.reg("y", "day", by="g", spacing="1mo")["estimate"], months["y"])

    fit = frame.bins.fit("y", "x", by="g", nbins=5, same_bins=True)
    knots = np.quantile(frame["x"].to_numpy(), [0.2, 0.4, 0.6, 0.8])
    later = frame.with_columns(bin=1 + knots.searchsorted(frame["x"].to_numpy())).filter(pl.col("bin") != 2)
    means = later.group_by("g", "bin").agg(pl.col("y").mean()).sort("g", "bin")
    with quietly():
        found = later.drop("bin").bins.reg("y", "x", by="g", spacing=fit).drop_nulls("estimate")
    assert found["bin"].to_list() == means["bin"].to_list()
    np.testing.assert_allclose(found["estimate"], means["y"])


@pytest.mark.parametrize("options", [{"spacing": "1d"}, {"spacing": ["2023-01-02"], "cutoffs": "2023-01-03"}])
def test_a_fit_keeps_its_instants_in_another_zone(options):
    times = pl.Series(pd.date_range("2023-01-01", periods=72, freq="h", tz="America/New_York"))
    frame = pl.DataFrame({"t": times, "y": np.sin(np.arange(72))})
    fit, later = frame.bins.fit("y", "t", **options), frame.with_columns(pl.col("t").dt.convert_time_zone("UTC"))
    columns = "bin", "segment", "n", "estimate"
    assert_same(later.bins.reg("y", "t", spacing=fit)[columns], fit.tidy()[columns])


def test_specifications_with_other_periods_are_several_sets_of_bins():
    days = pl.date_range(dt.date(2023, 1, 1), dt.date(2023, 6, 30), eager=True)
    frame = pl.DataFrame({"t": days, "y": np.sin(np.arange(181)), "w": [None] * 60 + list(np.cos(np.arange(121) ** 2))})
    with quietly(DroppedRowsWarning):
        fits = frame.bins.fit({"adjusted": "y ~ t + w", "raw": "y ~ t"}, spacing="1mo")
    with pytest.raises(BinsError, match="several sets of bins"):
        frame.bins.reg("y", "t", spacing=fits)


def test_levels_are_found_before_a_column_that_the_user_added(df):
    before = df.bins.reg("y", "region")
    assert_same(df.bins.reg("y", "region", spacing=before.with_columns(period=pl.lit("old"))), before)
    numeric = df.bins.reg("y", "x", nbins=3)
    assert_same(df.bins.reg("y", "x", spacing=numeric.with_columns(level=pl.lit("state"))), numeric)
