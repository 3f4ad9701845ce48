"""The tables of the frames that the verbs and a `Fit` give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from binsframe.errors import BinsError, listing
from binsframe.output import schemas, wording
from binsframe.output.stored import clock_times, column_names, text_of
from binsframe.output.tables.digits import Format, height_formats, x_formats
from binsframe.output.tables.sheet import Column, Sheet
from binsframe.sample.numbers import to_float
from binsframe.sources.frame import Frame
from binsframe.sources.inputs import read_columns
from binsframe.sources.text import as_text

_WHAT_WAS_FITTED = {"outcome": "Outcome", "term": "Against", "model": "Model"}
_TERMS = ("term", "term1", "term2")
_OF_CONTROLS = (schemas.COEFFICIENTS, schemas.AT)
_METHODS = {"dpi": "plug-in", "rot": "rule of thumb"}


@dataclass(frozen=True)
class Result:
    """`rows` has every column of the schema, null if the frame lacks it, and the user's own under internal names."""

    rows: pl.DataFrame
    own: dict[str, str]  # the user's columns, such as those of `by`, with their labels
    has_levels: bool = False  # of a text x

    def distinct(self, name: str) -> list[Any]:
        return self.rows[name].drop_nulls().unique(maintain_order=True).to_list()

    def words(self, **labels: str) -> list[Column]:
        return [Column(label, self.rows[name]) for name, label in labels.items() if self.distinct(name)]

    def numbers(self, text: Format | list[Format], **labels: str) -> list[Column]:
        return [Column(label, self.rows[name], text, True) for name, label in labels.items() if self.distinct(name)]

    def counts(self, **labels: str) -> list[Column]:
        return self.numbers("{:,.0f}".format, **labels)

    def varying(self, **labels: str) -> list[Column]:
        names = [name for name in labels if name in self.rows.columns and self.rows[name].n_unique() > 1]
        return [Column(labels[name], self.rows[name], as_text) for name in names]

    def groups(self) -> list[Column]:
        return [Column(label, self.rows[name]) for name, label in self.own.items()]

    def identity(self) -> list[Column]:
        """The columns that tell the rows' groups, outcomes and models apart."""
        return self.groups() + self.varying(**_WHAT_WAS_FITTED)

    def series(self) -> list[str]:
        """The columns that tell one fit's rows from another's."""
        fitted = ("series", "outcome", "model", "scale", "deriv", "layer", *_TERMS)
        return [*self.own, *(name for name in fitted if name in self.rows.columns)]

    def title(self, what: str, *, against: bool = True) -> str:
        outcomes = listing(self.distinct("outcome"), 3)
        terms = " and ".join(listing(self.distinct(name), 3) for name in _TERMS if name in self.rows.columns)
        models = self.distinct("model") if "model" in self.rows.columns else []
        model = f" ({models[0]})" if len(models) == 1 and models != ["mean"] else ""
        fitted = f"{outcomes} on {terms}" if against else outcomes
        return f"{what}: {fitted}{model}" if outcomes and terms else what


def _typed(column: pl.Series, kind: schemas.Kind, name: str) -> pl.Series:
    if kind == "text":
        return text_of(column)
    if kind in ("x", "x2") and (clock := clock_times(column)).dtype.is_temporal():
        return clock
    return to_float(column, repr(name)).fill_nan(None)


def _read(frame: Frame, schema: schemas.Schema) -> Result:
    names = column_names(frame)
    stored = read_columns(frame, range(len(names)))
    nulls = pl.repeat(None, len(stored[0]), eager=True)
    columns = {
        name: _typed(stored[names.index(name)] if name in names else nulls, kind, name) for name, kind in schema.items()
    }
    own = {}
    for index, name in enumerate(names):
        # pandas writes its index to CSV without a name.
        if name not in schema and name and not name.startswith("Unnamed: "):
            alias = name if name.isidentifier() and name not in columns else f"column {index}"
            own[alias], columns[alias] = name, text_of(stored[index])
    return Result(pl.DataFrame(columns), own, "layer" in names and schemas.LEVEL in names[names.index("layer") :])


def _statistic_note(result: Result) -> list[str]:
    names = {"sup": "supremum", "multiscale": "the most telling, at a point or over a run of bins,"}
    metrics = [names.get(name, f"{name} norm") for name in result.distinct("metric")]
    if not metrics:
        return []
    return [
        f"Statistic: {' or '.join(metrics)} of the t-statistics along the curve. By default the p-value is corrected "
        "for the finite sample, and the statistic is not."
    ]


