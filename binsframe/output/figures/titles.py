"""Axis titles, from the names of the columns and of the estimand."""

from __future__ import annotations

import polars as pl

from binsframe.errors import listing
from binsframe.output.figures.table import Table

_RESPONSES = {"logit": "probability of {}", "probit": "probability of {}", "q0.5": "median of {}"}
_INDICES = {"logit": "log odds of {}", "probit": "probit index of {}", "poisson": "log mean of {}"}
_ORDINALS = ("", "", "second ", "third ", "fourth ", "fifth ", "sixth ")


def _is_quantile(model: str) -> bool:
    return model.startswith("q") and model[1:2].isdigit()


def _level(model: str, scale: str) -> str:
    if _is_quantile(model):
        return _RESPONSES.get(model, model[1:] + " quantile of {}")
    if model in ("mean", "huber"):
        return "{}"
    if scale == "link":
        return _INDICES.get(model, "log mean of {}" if model.endswith("-log") else "linear index of {}")
    return _RESPONSES.get(model, "{}")


def x_title(table: Table) -> str:
    return listing(table.distinct("term"), 3) or "x"


def y_title(table: Table) -> str:
    rows = table.rows.filter(pl.col("layer") != "slope")
    kinds = rows.select(pl.col("model").fill_null("mean"), pl.col("scale").fill_null("response")).unique().rows()
    levels = {_level(model, scale) for model, scale in kinds}
    level = "quantiles of {}" if all(_is_quantile(model) for model, _ in kinds) else "{}"
    level = levels.pop() if len(levels) == 1 else level
    title = level.format(listing(table.distinct("outcome"), 3) or "estimate")
    is_bare = level == "{}"
    derivs = rows["deriv"].drop_nulls().unique()
    if len(derivs) == 1 and (deriv := int(derivs[0])):
        term = x_title(table) + (" (per day)" if table.axis.is_date else "")
        if deriv == 1 and level.startswith("probability"):
            title = f"marginal effect of {term} on the {title}"
        else:
            title = f"{_ORDINALS[min(deriv, 6)]}derivative of {'' if is_bare else 'the '}{title} with respect to {term}"
        is_bare = False
    if table.is_difference:
        series = table.distinct("series")
        title = f"difference in {title}" + (f" ({series[0]})" if len(series) == 1 else "")
        is_bare = False
    # A column's name keeps its own case.
    return title if is_bare else title[0].upper() + title[1:]
