"""Every number that the correction chooses, with its reason. Each has a test that fails when it is changed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    # The limits

    # Bins on each side over which a variance or a density is pooled: enough to steady it, and still local.
    window_reach: int = 2
    # Rows, or degrees of freedom, that a variance or a band's end should rest on. Under it t grows very fast.
    fewest_effective: float = 5
    # A standard error may be too small by this share of itself over its degrees of freedom: about two of its own
    # standard errors at 50 of them, and less beyond, so that the correction vanishes as the bins fill.
    doubt: float = 10.0
    # Of the skew, on a GLM's index. To first order it turns Wald's statistic into the likelihood ratio's.
    drift: float = -1 / 3
    # With more of the weight, a cluster's residuals cancel against the fit, and its variance is unseen.
    most_of_one_cluster: float = 0.8
    # Residuals between the two quantiles that give a density, whose standard error is then 8%.
    rows_a_density: float = 150
    # Of the greatest noise, so that no bin takes all of the weight in the fit of a null's polynomial.
    least_noise: float = 1e-4
    # A statistic that a reader would take for significant on any grid, and so is explained if it is not.
    striking: float = 4.5

    # The ends of x

    # A spline's end leans next to nothing on the bins further in.
    bins_of_an_end: int = 3
    # For where a band stops. Its own critical value depends on that, and is seldom far from this.
    typical_critical_value: float = 3.0
    # An end bin's width over the bins' mean, where the allowance for the level's bias begins and is complete.
    # The end bins of a normal x begin to need it; between the two it is blended in, so that limits do not jump.
    wide: float = 2.0
    very_wide: float = 4.0
    # An end bin's width over its neighbour's, where splitting for a derivative starts and stops. It costs precision,
    # and so waits for a tail much thinner than a normal one.
    too_wide: float = 8
    wide_enough: float = 3
    # Rows of an end bin that can still be split: each half must bear a slope.
    fewest_split: float = 20
    # The row, counted from a split end, at which bands and tests stop: beyond it the slope is a few rows' own.
    last_trusted: int = 5

    # Few values of x

    # Rows, or clusters, of any bin that is selected for limits. They give it five degrees of freedom.
    fewest_rows: int = 6
    # Rows at which a bin of pooled values is full, since a variance is then steady.
    enough_rows: int = 20
    # A small sample needs fewer, so that it keeps room for this many bins by its rows, and this many by its clusters.
    bins_by_rows: int = 10
    bins_by_clusters: int = 3
    # Rows that a pooled bin's slope must rest on: in all; at each end, for a loss that resists outliers; and with and
    # without the event, for a probability. With fewer, one row sets it. With clusters, each coefficient needs as
    # many links between a factor's levels and the bins.
    rows_of_a_slope: float = 3
    # With fewer rows or clusters for each value, x is not heaped: pooling would make bins that nothing has selected.
    rows_a_value: float = 2
    # With more values, x is no grid of periods or doses: neither a baseline nor a slope's test gives each its own bin.
    most_few_values: int = 200


THRESHOLDS = Thresholds()
