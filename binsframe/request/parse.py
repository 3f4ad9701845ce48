"""From a verb's keywords to a `Request`."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

from binsframe import limits
from binsframe.core.estimand import is_identity
from binsframe.core.splines.basis import Degree
from binsframe.core.stopping import Stopping
from binsframe.errors import BinsError, UnknownOptionError
from binsframe.request import options, values
from binsframe.request.conflicts import refuse_conflicts
from binsframe.request.formulas import is_formula, parse_formula
from binsframe.request.losses import Family, parse_losses
from binsframe.request.records import Binning, GivenColumns, Inference, Inherited, LayerChoice, Layers, Request, Testing
from binsframe.request.spellings import refuse_level_as_degree, verb_hint
from binsframe.request.variances import NeweyWest

Arguments = Mapping[str, Any]
_DURATION = re.compile(r"[1-9]\d{0,8}(ms|s|m|h|d|w|mo|q|y)")


def parse_request(verb_name: str, y: Any, axes: Arguments, given: Arguments) -> Request:
    verb = options.VERBS[verb_name]
    _refuse_unknown(verb, given)
    arguments = {**options.ALL_DEFAULTS, **verb.keywords, **given, **verb.fixed}
    at, progress, name = (arguments[key] for key in ("at", "progress", "name"))
    if not isinstance(name, str):
        raise BinsError(f"name must be text, not {values.shown(name)}.")
    if not isinstance(at, Mapping):
        at = values.choice("at", at, get_args(options.At), "a mapping from control to value")
    request = Request(
        verb=verb,
        columns=parse_columns(y, axes, arguments),
        binnings=tuple(map(_binning, _for_each_axis(arguments) if len(axes) > 1 else [arguments])),
        inference=_inference(arguments, is_default="vcov" not in given),
        layers=_layers(arguments),
        testing=_testing(verb, arguments, is_default="norm" not in given),
        losses=parse_losses(arguments["family"], arguments["quantile"]),
        at=at,
        deriv=(None if verb.parse_null else 0) if given.get("deriv") is None else _order("deriv", given["deriv"]),
        scale=values.choice("scale", arguments["scale"], get_args(options.Scale)),
        reference=arguments["reference"],
        name=name,
        stopping=Stopping(
            values.proportion("tol", arguments["tol"]),
            values.optional_integer("max_iter", arguments["max_iter"], 1),
        ),
        finite_sample=values.flag("finite_sample", arguments["finite_sample"]),
        residualize=values.flag("residualize", arguments["residualize"]),
        baseline=arguments["baseline"],
        trim=_trim(arguments["trim"]),
        progress=None if progress is None else values.flag("progress", progress),
    )
    request = request if request.columns.effect_of is None else _of_an_effect(request, given)
    refuse_conflicts(request)
    return request


def _of_an_effect(request: Request, given: Arguments) -> Request:
    """It is on the index, where the controls' values have no part in it."""
    if request.at not in ("mean", "group_mean"):
        raise BinsError("at sets the controls, and an effect is the same at all of their values. Remove at.")
    if request.baseline is not None and 0 in request.layers.polys:
        raise BinsError(
            "poly=0 is a constant, and so is 0 from any baseline. For one effect after an event, "
            "take a dummy for 'after' as x, with baseline=0."
        )
    choice = request.losses[0]
    has_link = isinstance(choice, Family) and not is_identity(choice.family.link)
    if has_link and given.get("scale") == "response":
        raise BinsError(
            "effect_of gives a GLM's effect on its index, and not on scale='response'. "
            "For a difference of means, use least squares."
        )
    return replace(request, at="group_mean", scale="link" if has_link else request.scale)


def _refuse_unknown(verb: options.Verb, given: Arguments) -> None:
    known = verb.keywords
    for name in given:
        if name in known:
            refuse_level_as_degree(name, given[name])
            continue
        takers = [other for other, keywords in options.KEYWORDS.items() if name in keywords]
        if takers:
            raise UnknownOptionError(f"{name} does not apply to {verb.name}; it is for {', '.join(takers)}. Remove it.")
        raise UnknownOptionError(f"{verb.name} has no option {name!r}.{verb_hint(name, known)}")


