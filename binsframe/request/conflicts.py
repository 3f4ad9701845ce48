"""Options that are each valid, but exclude each other or would have no effect."""

from __future__ import annotations

import math
from collections.abc import Mapping

from binsframe import limits
from binsframe.core.estimand import is_identity, is_log
from binsframe.core.simulate import critical_rank
from binsframe.errors import BinsError
from binsframe.request import values
from binsframe.request.hypotheses import Fitted, Hypothesis
from binsframe.request.losses import Family, Mean
from binsframe.request.options import ALL_DEFAULTS
from binsframe.request.records import Binning, Request
from binsframe.request.values import several


def _refuse(wrong: object, message: str) -> None:
    if wrong:
        raise BinsError(message)


def refuse_conflicts(request: Request) -> None:
    for binning in request.binnings:
        _check_groups(request, binning)
        _check_bins(request, binning)
    _check_variance(request)
    if request.verb.has_layers:
        _check_layers(request)
    _check_link(request)
    if request.residualize:
        _check_residualize(request)
    if request.verb.parse_null is not None:
        _check_tests(request)
    derivs = {tested_derivative(request, null) for null in request.testing.hypotheses} or {request.deriv or 0}
    for deriv in derivs:
        _check_derivative(request, deriv)


def tested_derivative(request: Request, null: Hypothesis) -> int:
    if null.deriv is not None:
        return null.deriv
    if request.deriv is not None:
        return request.deriv
    # With controls the level depends on where they are held, and the slope does not.
    columns = request.columns
    adjusted = several(columns.controls) + several(columns.categorical) + several(columns.absorb)
    return int(null.is_a_form and len(adjusted) > 0 and columns.effect_of is None and not request.verb.compares)


def _check_groups(request: Request, binning: Binning) -> None:
    grouped = len(several(request.columns.by)) > 0
    _refuse(
        request.verb.compares and not grouped,
        f"{request.verb.name} compares groups: name the grouping column with by=.",
    )
    if isinstance(binning.nbins, Mapping):
        _refuse(not grouped, "nbins maps groups to numbers, but there is no by=. Add it, or pass one number.")
        _refuse(binning.same_bins, "same_bins=True needs one nbins for all groups, not a mapping.")


def _check_bins(request: Request, binning: Binning) -> None:
    verb = request.verb
    knots, distinct = binning.knots is not None, binning.nbins == "distinct"
    several_degrees = len(binning.degrees) > 1 or len(binning.smoothnesses) > 1
    _refuse(knots and binning.nbins is not None, "nbins and knots in spacing exclude each other: pass one.")
    _refuse(
        distinct and binning.spacing != "quantile",
        f"nbins='distinct' and spacing={binning.spacing!r} exclude each other: pass one.",
    )
    _refuse(
        binning.spacing == "weighted" and request.columns.weights is None and request.columns.freq_weights is None,
        "spacing='weighted' needs weights=. Add them, or use spacing='quantile'.",
    )
    if isinstance(binning.nbins, int):
        _refuse(
            binning.nbins <= len(set(map(repr, binning.cutoffs))),
            f"nbins={binning.nbins} leaves a side of the cutoffs without a bin. Ask for more bins.",
        )
    if not verb.has_outcome:
        _refuse(
            isinstance(binning.nbins, tuple) or (binning.nbins is None and not knots),
            "assign has no outcome to choose bins for: pass one number as nbins, or knots as spacing.",
        )
    _refuse(
        verb.only_selects and (knots or distinct),
        "select chooses the number of bins, which knots in spacing or nbins='distinct' fix. Remove them.",
    )
    fixed = knots or (binning.nbins is not None and not isinstance(binning.nbins, tuple))
    _refuse(
        several_degrees and (distinct or isinstance(binning.nbins, tuple) or not (fixed or verb.only_selects)),
        "Several values of degree or smoothness are candidates for a given number of bins: "
        "pass one number as nbins, or one degree.",
    )
    if fixed and not several_degrees and not verb.only_selects:
        for name in ("selector", "pilot_nbins", "subsample"):
            _refuse(
                getattr(binning, name) != ALL_DEFAULTS[name],
                f"{name} steers the choice of bins, which nbins or the knots already fix. Remove one of them.",
            )


def _check_variance(request: Request) -> None:
    inference, columns = request.inference, request.columns
    vcov = inference.vcov
    _refuse(
        several(columns.cluster) and columns.time is not None,
        "NeweyWest and cluster exclude each other. It already clusters on the period, so remove cluster.",
    )
    _refuse(
        several(columns.cluster) and vcov in ("HC2", "HC3", "iid"),
        f"vcov={vcov!r} and cluster exclude each other. Use vcov='robust' or 'bootstrap', or remove cluster.",
    )
    _refuse(
        vcov != "bootstrap" and inference.nboot != ALL_DEFAULTS["nboot"],
        "nboot counts bootstrap draws: add vcov='bootstrap', or remove it.",
    )
    _refuse(
        vcov == "bootstrap" and not inference.control_variance,
        "control_variance=False is a form of the analytic variance, and excludes vcov='bootstrap'. Pass one.",
    )


