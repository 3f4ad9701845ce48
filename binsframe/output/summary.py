"""A fit in words: its answer, what was fitted and how, for a terminal or a notebook."""

from __future__ import annotations

import datetime as dt
import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from binsframe.errors import listing
from binsframe.output import wording
from binsframe.output.figures.ruler import Ruler
from binsframe.output.formulas import formula
from binsframe.output.schemas import LEVEL
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Roles, Term, Variable
from binsframe.sources.projection import Column
from binsframe.sources.zones import on_own_clock
from binsframe.verbs.fit import FitResult
from binsframe.verbs.model import EFFECT_OF
from binsframe.verbs.reg import RELATIVE_TO

_MOST_ANSWERS = 8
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


@dataclass(frozen=True)
class Fact:
    topic: str
    text: str
    formulas: dict[str, str] = field(default_factory=dict)  # of its columns, by their names in frames
    items: tuple[str, ...] = ()  # each term, of which the text may list only some


def _of_terms(topic: str, terms: Sequence[Term]) -> Fact:
    texts = (term[0].column.interaction or " × ".join(formula(own.column) for own in term) for term in terms)
    items = tuple(dict.fromkeys(texts))
    return Fact(
        topic, listing(items, 10), {own[0].name: formula(own[0].column) for own in terms if len(own) == 1}, items
    )


def _of_variables(topic: str, variables: Sequence[Variable]) -> Fact:
    return _of_terms(topic, [(variable,) for variable in variables])


def _clustering(terms: Sequence[Term]) -> str:
    names = [_of_terms("", [term]).text for term in terms]
    if len(names) <= 1:
        return f", clustered by {names[0]}" if names else ""
    ways = {2: "two-way", 3: "three-way"}.get(len(names), f"{len(names)}-way")
    return f", clustered {ways} by {' and by '.join(names)}"


def _variance(roles: Roles, fitted: FitResult) -> str:
    names = list(dict.fromkeys(details.glance["vcov"] for details in fitted.details))
    if not roles.has_periods:
        return f"{names[0]}{_clustering(roles.clusters)}"
    lags = " or ".join(name.partition(", ")[2] for name in names[:3]) + (" and others" if len(names) > 3 else "")
    return f"Newey–West, {lags} of {_of_terms('', roles.clusters).text}"


def _given_text(column: Any) -> str:
    if isinstance(column, pl.Expr):
        return formula(Column(column.meta.output_name(raise_if_undetermined=False) or "an expression", (), column))
    return "" if column is None else str(column)


def _level_note(fitted: FitResult) -> str:
    for series, details in zip(fitted.series, fitted.details, strict=True):
        if details.level is not None:
            curve, data = (wording.rounded(own, min(map(abs, details.level)) / 10) for own in details.level)
            where = f" for {series.label}" if series.label else ""
            return (
                f"at the controls' means the curve averages {curve}{where}, and the data {data}. "
                'Pass at="average" for the mean prediction over the rows.'
            )
    return ""


def heading(sample: Sample, request: Request, fitted: FitResult) -> list[Fact]:
    """The outcomes, x, and then the other facts that apply."""
    roles = sample.roles
    facts = [
        _of_variables("y", roles.outcomes),
        _of_variables("x", roles.axes),
        Fact("Effect of", listing(dose.name if len(roles.doses) > 1 else formula(dose.column) for dose in roles.doses)),
        Fact("Compared with", roles.reference_arm),
        Fact("Derivative", str(request.deriv or "")),
        _of_terms("Controls", roles.controls),
        _of_terms("Absorbed", roles.absorb),
        _of_variables("Weights", roles.weights),
        *(Fact(role.title(), _given_text(getattr(request.columns, role))) for role in ("offset", "exposure")),
        Fact(
            "Trimmed",
            " and ".join(
                f"the {end} {wording.percent(share)} of x"
                for end, share in zip(("lowest", "highest"), request.trim, strict=True)
                if share
            ),
        ),
        Fact("Predictions", "averaged over the rows" if request.at == "average" else ""),
        Fact("Variance", _variance(roles, fitted)),
        Fact("Layers", ", ".join(dict.fromkeys(layer.name for layer in fitted.series[0].layers))),
        Fact("Note", _level_note(fitted)),
    ]
    return facts[:2] + [fact for fact in facts[2:] if fact.text]