def parse_columns(y: Any, axes: Arguments, given_options: Arguments) -> GivenColumns:
    arguments = {**options.ALL_DEFAULTS, **given_options}
    roles = ("controls", "categorical", "absorb", "by", "weights", "freq_weights", "cluster", "offset", "exposure")
    columns = {role: arguments[role] for role in (*roles, "effect_of", "at")}
    columns["time"] = vcov.time if isinstance(vcov := arguments["vcov"], NeweyWest) else None
    given = GivenColumns(
        y, axes, **columns, drop_singletons=values.flag("drop_singletons", arguments["drop_singletons"])
    )
    # With x given, y is a column, whose name may hold a ~.
    return _from_formula(given) if is_formula(y) and all(axis is None for axis in axes.values()) else given


def _from_formula(given: GivenColumns) -> GivenColumns:
    formula, count = parse_formula(given.y), len(given.axes)
    if len(formula.regressors) < count:
        raise BinsError(f"The formula needs a term for {' and '.join(given.axes)} on the right of its ~.")
    if formula.effects and isinstance(given.absorb, tuple):
        raise BinsError(f"absorb={values.shown(given.absorb)} is ambiguous. Pass a list, or add to the formula.")
    if formula.offset is not None and given.offset is not None:
        raise BinsError("The formula has an offset(...), and offset= gives another. Give their sum in one place.")

    def joined(terms: list[str], keyword: Any) -> Any:
        if not terms or keyword is None:
            return terms or keyword
        return [*terms, *(keyword if isinstance(keyword, list) else [[keyword]])]

    return replace(
        given,
        y=formula.outcomes,
        axes=dict(zip(given.axes, formula.regressors, strict=False)),
        controls=joined(formula.regressors[count:], given.controls),
        absorb=joined(formula.effects, given.absorb),
        offset=formula.offset or given.offset,
    )


def _trim(value: Any) -> tuple[float, float]:
    shares = [values.number("trim", share) for share in values.several(value)]
    if value is not None and (len(shares) not in (1, 2) or min(shares) < 0 or shares[0] + shares[-1] >= 1):
        raise BinsError(
            f"trim must be the share of rows to drop at each end, as in 0.01 or (0, 0.05), not {values.shown(value)}."
        )
    return (shares[0], shares[-1]) if shares else (0.0, 0.0)


def _order(name: str, value: object) -> int:
    return values.integer(name, value, 0, limits.MAX_DEGREE, "Use a lower one.")


def _not_empty(name: str, value: Any) -> tuple[Any, ...]:
    items = values.several(value)
    if not items and value is not None:
        raise BinsError(f"{name} is an empty list. Give at least one value, or leave it out.")
    return items


def _nbins(value: Any) -> Any:
    def count(item: object) -> int:
        return values.integer("nbins", item, 1, limits.MAX_BINS, "Ask for fewer bins, or leave nbins out.")

    if value is None:
        return None
    if isinstance(value, str):
        return values.choice("nbins", value, ("distinct",), "None, a number, a list or a mapping")
    if isinstance(value, Mapping):
        return {group: count(item) for group, item in value.items()}
    return tuple(map(count, _not_empty("nbins", value))) if values.is_several(value) else count(value)


def _positions(name: str, value: Any, limit: int) -> tuple[Any, ...]:
    if values.is_several(value) and hasattr(value, "__len__"):
        limits.check_limit(len(value), limit, f"The number of points in {name}", "Give fewer.")
    return values.several(value)


