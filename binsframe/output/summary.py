"""The facts about a fit that `glance` lists, and its summary in a terminal or a notebook."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import listing
from binsframe.inference.layers import Series
from binsframe.request.records import Request
from binsframe.sample.factors import look_up
from binsframe.sample.sample import Sample
from binsframe.sources.source import Table
from binsframe.verbs.reg import Details

_MOST_ROWS = 20
_HEADINGS = {
    "series": "group",
    "outcome": "outcome",
    "model": "model",
    "nobs": "rows",
    "n_dropped": "dropped",
    "n_distinct": "distinct x",
    "n_clusters": "clusters",
    "nbins": "bins",
    "method": "chosen by",
    "degree": "p",
    "smoothness": "s",
    "critical_value": "band critical value",
}


def _by_group(sample: Sample, counts: Table | None) -> Array:
    if counts is None:
        return np.zeros(sample.n_groups)
    found = look_up(sample.groups, counts.frame) if sample.by else counts.frame.to_series()
    return found.cast(pl.Float64).fill_null(0).to_numpy()


def glance_rows(
    sample: Sample, request: Request, series: Sequence[Series], details: Sequence[Details]
) -> list[dict[str, Any]]:
    dropped = _by_group(sample, sample.dataset.dropped)
    singletons = _by_group(sample, sample.singletons)
    distinct, clusters, rows = sample.order.distinct, sample.n_clusters, []
    for each, detail in zip(series, details, strict=True):
        group, geometry = each.unit, each.layers[0].geometry
        assert geometry is not None
        rows.append(
            {
                "nobs": int(sample.count[group]),
                "n_dropped": int(dropped[group]),
                "n_singletons": int(singletons[group]),
                "n_distinct": int(distinct[group]),
                "n_distinct_estimated": bool(sample.order.estimated[group]),
                "n_clusters": None if clusters is None else int(clusters[group]),
                "nbins": len(geometry.partition),
                "method": detail.method,
                "ties_skipped": detail.ties_skipped,
                "degree": detail.degree.p,
                "smoothness": detail.degree.s,
                "deriv": request.deriv,
                "vcov": request.inference.vcov,
                "conf_level": request.inference.conf_level,
                "critical_value": next((layer.critical_value for layer in each.layers if layer.name == "band"), None),
                "converged": detail.converged,
                "iterations": detail.iterations,
                "model": each.model,
                "outcome": each.outcome,
            }
        )
    return rows


def heading(sample: Sample, request: Request, layers: Sequence[str]) -> list[str]:
    dataset = sample.dataset

    def names(*roles: str) -> str:
        return listing((variable.name for role in roles for variable in dataset.of(role)), 10)

    facts = {
        "Derivative": str(request.deriv or ""),
        "Controls": names("controls"),
        "Absorbed": listing((factor.name for factor in sample.absorbed), 10),
        "Weights": names("weights", "freq_weights"),
        "Variance": request.inference.vcov + (f", clustered by {names('cluster')}" if sample.clusterings else ""),
        "Layers": ", ".join(layers),
    }
    return [
        f"Binscatter of {names('y')} on {names('x')}",
        *(f"{name}: {text}" for name, text in facts.items() if text),
    ]


def _table(rows: Sequence[dict[str, Any]]) -> list[list[str]]:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.3f}"
        return f"{value:,}" if isinstance(value, int) else ("" if value is None else str(value))

    shown = [name for name in _HEADINGS if any(row[name] is not None for row in rows)]
    table = [
        [_HEADINGS[name] for name in shown],
        *([cell(row[name]) for name in shown] for row in rows[:_MOST_ROWS]),
    ]
    if len(rows) > _MOST_ROWS:
        table.append([f"{len(rows) - _MOST_ROWS:,} more", *[""] * (len(shown) - 1)])
    return table


def as_text(lines: Sequence[str], rows: Sequence[dict[str, Any]]) -> str:
    table = _table(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join([*lines, "", *("  ".join(map(str.rjust, row, widths)) for row in table)])


def as_html(lines: Sequence[str], rows: Sequence[dict[str, Any]]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    title, *facts = map(html.escape, lines)
    header, *body = _table(rows)
    table = row(header, "th") + "".join(row(cells, "td") for cells in body)
    return f"<div><strong>{title}</strong><p>{'<br>'.join(facts)}</p><table>{table}</table></div>"