@dataclass(frozen=True)
class Summary:
    facts: Sequence[Fact]
    curve: pl.DataFrame
    glance: list[dict[str, Any]]  # a row for each series, with its group's label as `series`
    jumps: Sequence[wording.Row]  # of the polynomials, each with its `name`
    offset: dt.timedelta | None = None  # of x from UTC, if polars has no zone for it

    @property
    def title(self) -> str:
        return f"Binscatter of {self.facts[0].text} on {self.facts[1].text}"

    @property
    def has_levels(self) -> bool:
        return self.curve.columns[-1] == LEVEL

    @property
    def units(self) -> str:
        """What `n_clusters` counts."""
        return "periods" if any(row["vcov"].startswith("Newey") for row in self.glance) else "clusters"

    def formulas(self, topic: str) -> dict[str, str]:
        return next((fact.formulas for fact in self.facts if fact.topic == topic), {})

    def label(self, row: wording.Row) -> str:
        """What tells this row's series from the others."""
        names = [name for name in ("outcome", "model") if self.curve[name].n_unique() > 1]
        parts = {"outcome": self.formulas("y")[row["outcome"]], "model": row["model"]}
        return wording.joined(row["series"], *(parts[name] for name in names))

    def slopes(self) -> list[tuple[str, wording.Row]]:
        segments = max(self.curve["segment"].drop_nulls().unique(), default=1)
        per_day = self.curve["x"].dtype == pl.Datetime
        rows = self.curve.filter(layer="slope").drop_nulls("estimate").to_dicts()
        return self._overall_effects() + [(wording.slope_name(row, segments, per_day=per_day), row) for row in rows]

    def _overall_effects(self) -> list[tuple[str, wording.Row]]:
        """From the polynomials of degree 0, where no cutoff parts them."""
        is_overall = pl.col("model").str.contains(EFFECT_OF) & ~pl.col("model").str.contains(RELATIVE_TO)
        rows = self.curve.filter(is_overall, pl.col("segment").max() == 1, layer="poly", degree=0)
        rows = rows.drop_nulls("estimate").unique(["series", "outcome", "model"], keep="first", maintain_order=True)
        return [("Overall effect", row | {"n": None}) for row in rows.to_dicts()]

    def _extremes(self) -> list[tuple[str, wording.Row, str]]:
        """Of each series' first layer."""
        x = on_own_clock(self.curve["x"], self.offset)
        ruler, series = Ruler.of(x), ["series", "outcome", "model"]
        rows = self.curve.with_columns(x=ruler.column(x, "x")).drop_nulls(["x", "estimate"])
        rows, estimate = rows.filter(pl.col("layer") == pl.col("layer").first().over(series)), pl.col("estimate")
        extremes = rows.group_by(series, maintain_order=True).agg(
            low=estimate.min(),
            high=estimate.max(),
            x_low=pl.col("x").get(estimate.arg_min()),
            x_high=pl.col("x").get(estimate.arg_max()),
            span=pl.col("x").max() - pl.col("x").min(),
            **(
                {"levels": pl.col(LEVEL).gather(estimate.arg_min().append(estimate.arg_max()))}
                if self.has_levels
                else {}
            ),
        )
        return [("Estimates", row, self._range(row, ruler)) for row in extremes.to_dicts()]

    def _range(self, row: wording.Row, ruler: Ruler) -> str:
        def at(end: str) -> str:
            estimate = wording.rounded(row[end], (row["high"] - row["low"]) / 10)
            x = row["levels"][end == "high"] if self.has_levels else ruler.in_words(row[f"x_{end}"], row["span"])
            return f"{estimate} at {self.facts[1].text} = {x}"

        low, high = at("low"), at("high")
        return low if low == high else f"lowest {low}, highest {high}"

    def answers(self) -> list[str]:
        """The jumps and slopes, or without them each series' lowest and highest estimate."""
        found = [(row["name"], row, wording.jump_value(row)) for row in self.jumps]
        found += [(name, row, wording.slope_value(row, full=True)) for name, row in self.slopes()]
        found = found or self._extremes()
        lines = [f"{wording.joined(name, self.label(row))}: {text}" for name, row, text in found[:_MOST_ANSWERS]]
        return [*lines, f"and {len(found) - len(lines):,} more"] if len(found) > len(lines) else lines

    def _lines(self) -> list[str]:
        return [*self.answers(), *(f"{fact.topic}: {fact.text}" for fact in self.facts[2:])]

    def _cells(self) -> list[list[str]]:
        rows = [row | {"outcome": self.formulas("y")[row["outcome"]]} for row in self.glance]
        return _table(rows, _HEADINGS | {"n_clusters": self.units})

    def as_text(self) -> str:
        table = self._cells()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join([self.title, *self._lines(), "", *("  ".join(map(str.rjust, row, widths)) for row in table)])

    def as_html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        header, *body = self._cells()
        table = row(header, "th") + "".join(row(cells, "td") for cells in body)
        lines = "<br>".join(map(html.escape, self._lines()))
        return f"<div><strong>{html.escape(self.title)}</strong><p>{lines}</p><table>{table}</table></div>"


def _table(rows: Sequence[dict[str, Any]], headings: dict[str, str]) -> list[list[str]]:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.3f}"
        return f"{value:,}" if isinstance(value, int) else ("" if value is None else str(value))

    shown = [name for name in headings if any(row[name] is not None for row in rows)]
    table = [
        [headings[name] for name in shown],
        *([cell(row[name]) for name in shown] for row in rows[:_MOST_ROWS]),
    ]
    if len(rows) > _MOST_ROWS:
        table.append([f"{len(rows) - _MOST_ROWS:,} more", *[""] * (len(shown) - 1)])
    return table
