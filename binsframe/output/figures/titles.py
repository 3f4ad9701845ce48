"""Axis titles, from the names of the columns and of the estimand."""

from __future__ import annotations

import polars as pl

from binsframe.errors import listing
from binsframe.output.figures.reading import Curves
from binsframe.output.wording import is_index, is_quantile, loss_of, treatment_of
from binsframe.verbs.reg import RELATIVE_TO

_RESPONSES = {"logit": "probability of {}", "probit": "probability of {}", "q0.5": "median of {}"}
_INDICES = {"logit": "log odds of {}", "probit": "probit index of {}", "poisson": "log mean of {}"}
_ORDINALS = ("", "", "second ", "third ", "fourth ", "fifth ", "sixth ")


def is_residualised() -> pl.Expr:
    return pl.col("model").str.ends_with("residualised").fill_null(False)


def _level(model: str, scale: str) -> str:
    if is_quantile(model):
        return _RESPONSES.get(model, model[1:] + " quantile of {}")
    if is_index(model, scale):
        return _INDICES.get(model, "log mean of {}" if model.endswith("-log") else "linear index of {}")
    return _RESPONSES.get(model, "{}")


def _names(curves: Curves, column: str, default: str) -> str:
    names = listing(curves.distinct(column), 3) or default
    return f"{names}, residualised" if curves.rows.select(is_residualised().all()).item() else names


def x_title(curves: Curves) -> str:
    title, clock = _names(curves, "term", "x"), curves.ruler.clock_name
    return f"{title} ({clock})" if clock else title


def _treatments(models: list[str]) -> str:
    """Empty unless every curve is an effect. Several arms go by the name of their factor."""
    treatments = dict.fromkeys(map(treatment_of, models))
    if "" in treatments or len(treatments) == 1:
        return min(treatments)
    return listing(dict.fromkeys(treatment.partition(" = ")[0] for treatment in treatments), 3)


def y_title(curves: Curves) -> str:
    rows = curves.rows.filter(pl.col("layer") != "slope")
    described = rows.select(pl.col("model").fill_null("mean"), pl.col("scale").fill_null("response"))
    kinds = described.unique(maintain_order=True).rows()
    levels = {_level(loss_of(model), scale) for model, scale in kinds}
    level = "quantiles of {}" if all(is_quantile(model) for model, _ in kinds) else "{}"
    level = levels.pop() if len(levels) == 1 else level
    outcomes, exposure = _names(curves, "outcome", "estimate"), curves.background.exposure
    if curves.background.offset and not any(is_index(model, "link") for model, _ in kinds):
        outcomes += f" less {curves.background.offset}"
    title, is_bare = level.format(f"{outcomes} per unit of {exposure}" if exposure else outcomes), level == "{}"
    if treatments := _treatments([model for model, _ in kinds]):
        title, is_bare = f"effect of {treatments} on {'' if is_bare else 'the '}{title}", False
    derivs = rows["deriv"].drop_nulls().unique()
    if len(derivs) == 1 and (deriv := int(derivs[0])):
        term = _names(curves, "term", "x") + (" (per day)" if curves.ruler.is_date else "")
        if deriv == 1 and level.startswith("probability") and not treatments:
            title = f"marginal effect of {term} on the {title}"
        else:
            title = f"{_ORDINALS[min(deriv, 6)]}derivative of {'' if is_bare else 'the '}{title} with respect to {term}"
        is_bare = False
    if curves.is_difference:
        series = curves.distinct("series")
        title = f"difference in {title}" + (f" ({curves.names.shown(series[0])})" if len(series) == 1 else "")
        is_bare = False
    if curves.baseline is not None:
        title += RELATIVE_TO + curves.baseline
    # A column's name keeps its own case.
    return title if is_bare else title[0].upper() + title[1:]
