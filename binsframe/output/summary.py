"""The facts about a fit that `glance` lists, and its summary in a terminal or a notebook."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import Any

from binsframe.errors import listing
from binsframe.request.records import Request
from binsframe.sample.sample import Sample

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


def heading(sample: Sample, request: Request, layers: Sequence[str]) -> list[str]:
    def names(*roles: str) -> str:
        return listing((variable.name for variable in sample.roles.variables if variable.role in roles), 10)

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