def _binning(arguments: Arguments) -> Binning:
    spacing = arguments["spacing"]
    mass_points = arguments["mass_points"]
    subsample = arguments["subsample"]
    knots = _positions("spacing", spacing, limits.MAX_BINS - 1) if values.is_several(spacing) else None
    calendar = spacing if isinstance(spacing, str) and _DURATION.fullmatch(spacing) else None
    closed = None if arguments["closed"] is None else values.choice("closed", arguments["closed"], ("left", "right"))
    if knots is None and calendar is None:
        values.choice(
            "spacing",
            spacing,
            get_args(options.Spacing),
            "inner knots or, but in surface, a result or a duration such as '1mo'",
        )
    if calendar and closed == "right":
        raise BinsError("Calendar bins are closed on the left. Remove closed='right', or give knots as spacing.")
    if closed == "left" and knots is None and not calendar:
        raise BinsError("closed='left' is for knots that you give as spacing. Give some, or remove it.")
    knots = () if calendar else knots
    if values.is_flag(mass_points):
        mass_points = "on" if mass_points else "off"
    else:
        values.choice("mass_points", mass_points, get_args(options.MassPoints), "True or False")
    min_df = [values.integer("min_df", size, 0) for size in values.several(arguments["min_df"])]
    if len(min_df) != 2:
        raise BinsError(f"min_df must be two numbers, such as (20, 30), not {values.shown(arguments['min_df'])}.")
    if subsample is not None and not (values.is_number(subsample) and subsample == 1):
        subsample = values.proportion("subsample", subsample)
    effective_n = arguments["effective_n"]
    return Binning(
        nbins=_nbins(arguments["nbins"]),
        spacing="quantile" if knots is not None else spacing,
        knots=knots,
        closes_left=closed == "left" or calendar is not None,
        calendar=calendar,
        cutoffs=_positions("cutoffs", arguments["cutoffs"], limits.MAX_BINS - 1),
        levels=spacing.levels if isinstance(spacing, Inherited) else (),
        inherited_from=spacing.term if isinstance(spacing, Inherited) else None,
        same_bins=values.flag("same_bins", arguments["same_bins"]),
        min_bin_size=values.optional_integer("min_bin_size", arguments["min_bin_size"], 1),
        degrees=tuple(_order("degree", p) for p in _not_empty("degree", arguments["degree"])),
        smoothnesses=tuple(_order("smoothness", s) for s in _not_empty("smoothness", arguments["smoothness"])),
        selector=values.choice("selector", arguments["selector"], get_args(options.Selector)),
        pilot_nbins=values.optional_integer("pilot_nbins", arguments["pilot_nbins"], 1, limits.MAX_BINS),
        subsample=subsample,
        effective_n=None if effective_n is None else values.positive("effective_n", effective_n),
        count_distinct=mass_points in ("on", "nolocalcheck"),
        check_bins=mass_points in ("on", "noadjust"),
        min_df=(min_df[0], min_df[1]),
        lags=getattr(arguments["vcov"], "lags", None),
        seed=values.integer("seed", arguments["seed"], 0),
    )


def _for_each_axis(arguments: Arguments) -> list[Arguments]:
    """A surface's nbins and spacing are each one value or a pair."""
    for name in ("ci", "band"):
        values.flag(name, arguments[name])
    nbins, spacing = arguments["nbins"], arguments["spacing"]
    spacings = values.several(spacing)
    # Text that begins with a digit is a date, and so a knot.
    is_pair = any((isinstance(own, str) and not own[:1].isdigit()) or values.is_several(own) for own in spacings)
    if not (values.is_several(spacing) and is_pair):
        spacings = (spacings if values.is_several(spacing) else spacing,) * 2
    counts = values.several(nbins) if values.is_several(nbins) else (nbins, nbins)
    for name, pair in (("nbins", counts), ("spacing", spacings)):
        if name == "spacing" and any(isinstance(own, str) and _DURATION.fullmatch(own) for own in pair):
            raise BinsError("surface has no calendar bins. Give the periods' first days as knots.")
        if len(pair) != 2 or (name == "nbins" and any(map(values.is_several, pair))):
            raise BinsError(f"{name} must be one value, or a pair for x1 and x2, not {values.shown(arguments[name])}.")
    if not values.is_several(nbins) and sum(map(values.is_several, spacings)) == 1:
        counts = tuple(None if values.is_several(own) else nbins for own in spacings)  # knots fix the other axis
    return [{**arguments, "nbins": count, "spacing": own} for count, own in zip(counts, spacings, strict=True)]