def _verdicts(result: Result) -> list[Column]:
    return [
        *result.words(null="Null hypothesis"),
        *result.varying(metric="Metric"),
        *result.numbers(lambda value: wording.signed(f"{value:z,.2f}"), statistic="Statistic"),
        *result.numbers(wording.p_value_text, p_value="p-value"),
    ]


def _test(result: Result) -> Sheet:
    columns = result.identity() + _verdicts(result) + result.counts(nobs="Rows", nbins="Bins")
    return Sheet(result.title("Tests"), columns, _statistic_note(result))


def _of_both(result: Result, name: str, label: str) -> list[Column]:
    pairs = result.rows.select(f"{name}_group", f"{name}_reference").rows()
    texts = [None if None in pair else "{:,.0f} / {:,.0f}".format(*pair) for pair in pairs]
    return [Column(label, pl.Series(name, texts), is_numeric=True)] if any(texts) else []


def _pwc(result: Result) -> Sheet:
    columns = result.identity() + result.words(group="Group", reference="Reference") + _verdicts(result)
    if not result.rows["p_holm"].equals(result.rows["p_value"]):
        columns += result.numbers(wording.p_value_text, p_holm="Holm p-value")
    notes = _statistic_note(result)
    if sizes := _of_both(result, "nobs", "Rows") + _of_both(result, "nbins", "Bins"):
        notes.append("Rows and bins are the group's, then the reference's.")
    return Sheet(result.title("Comparisons"), columns + sizes, notes)


def _method(result: Result) -> Column:
    return Column("Method", result.rows["method"], lambda name: _METHODS.get(name) or str(name))


def _select(result: Result) -> Sheet:
    columns = result.identity() + result.counts(degree="Degree", smoothness="Smoothness", nbins="Bins")
    columns.append(_method(result))
    if not result.rows["chosen"].cast(pl.Boolean).all():
        columns.append(Column("Chosen", result.rows["chosen"], lambda is_chosen: "yes" if is_chosen else ""))
    columns += result.counts(nbins_rot="Rule of thumb", nbins_dpi="Plug-in")
    columns += result.counts(nobs="Rows", n_distinct="Distinct x", n_clusters="Clusters")
    return Sheet(result.title("Number of bins"), columns, [])


def _glance(result: Result) -> Sheet:
    columns = result.identity() + result.counts(nobs="Rows", n_dropped="Dropped", n_distinct="Distinct x")
    if any(result.distinct("n_singletons")):
        columns += result.counts(n_singletons="Singletons")
    columns += [*result.counts(n_clusters="Clusters", nbins="Bins"), _method(result)]
    columns += result.counts(degree="Degree", smoothness="Smoothness") + result.varying(deriv="Derivative")
    columns += result.words(vcov="Variance") + result.numbers("{:.3f}".format, critical_value="Band's critical value")
    if not result.rows["converged"].cast(pl.Boolean).all():
        columns.append(Column("Converged", result.rows["converged"], lambda has: "yes" if has else "no"))
    return Sheet(result.title("Fit"), columns, [])


def _screen(result: Result) -> Sheet:
    columns = result.groups() + result.varying(outcome="Outcome") + result.words(term="Variable")
    columns += result.numbers(
        lambda share: wording.signed(f"{share:z.4f}"),
        r2="R² of bins",
        r2_linear="Of a line",
        r2_missing="Of being missing",
    )
    columns += result.numbers(wording.p_value_text, p_constant="p, constant", p_holm="Holm's p", p_linear="p, linear")
    columns += result.counts(nbins="Bins", nobs="Rows") + (
        result.counts(n_missing="Missing") if any(result.distinct("n_missing")) else []
    )
    note = "Each R² is after the controls and effects, and less what noise would give. The p-values are multiscale."
    return Sheet(result.title("Screening", against=False), columns, [note])


def _coefficients(result: Result) -> Sheet:
    # Each control has units of its own.
    digits: list[Format] = [partial(wording.rounded, unit=error) for error in result.rows["std_error"]]
    columns = result.groups() + result.varying(outcome="Outcome", model="Model") + result.words(term="Control")
    columns += result.numbers(digits, estimate="Estimate", std_error="s.e.", conf_low="Lower", conf_high="Upper")
    columns += result.numbers(wording.p_value_text, p_value="p-value")
    notes = ["A control without an estimate was dropped."] if result.rows["estimate"].has_nulls() else []
    if any(wording.is_index(model, "link") for model in result.distinct("model")):
        notes.append("Estimates are on the scale of the link.")
    return Sheet(result.title("Coefficients", against=False), columns, notes)