def _check_link(request: Request) -> None:
    choice, columns = request.losses[0], request.columns
    link = choice.family.link if isinstance(choice, Family) else None
    _refuse(
        columns.exposure is not None and not is_log(link) and "family" in request.verb.keywords,
        "exposure adds its logarithm to the index, which gives a rate only under the log link. "
        "Pass family='poisson', or divide y by the exposure and weigh by it.",
    )
    _refuse(
        request.averages and several(columns.absorb) and not (is_identity(link) or is_log(link)),
        "at='average' with absorbed effects needs the identity or the log link. "
        "Pass the effects as categorical=, or use another evaluation point.",
    )
    _refuse(
        values.is_several(request.baseline), f"baseline must be one value of x, not {values.shown(request.baseline)}."
    )


def _check_residualize(request: Request) -> None:
    columns, splines = request.columns, request.layers.splines
    _refuse(
        not (several(columns.controls) or several(columns.categorical) or several(columns.absorb)),
        "residualize=True takes the controls and effects out of x and y, and there are none. Add some, or remove it.",
    )
    unsupported = {
        "family or quantile": not isinstance(request.losses[0], Mean),
        "line, ci or band": any(layer.name != "dots" for layer in splines),
        "effect_of": columns.effect_of is not None,
        "deriv": request.deriv,
        "at": request.at != "mean",
        "baseline": request.baseline is not None,
        "control_variance=False": not request.inference.control_variance,
    }
    for names, given in unsupported.items():
        _refuse(
            given,
            f"residualize=True draws least-squares dots and poly, as Stata's binscatter does, and excludes {names}. "
            "Remove one of them.",
        )


def check_simulation(nsims: int, points: int) -> None:
    what = f"nsims × grid points ({nsims:,} × {points:,})"
    limits.check_limit(nsims * points, limits.MAX_DRAWS_BY_GRID, what, "Lower nsims, sim_grid or nbins.")


def _check_asked_simulation(request: Request) -> None:
    grid, nbins = request.inference.sim_grid, request.binning.nbins
    points = grid * (nbins if isinstance(nbins, int) else 1) if isinstance(grid, int) else len(grid)
    check_simulation(request.inference.nsims, points)


def _check_layers(request: Request) -> None:
    layers, inference, deriv = request.layers, request.inference, request.deriv or 0
    _refuse(
        not layers.splines and not layers.polys,
        "dots=False leaves nothing to compute. Ask for line, ci, band or poly.",
    )
    for degree in layers.polys:
        _refuse(degree < deriv, f"poly={degree} has no derivative of order {deriv}. Use poly={deriv} or more.")
    if any(layer.name == "band" for layer in layers.splines):
        _check_asked_simulation(request)
        _refuse(
            critical_rank(inference.conf_level, inference.nsims) > inference.nsims,
            f"nsims={inference.nsims} is too few for a band at conf_level={inference.conf_level}. "
            f"Use at least {math.ceil(1 / (1 - inference.conf_level)):,}.",
        )


def _check_tests(request: Request) -> None:
    testing = request.testing
    _check_asked_simulation(request)
    _refuse(
        testing.norm < math.inf and all(null.side != "equal" for null in testing.hypotheses),
        f"norm={testing.norm:g} applies to tests of equality; one-sided tests use the supremum. Remove norm.",
    )
    _refuse(
        request.deriv is not None and all(null.deriv not in (None, request.deriv) for null in testing.hypotheses),
        f"null={testing.hypotheses[0].shape!r} fixes its own derivative, which deriv={request.deriv} "
        "contradicts. Remove deriv, or state the null with AtMost or AtLeast.",
    )
    _refuse(
        not isinstance(request.inference.sim_grid, int)
        and all(isinstance(null.bound, Fitted) for null in testing.hypotheses),
        "A Fitted is tested at its own x, so points in sim_grid would have no effect. Remove sim_grid.",
    )


def _check_derivative(request: Request, deriv: int) -> None:
    _refuse(
        deriv > 1 and request.scale == "response" and isinstance(request.losses[0], Family),
        f"A GLM's response is estimated to the first derivative, and this needs deriv={deriv}. "
        "Use scale='link' for the index.",
    )
    layers = (request.testing.degree,) if request.testing.hypotheses else request.layers.splines
    for dots in request.binning.candidates(deriv):
        for layer in layers:
            degree = layer.degree(dots)
            _refuse(
                degree.p < deriv,
                f"{layer.name}={degree} has no derivative of order {deriv}. Use degree {deriv} or more.",
            )
