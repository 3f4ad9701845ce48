"""reg(residualize=True): the binscatter of Stata's binscatter, which takes the controls out of x and y first."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from binsframe.bins.choice import Needs
from binsframe.bins.knots import Spacing
from binsframe.core.arrays import Array
from binsframe.core.equations.sums import RawVector
from binsframe.errors import BinningWarning, warn
from binsframe.fitting import remarks
from binsframe.fitting.bases import global_bases
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design
from binsframe.fitting.losses.base import coefficients_of
from binsframe.fitting.losses.least_squares import least_squares_fits
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.slips.variation import require_variation
from binsframe.groups import Failure, report
from binsframe.request.records import Request
from binsframe.sample.encoder import Encoder
from binsframe.sample.factors import GROUP, spread
from binsframe.sample.sample import Sample, describe_rows
from binsframe.verbs.method import Method
from binsframe.verbs.model import Rows, models
from binsframe.verbs.reg import Binscatter, fit_layers, layer_makers, make_series

MODEL = "mean, residualised"


@dataclass(frozen=True)
class _Residualiser:
    """Takes from each column the part of its projection that varies: the residual is left, plus the mean."""

    encoder: Encoder
    design: Design
    projections: dict[str, tuple[RawVector, Array]]  # by alias: the coefficients, and the fit's mean

    def __call__(self, batch: pl.DataFrame) -> pl.DataFrame:
        rows = self.encoder.in_place(batch)
        rows = rows.with_columns(bin=pl.col(GROUP) if GROUP in rows.columns else 0)
        return batch.with_columns(
            pl.col(alias) - pl.Series(self.design.index(rows, coefficients) - spread(rows, mean))
            for alias, (coefficients, mean) in self.projections.items()
        )


def _residualiser(sample: Sample, request: Request) -> _Residualiser:
    whole = Spacing.of(sample, replace(request.binning, cutoffs=(), knots=None, min_bin_size=None))
    partitions, controls = whole.partitions([1] * sample.n_groups), EvaluationPoint(sample, "group_mean").controls
    projections = {}
    for variable in (*sample.roles.outcomes, sample.roles.x):
        binned = Binned.of(sample, variable, partitions, controls, request.stopping, order=1)
        fits = least_squares_fits(binned, global_bases(binned.partitions_of(sample.groups), 0))
        fits.map(lambda fit: remarks.dropped_controls(fit.system))
        means = np.array([fit.regressors.curve(fit.theta)[0] for fit in fits.results.values()])
        projections[variable.alias] = coefficients_of(binned.layout, fits), means

    squares = binned.sums_of_squares().result()

    def check(group: int) -> None:
        require_variation(binned, group)
        fit, total = fits[group], squares[group]
        if total - fit.theta @ fit.regressors.gradient(binned.totals(group)) <= 1e-10 * total:
            raise Failure(f"{sample.roles.x.what} has no variation left once the controls are taken out. Use fewer.")

    # Rounding is all that would be left to bin, so no group is spared.
    report("", sample.groups.map(check).failed())
    return _Residualiser(sample.encoder, binned.design(0), projections)


def residualised(sample: Sample, request: Request) -> tuple[Sample, Sample | None]:
    """The residualised rows without their controls and, if each group's line is a full regression's, with them.

    Under same_bins the projection is that of all groups together, as in Stata.
    """
    if request.binning.cutoffs:
        text = (
            "residualize=True moves each row's x, so rows cross the cutoffs, which then divide the residualised x. "
            "A jump there is blurred. Remove residualize, to fit the controls together with the bins."
        )
        warn(BinningWarning, "residualised cutoffs", text)
    is_pooled = request.binning.same_bins
    rows = sample.rows.map(_residualiser(sample.pooled if is_pooled else sample, request))
    plain = describe_rows(replace(sample.roles, controls=(), absorb=()), rows)
    plain = replace(plain, dropped=sample.dropped, singletons=sample.singletons)
    has_full_line = 1 in request.layers.polys and not is_pooled and not request.binning.cutoffs
    return plain, describe_rows(sample.roles, rows) if has_full_line else None


def residualised_reg(
    plain: Sample, full: Sample | None, request: Request, method: Method, needs: Needs
) -> Iterator[Binscatter]:
    for model in models(plain, request, method, EvaluationPoint(plain, "mean"), needs):
        fitted = fit_layers(model, request.layers, request.scale)
        if full is not None:
            # With the controls back in, the line is the same (Frisch and Waugh), and its variance is the full one.
            point = EvaluationPoint(full, "group_mean")
            rows = Rows(full, model.outcome, model.bins.partitions, point, request, method, order=1, has_errors=True)
            adjusted = replace(model, plain=partial(rows.fitter, model.loss, request.binning))
            line = replace(request.layers, splines=(), polys=(1,))
            exact = {each.name: each for each in fit_layers(adjusted, line, request.scale)}
            fitted = [exact[each.name] if each.name in exact and each.degrees[0].p == 1 else each for each in fitted]
        makers = layer_makers(request, model)
        yield Binscatter(make_series(makers, fitted, model, MODEL), model, makers, fitted)