def _evaluation_point(result: Result) -> Sheet:
    values = result.numbers(partial(wording.rounded, unit=None), value="Value or share")
    return Sheet("Evaluation point", result.groups() + result.words(term="Control") + values, [])


def _points(result: Result) -> Result:
    """The dots, each with its interval. A frame that has neither gives its other layers."""
    rows = result.rows
    place = [*result.own, "series", "model", "outcome", "term", "deriv", "scale", "bin", "x", "repeat"]
    rows = rows.with_columns(repeat=pl.int_range(pl.len()).over("layer", *place[:-1]), centre=pl.lit(None, pl.Float64))
    dots, intervals = rows.filter(layer="dots"), rows.filter(layer="ci")
    if dots.is_empty():
        return Result(intervals if intervals.height else rows, result.own)
    limits = ["std_error", "conf_low", "conf_high", "conf_level"]
    intervals = intervals.select(*place, *limits, centre="estimate")
    joined = dots.drop(*limits, "centre").join(intervals, on=place, how="left", nulls_equal=True, maintain_order="left")
    return Result(joined, result.own)


def _levels(result: Result) -> str:
    return "/".join(map(wording.percent, result.distinct("conf_level")))


def _link_note(result: Result) -> list[str]:
    has_index = any(wording.is_index(*kind) for kind in result.rows.select("model", "scale").unique().rows())
    is_in_a_column = len(result.distinct("scale")) > 1
    return ["Estimates are on the scale of the link."] if has_index and not is_in_a_column else []


def _slope_notes(result: Result) -> list[str]:
    slopes = result.rows.filter(layer="slope").drop_nulls("estimate")
    segments, per_day = int(max(result.distinct("segment"), default=1)), result.rows["x"].dtype.is_temporal()
    own = [name for name in result.own if slopes[name].n_unique() > slopes["series"].n_unique()]
    names, notes = ["series", *own, *(column.values.name for column in result.varying(**_WHAT_WAS_FITTED))], []
    for row in slopes.to_dicts():
        label = wording.joined(wording.slope_name(row, segments, per_day=per_day), *map(row.get, names))
        notes.append(f"{label}: {wording.slope_value(row, full=True)}.")
    return notes


def _curve_notes(points: Result, *, has_own_centres: bool) -> list[str]:
    notes = []
    if len(derivs := points.distinct("deriv")) == 1 and derivs != [0]:
        notes.append(f"Estimates are derivatives of order {as_text(derivs[0])}.")
    notes += _link_note(points)
    if has_own_centres:
        notes.append("Standard errors and limits are pointwise, and belong to the interval's own estimate.")
    return notes


def _curve(result: Result) -> Sheet:
    points = _points(result)
    rows, height, levels = points.rows, height_formats(points.rows, points.series()), _levels(points)
    has_own_centres = not rows["centre"].is_close(rows["estimate"]).all()
    columns = points.identity() + points.varying(scale="Scale", layer="Layer")
    columns += (points.counts(deriv="Derivative") if len(points.distinct("deriv")) > 1 else []) + points.counts(
        bin="Bin"
    )
    if points.distinct("group"):
        columns = points.words(group="Group", reference="Reference") + columns
    elif not points.own:
        columns = points.varying(series="Series") + columns
    x_text = x_formats(rows, "term", ["x", "bin_left", "bin_right"], points.series())
    if result.has_levels:  # a label says all, and its position nothing
        is_text = pl.col(schemas.LEVEL).is_not_null()
        points = Result(rows.with_columns(pl.when(~is_text).then(pl.col("bin_left", "bin_right", "x"))), points.own)
    columns += points.numbers(x_text, bin_left="From", bin_right="To", x="x") + points.counts(n="Rows")
    columns += points.numbers(height, estimate="Estimate")
    if has_own_centres:
        columns += points.numbers(height, centre="Interval's estimate")
    columns += points.numbers(height, std_error="s.e.", conf_low=f"Lower {levels}", conf_high=f"Upper {levels}")
    notes = _curve_notes(points, has_own_centres=has_own_centres) + _slope_notes(result)
    if "band" in points.distinct("layer"):
        notes.append("The band's limits hold at every x of a curve at once.")
    elif "band" in result.distinct("layer"):
        notes.append("The uniform band is not listed.")
    return Sheet(result.title("Difference" if points.distinct("group") else "Binscatter"), columns, notes)


