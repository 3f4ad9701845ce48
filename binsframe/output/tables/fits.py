"""A fit as a regression table: a column for each series."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import polars as pl

from binsframe.output import wording
from binsframe.output.summary import Summary
from binsframe.output.tables.sheet import Column, Sheet

Line = tuple[str, str, str]  # a section, a term and which of its numbers, which together name a row

_SECTIONS = ("jump", "slope", "control", "fact", "count")
_DIFFERING = {"y": "Outcome", "x": "Against", "Offset": "Offset", "Variance": "Variance"}


class Part(NamedTuple):
    """One specification."""

    summary: Summary
    coefficients: Sequence[wording.Row]


def _estimate(section: str, term: str, row: wording.Row, p_value: float | None = None) -> dict[Line, str]:
    if not math.isfinite(row["estimate"]):
        return {(section, term, term): "omitted"}
    error = row["std_error"] if row["std_error"] is not None and math.isfinite(row["std_error"]) else None
    cells = {(section, term, term): wording.rounded(row["estimate"], error)}
    if error is not None:
        cells[section, term, ""] = f"({wording.rounded(error, error)})"
    if p_value is not None and math.isfinite(p_value):
        cells[section, term, "p-value"] = wording.p_value_text(p_value)
    return cells


def _cells(part: Part) -> dict[str, dict[Line, str]]:
    """For each series, the text in each of its rows."""
    summary = part.summary
    cells: dict[str, dict[Line, str]] = {summary.label(row): {} for row in summary.glance}
    for row in summary.jumps:
        cells[summary.label(row)] |= _estimate("jump", row["name"], row, row["p_value"])
    for name, row in summary.slopes():
        cells[summary.label(row)] |= _estimate("slope", name, row, wording.slope_p_value(row))
    formulas = summary.formulas("Controls")
    for row in part.coefficients:
        term: str = row["term"]
        cells[summary.label(row)] |= _estimate("control", formulas.get(term, term), row)
    labels = {"nobs": "Rows", "n_clusters": summary.units.title(), "nbins": "Bins"}
    for row in summary.glance:
        counts = {("count", name, label): f"{row[name]:,}" for name, label in labels.items() if row[name] is not None}
        cells[summary.label(row)] |= counts
    return cells


def _models(*summaries: Summary) -> set[str]:
    return {row["model"] for summary in summaries for row in summary.glance}


def _differences(summary: Summary, every: Sequence[Summary]) -> dict[Line, str]:
    """What sets one specification apart from the others, beyond its controls."""
    facts = [{fact.topic: fact for fact in own.facts} for own in (summary, *every)]
    effects = [own["Absorbed"].items if "Absorbed" in own else () for own in facts]
    cells = {
        ("fact", name, f"{name} effects"): "Yes" if name in effects[0] else "No" for own in effects[1:] for name in own
    }
    for topic, label in _DIFFERING.items():
        if len(set(texts := [own[topic].text if topic in own else "" for own in facts])) > 1:
            cells["fact", topic, label] = texts[0]
    if len(models := _models(summary)) == 1 and models != _models(*every):  # several would be in the headings
        cells["fact", "Model", "Model"] = models.pop()
    return cells


def _in_order(cells: dict[str, dict[Line, str]]) -> list[Line]:
    """Each term's rows stay together, even if the first series lacks some of them."""
    lines = list(dict.fromkeys(line for own in cells.values() for line in own))
    terms = list(dict.fromkeys(line[:2] for line in lines))
    return sorted(lines, key=lambda line: (_SECTIONS.index(line[0]), terms.index(line[:2])))


def _notes(parts: Mapping[str, Part], lines: list[Line]) -> list[str]:
    summary, has_coefficients = next(iter(parts.values())).summary, any(part.coefficients for part in parts.values())
    left_out = {"Layers", "Note", "Effect of", *["Controls"] * has_coefficients, *["Absorbed"] * ("" not in parts)}
    left_out |= {topic for section, topic, _ in lines if section == "fact"}
    notes = [f"{fact.topic}: {fact.text}." for fact in summary.facts[2:] if fact.topic not in left_out]
    if len(models := _models(*(part.summary for part in parts.values()))) == 1 and models != {"mean"}:
        notes.insert(0, f"Model: {models.pop()}.")
    if any(line[2] == "" for line in lines):
        notes.append("Standard errors are in parentheses.")
    if has_coefficients and summary.slopes():
        has_slope = any(row["layer"] == "slope" for _, row in summary.slopes())
        first, fit = ("slope", "linear fit") if has_slope else ("effect", "regression with one effect")
        notes.append(f"The {first} and the controls' coefficients are from the {fit}.")
    elif has_coefficients and any(part.summary.jumps for part in parts.values()):
        notes.append("The controls' coefficients are from the dots' fit.")
    return notes


def fit_sheet(parts: Mapping[str, Part]) -> Sheet:
    """A single formula has no name."""
    summaries = [part.summary for part in parts.values()]
    cells = {
        wording.joined(name, label): own | (_differences(part.summary, summaries) if name else {})
        for name, part in parts.items()
        for label, own in _cells(part).items()
    }
    lines = _in_order(cells)
    columns = [Column("", pl.Series("term", [line[2] for line in lines]))]
    for index, (label, own) in enumerate(cells.items(), start=1):
        values = pl.Series(f"series_{index}", [own.get(line) for line in lines], dtype=pl.String)
        columns.append(Column(label or summaries[0].facts[0].text, values, is_numeric=True))
    title = summaries[0].title if len({own.title for own in summaries}) == 1 else "Binscatters"
    return Sheet(title, columns, [" ".join(_notes(parts, lines))])