def _inference(arguments: Arguments, is_default: bool) -> Inference:
    grid = arguments["sim_grid"]
    if values.is_several(grid):
        grid = _not_empty("sim_grid", _positions("sim_grid", grid, limits.MAX_GRID))
    else:
        grid = values.integer("sim_grid", grid, 1, limits.MAX_GRID)
    if not isinstance(vcov := arguments["vcov"], NeweyWest):
        values.choice("vcov", vcov, get_args(options.Vcov), "NeweyWest(time)")
    return Inference(
        vcov="robust" if vcov == "HC1" else vcov,
        is_default=is_default,
        nboot=values.integer("nboot", arguments["nboot"], 2, limits.MAX_BOOTSTRAP),
        control_variance=values.flag("control_variance", arguments["control_variance"]),
        conf_level=values.proportion("conf_level", arguments["conf_level"]),
        nsims=values.integer("nsims", arguments["nsims"], 1, limits.MAX_DRAWS),
        sim_grid=grid,
        seed=values.integer("seed", arguments["seed"], 0),
    )


def _layer(name: str, value: Any) -> LayerChoice | None:
    if value is None or values.is_flag(value):
        return LayerChoice(name, None, name not in ("dots", "line")) if value else None
    pair = values.several(value) if values.is_several(value) else (value, value)
    if len(pair) != 2 or not all(map(values.is_number, pair)):
        raise BinsError(f"{name} must be True, False, a degree or a pair (p, s), not {values.shown(value)}.")
    degree = Degree(_order(f"The degree of {name}", pair[0]), _order(f"The smoothness of {name}", pair[1]))
    if degree.s > degree.p:
        raise BinsError(f"{name}={degree}: the smoothness is above the degree. Use s at most {degree.p}.")
    return LayerChoice(name, degree, False)


def _layers(arguments: Arguments) -> Layers:
    if not values.is_flag(arguments["dots"]):
        raise BinsError("dots must be True or False. Set their (p, s) with degree and smoothness.")
    places = values.several(arguments["dots_at"])
    at_mean = bool(places) and isinstance(places[0], str) and places[0] == "mean"
    counts = places[at_mean:]
    if not places or len(counts) > 1 or not all(map(values.is_number, counts)):
        found = values.shown(arguments["dots_at"])
        raise BinsError(f"dots_at must be 'mean', a number of points a bin, or ('mean', m); got {found}.")
    splines = (_layer(name, arguments[name]) for name in ("dots", "line", "ci", "band"))
    polys = {values.integer("poly", p, 0, limits.MAX_POLY_DEGREE) for p in _not_empty("poly", arguments["poly"])}
    return Layers(
        splines=tuple(layer for layer in splines if layer is not None),
        polys=tuple(sorted(polys)),
        dots_at_mean=at_mean,
        dots_grid=values.integer("dots_at", counts[0], 1 - at_mean, limits.MAX_GRID) if counts else 0,
        curve_grid=values.integer("curve_grid", arguments["curve_grid"], 0, limits.MAX_GRID),
    )


def _testing(verb: options.Verb, arguments: Arguments, is_default: bool) -> Testing:
    nulls, norm, x_range = arguments["null"], arguments["norm"], arguments["x_range"]
    nulls = _not_empty("null", nulls) if isinstance(nulls, list | tuple) else (nulls,)
    parse = verb.parse_null
    degree = _layer("test_degree", arguments["test_degree"])
    if degree is None:
        raise BinsError("test_degree must be True, a degree or a pair (p, s): a test needs a fit.")
    is_multiscale = isinstance(norm, str) and norm == "multiscale"
    if not is_multiscale and not (values.is_number(norm) and 1 <= norm <= math.inf):
        raise BinsError(f"norm must be a number of at least 1, math.inf or 'multiscale', not {values.shown(norm)}.")
    if x_range is not None and len(x_range := values.several(x_range)) != 2:
        raise BinsError("x_range must be a pair (low, high). Use None for an open end.")
    hypotheses = tuple(map(parse, nulls)) if parse else ()
    if is_multiscale:
        return Testing(hypotheses, degree, math.inf, "all", x_range)
    return Testing(hypotheses, degree, float(norm), "points, and a warning" if is_default else "points", x_range)