def _contrasts(result: Result) -> Sheet:
    rows, levels = result.rows, _levels(result)
    is_jump = bool((rows["x"] == rows["x_reference"]).all())
    columns = result.identity() + ([] if result.own else result.varying(series="Series"))
    columns += result.varying(layer="Layer", degree="Degree", deriv="Derivative", scale="Scale")
    places = {"x": "Cutoff"} if is_jump else {"x": "x", "x_reference": "Reference"}
    columns += result.numbers(x_formats(rows, "term", ["x", "x_reference"], result.series()), **places)
    height = height_formats(rows, result.series())
    columns += result.numbers(
        height, estimate="Estimate", std_error="s.e.", conf_low=f"Lower {levels}", conf_high=f"Upper {levels}"
    )
    columns += result.numbers(wording.p_value_text, p_value="p-value")
    meaning = "on the right of the cutoff less that on the left" if is_jump else "at x less that at the reference"
    fits = [
        f"a polynomial of degree {degree:.0f}" if layer == "poly" else f"a spline of degree {degree:.0f}"
        for layer, degree in rows.select("layer", "degree").drop_nulls().unique(maintain_order=True).rows()
    ]
    source = f" It comes from {fits[0]}." if len(fits) == 1 else ""
    notes = [
        f"Each estimate is the curve {meaning}.{source}",
        "By default the limits and the p-value are corrected for the finite sample, and the s.e. is not.",
        *_curve_notes(result, has_own_centres=False),
    ]
    return Sheet(result.title("Jumps" if is_jump else "Contrasts"), columns, notes)


def _cell_edges(result: Result, digit: str) -> list[Column]:
    terms, names = result.distinct(f"term{digit}"), (f"bin{digit}_left", f"bin{digit}_right")
    term = terms[0] if len(terms) == 1 else f"x{digit}"
    text = x_formats(result.rows, f"term{digit}", names, result.series())
    labels = dict(zip(names, (f"{term} from", f"{term} to"), strict=True))
    return result.varying(**{f"term{digit}": f"x{digit}"}) + result.numbers(text, **labels)


def _surface(result: Result) -> Sheet:
    height, levels = height_formats(result.rows, result.series()), _levels(result)
    columns = (
        result.identity() + ([] if result.own else result.varying(series="Series")) + result.varying(scale="Scale")
    )
    columns += _cell_edges(result, "1") + _cell_edges(result, "2") + result.counts(n="Rows")
    columns += result.numbers(height, estimate="Estimate", std_error="s.e.")
    columns += result.numbers(height, conf_low=f"Lower {levels}", conf_high=f"Upper {levels}")
    columns += result.numbers(height, band_low="Band lower", band_high="Band upper")
    notes = _link_note(result)
    if result.distinct("band_low"):
        notes.append(f"The band's {levels} limits hold over all cells of a surface at once.")
    return Sheet(result.title("Surface"), columns, notes)


# The columns that mark each kind of frame, in the order in which they are tried.
_KINDS: list[tuple[set[str], schemas.Schema, Callable[[Result], Sheet]]] = [
    ({"x", "x_reference", "estimate"}, schemas.CONTRAST, _contrasts),
    ({"layer", "x", "estimate"}, schemas.DIFF, _curve),
    ({"bin1", "bin2", "estimate"}, schemas.SURFACE, _surface),
    ({"term", "estimate", "std_error"}, schemas.COEFFICIENTS, _coefficients),
    ({"null", "p_value", "group", "reference"}, schemas.PWC, _pwc),
    ({"null", "p_value"}, schemas.TEST, _test),
    ({"nbins", "vcov", "converged"}, schemas.GLANCE, _glance),
    ({"nbins", "method", "chosen"}, schemas.SELECT, _select),
    ({"term", "r2", "p_constant"}, schemas.SCREEN, _screen),
    ({"term", "value"}, schemas.AT, _evaluation_point),
]


def frame_sheet(frame: Frame) -> Sheet:
    names = set(column_names(frame))
    for marks, schema, arrange in _KINDS:
        if marks <= names:
            result = _read(frame, schema)
            if result.rows.is_empty():
                cause = "Has the fit no controls?" if schema in _OF_CONTROLS else "Was it filtered to nothing?"
                raise BinsError(f"The frame has no rows to put in a table. {cause}")
            return arrange(result)
    raise BinsError(
        "table takes the frame that reg, diff, surface, test, pwc, screen, select, contrast or jumps returns, "
        "or a Fit's coefficients, glance or at. Call one first."
    )
