"""From the user's names, terms, expressions and selectors to the columns in use, by role."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from binsframe import limits
from binsframe.errors import BinsError, ControlWarning, LimitError, listing, suggestion, warn
from binsframe.request.formulas import NotUnderstoodError, TypedTerm, is_formula, may_be_term, parse_terms
from binsframe.request.records import GivenColumns
from binsframe.request.spellings import formula_hint
from binsframe.request.values import is_flag, is_several, shown
from binsframe.sample.inputs import with_inputs
from binsframe.sample.numbers import is_text
from binsframe.sample.terms import Part, column_named
from binsframe.sample.translation import product, translated
from binsframe.sample.variables import EXPOSURE, FREQUENCY, OFFSET, TIME, TREATMENT, WEIGHT, Roles, Term, Variable
from binsframe.sources.expressions import selected
from binsframe.sources.frame import Frame, evaluating
from binsframe.sources.projection import Column, Translate
from binsframe.sources.zones import stand_in_zone

_LABEL_ROLES = ("categorical", "absorb", "cluster", "by", TIME)  # where a:b pairs the labels, and multiplies nothing


def resolve_roles(frame: Frame, given: GivenColumns, *, needs_outcome: bool = True) -> Roles:
    _check_axes_given(frame, given)
    outcomes = resolve(frame, "y", given.y) if needs_outcome else []
    if needs_outcome and not outcomes:
        raise BinsError("y names no column. Give one or more outcomes.")
    controls = _controls(frame, given.controls, given.categorical)
    clusters = _factors(frame, "cluster", given.cluster)
    if given.time is not None:
        clusters = ((resolve_one(frame, TIME, given.time),),)
    limits.check_limit(len(clusters), limits.MAX_CLUSTER_COLUMNS, "The number of cluster columns", "Use fewer.")
    if isinstance(given.absorb, tuple) and given.absorb and not _positions(frame, given.absorb):
        raise BinsError(
            f"absorb={shown(given.absorb)} is ambiguous. Pass {shown(list(given.absorb))} for separate effects, "
            f"or {shown([given.absorb])} for their interaction."
        )
    axes = zip(("x", "x2"), given.axes.items(), strict=False)
    weights = [(WEIGHT, "weights", given.weights), (FREQUENCY, "freq_weights", given.freq_weights)]
    roles = Roles(
        outcomes=_variables("y", "y", _numbered(_once(outcomes)), is_key=False),
        axes=tuple(Variable(alias, role, resolve_one(frame, role, spec)) for alias, (role, spec) in axes),
        controls=controls,
        absorb=_terms("effect", "absorb", _factors(frame, "absorb", given.absorb)),
        by=_variables("by", "by", _numbered(_once(resolve(frame, "by", given.by))), is_key=True),
        clusters=_terms("cluster", "cluster" if given.time is None else TIME, clusters),
        weights=tuple(
            Variable(alias, role, resolve_one(frame, role, spec)) for alias, role, spec in weights if spec is not None
        ),
        offsets=tuple(
            Variable(role, role, resolve_one(frame, role, spec))
            for role, spec in ((OFFSET, given.offset), (EXPOSURE, given.exposure))
            if spec is not None
        ),
    )
    roles = roles if given.effect_of is None else _with_treatment(roles, resolve_one(frame, TREATMENT, given.effect_of))
    roles = roles.changed(lambda variable: replace(variable, column=replace(variable.column, is_label=variable.is_key)))
    return with_inputs(frame, roles, given.at, partial(_described, frame, "controls"))


def many_x(frame: Frame, given: GivenColumns) -> list[Column] | None:
    """None unless x names several columns. A selector leaves out those that have another role."""
    spec = given.axes["x"]
    if not (is_several(spec) or isinstance(spec, pl.Expr)) or len(found := resolve(frame, "x", spec)) < 2:
        return None
    others = resolve_roles(frame, replace(given, axes={"x": Column("", (), pl.lit(0))})).variables
    taken, named = {position for own in others for position in own.column.inputs}, []
    for item in spec if isinstance(spec, list | tuple) else [spec]:
        is_selector = isinstance(item, pl.Expr) and item.meta.has_multiple_outputs()
        columns = found if item is spec else resolve(frame, "x", item)
        named += [own for own in columns if not (is_selector and taken.issuperset(own.inputs))]
    if not named:
        raise BinsError("x names no column but those that have another role.")
    limits.check_limit(len(named), limits.MAX_X, "The number of x", "Take them in several calls.")
    return list(_numbered(_once(named)))


def _with_treatment(roles: Roles, column: Column) -> Roles:
    """The effect's curve holds the treatment's own term, so a control that is the same column is left out."""
    if column.same_as(roles.x.column):
        raise BinsError(f"effect_of: {column.name!r} is x itself. For the effect of x, pass deriv=1 in its place.")
    if any(column.same_as(outcome.column) for outcome in roles.outcomes):
        raise BinsError(f"effect_of: {column.name!r} is the outcome. Name the treatment.")
    controls = tuple(
        term
        for term in roles.controls
        if len(term) > 1 or term[0].column.interaction or not column.same_as(term[0].column)
    )
    return replace(roles, controls=controls, doses=(Variable("dose", TREATMENT, column, column.is_factor),))


def _check_axes_given(frame: Frame, given: GivenColumns) -> None:
    named = " and ".join(given.axes)
    if is_formula(given.y) and not _positions(frame, given.y) and "~" in re.sub(r"\(.*\)|`.*`", "", given.y):
        raise BinsError(f"y is a formula, which names {named} on the right of its ~. Leave out the argument {named}.")
    if given.y is not None and any(axis is None for axis in given.axes.values()):
        example = f"y ~ {' + '.join(given.axes)}"
        raise BinsError(f"Give {named} after y, or a formula such as {example!r} in place of y.")


def _described(frame: Frame, role: str, column: Column) -> Column:
    """With what the frame knows of the column and its polars type will not tell."""
    extension = None if column.is_computed else frame.extension(column.inputs[0])
    if extension is not None:
        extension.check(f"{role}: {column.name!r}")
    offsets = ((position, frame.offset(position)) for position in column.inputs)
    return replace(
        column,
        extension=extension,
        has_value_labels=not column.is_computed and frame.has_value_labels(column.inputs[0]),
        offsets=tuple((position, offset) for position, offset in offsets if offset is not None),
    )


def _variables(prefix: str, role: str, columns: tuple[Column, ...], *, is_key: bool) -> tuple[Variable, ...]:
    return tuple(Variable(f"{prefix}{index}", role, column, is_key) for index, column in enumerate(columns))


def _terms(prefix: str, role: str, factors: Sequence[tuple[Column, ...]]) -> tuple[Term, ...]:
    return tuple(_variables(f"{prefix}{index}_", role, factor, is_key=True) for index, factor in enumerate(factors))


def _controls(frame: Frame, controls: Any, categorical: Any) -> tuple[Term, ...]:
    """In the user's order, and then the categorical ones that `controls` does not name."""
    factors = _factors(frame, "categorical", categorical)
    declared = [factor[0] for factor in factors if len(factor) == 1]
    columns = resolve(frame, "controls", controls)
    for item in controls if isinstance(controls, list) else []:
        if isinstance(item, tuple) and len(resolve(frame, "controls", item)) > 1:
            text = (
                f"controls: the tuple {shown(item)} lists separate columns. For their interaction, pass "
                "it inside categorical=[...], or multiply them in an expression."
            )
            warn(ControlWarning, "tuple", text)
    whole = [column for column in columns if column.interaction is None]
    columns += [column for column in declared if not any(map(column.same_as, whole))]

    def control(index: int, column: Column) -> Variable:
        same = [own for own in declared if column.interaction is None and column.same_as(own)]
        if same and column.reference is None:
            column = replace(column, reference=same[0].reference)
        return Variable(f"w{index}", "controls", column, column.is_factor or bool(same))

    single = tuple((control(index, column),) for index, column in enumerate(_numbered(columns)))
    return single + _terms("interaction", "controls", [factor for factor in factors if len(factor) > 1])


def resolve_one(frame: Frame, role: str, spec: Any) -> Column:
    columns = resolve(frame, role, spec)
    if len(columns) != 1:
        found = f"{len(columns)}: {listing(repr(column.name) for column in columns)}" if columns else "none"
        raise BinsError(f"{role} must be one column, and it names {found}.")
    return columns[0]


def resolve(frame: Frame, role: str, spec: Any) -> list[Column]:
    return [_described(frame, role, column) for column in _columns(frame, role, spec)]


def _columns(frame: Frame, role: str, spec: Any) -> list[Column]:
    if spec is None:
        return []
    if isinstance(spec, Column):  # one of several x, which were resolved together
        return [spec]
    if isinstance(spec, pl.Expr):
        return _from_expression(frame, role, spec)
    if _is_data(spec, frame):
        raise BinsError(f"{role} takes column names or polars expressions, not data. Add it to the frame first.")
    if is_several(spec) and not _positions(frame, spec):
        items = sorted(spec, key=str) if isinstance(spec, set | frozenset) else spec
        return [column for item in items for column in _columns(frame, role, item)]
    if may_be_term(spec) and not _positions(frame, spec):
        return _from_text(frame, role, spec)
    return [Column(str(spec), (_position(frame, role, spec),))]


def _from_text(frame: Frame, role: str, text: str) -> list[Column]:
    as_labels = role in _LABEL_ROLES
    try:
        terms = parse_terms(text, as_labels=as_labels, several=as_labels or role == "controls")
        return [column for term in terms for column in _from_term(frame, role, term)]
    except BinsError as error:
        # It may be a misspelt name, such as "Price (USD)", and no term at all.
        names = list(map(str, frame.labels))
        advice = formula_hint(role, text, names) or suggestion(text, filter(may_be_term, names))
        if isinstance(error, NotUnderstoodError) or (advice and not isinstance(error, LimitError)):
            raise BinsError(f"{role}: there is no column {shown(text)}.{advice} As a term: {error}") from None
        raise


def _from_term(frame: Frame, role: str, term: TypedTerm) -> list[Column]:
    """One column, or the parts of an interaction that holds a factor."""
    if _positions(frame, term.text):
        return _columns(frame, role, term.text)
    parts = [_from_part(frame, role, part) for part in term.parts]
    may_be_factor = role in (*_LABEL_ROLES, "controls") or (role == TREATMENT and len(parts) == 1)
    if not may_be_factor and any(part.is_factor for part in parts):
        hint = " For a bin at each of its values, pass nbins='distinct'." if role.startswith("x") else ""
        raise BinsError(f"{role} must hold numbers, and {term.text!r} is a factor. Remove the C(...).{hint}")
    if len(parts) == 1 or role == "by":
        return parts
    if role not in _LABEL_ROLES:
        parts = _multiplied(frame, role, term.text, parts)
    return parts if len(parts) == 1 else [replace(part, interaction=term.text) for part in parts]


def _multiplied(frame: Frame, role: str, text: str, parts: list[Column]) -> list[Column]:
    """The product of the parts that are numbers, and then the factors. Only in a control is text a factor."""
    outline = frame.outline(sorted({position for part in parts for position in part.inputs}))
    numbers, factors = [], []
    for part in parts:
        expression = _as_expression(frame, part)
        with evaluating():
            [dtype] = outline.select(expression).collect_schema().dtypes()
        if part.is_factor or (role == "controls" and is_text(dtype)):
            factors.append(part)
        else:
            _refuse_extensions(frame, role, text, part.inputs)
            numbers.append(replace(part, expression=expression))
    if len(numbers) < 2:
        return parts
    column = _computed(frame, role, text, partial(product, text, numbers), outline)
    return [replace(column, multiplied=tuple(numbers)), *factors]


def _refuse_extensions(frame: Frame, role: str, text: str, positions: Sequence[int]) -> None:
    if any(map(frame.extension, positions)):
        raise BinsError(f"{role}: {text!r} computes with a column of an Arrow extension type. Convert it first.")


def _as_expression(frame: Frame, column: Column) -> pl.Expr:
    if column.expression is not None:
        return column.expression
    return column_named(str([*frame.labels, *frame.index_labels][column.inputs[0]]))


def _computed(frame: Frame, role: str, text: str, translate: Translate, outline: pl.LazyFrame) -> Column:
    with evaluating():
        [column] = _from_expression(frame, role, translate(outline))
    return replace(column, name=text, is_term=True, translate=translate)


def _from_part(frame: Frame, role: str, text: str) -> Column:
    if _positions(frame, text):
        return Column(text, (_position(frame, role, text),))
    part = Part.of(text)
    if part.name is not None:
        name = text if part.is_factor and role != TREATMENT else part.name
        column = Column(name, (_named(frame, role, part.name),), is_term=part.is_factor)
    else:
        positions = {name: _named(frame, role, name) for name in part.columns()}
        _refuse_extensions(frame, role, text, list(positions.values()))
        clocks = [name for name, at in positions.items() if (own := frame.offset(at)) and stand_in_zone(own) == "UTC"]
        translate = partial(translated, part, part.is_factor or role in _LABEL_ROLES, clocks)
        column = _computed(frame, role, text, translate, frame.outline(sorted(positions.values())))
    return replace(column, is_factor=part.is_factor, reference=part.reference)


def _named(frame: Frame, role: str, name: str) -> int:
    """In an expression or a term, a label that is not text goes by how it prints."""
    names = [str(label) for label in frame.labels]
    return _position(frame, role, frame.labels[names.index(name)] if name in names else name)


def _is_data(spec: Any, frame: Frame) -> bool:
    """A series or an array of values, as other packages take, as opposed to one of column names."""
    if not is_several(spec) or isinstance(spec, list | tuple) or not hasattr(spec, "shape"):
        return False
    return len(spec.shape) > 1 or not all(_positions(frame, item) for item in spec)


def _positions(frame: Frame, label: Any) -> list[int]:
    if not isinstance(label, Hashable) or (isinstance(label, tuple) and any(isinstance(i, pl.Expr) for i in label)):
        return []
    levels = [len(frame.labels) + level for level in _matching(frame.index_labels, label) if label is not None]
    return _matching(frame.labels, label) or levels


def _matching(labels: list[Hashable], label: Hashable) -> list[int]:
    return [
        position
        for position, known in enumerate(labels)
        if is_flag(known) == is_flag(label) and isinstance(known, tuple) == isinstance(label, tuple) and known == label
    ]


def _position(frame: Frame, role: str, label: Any) -> int:
    positions = _positions(frame, label)
    if len(positions) > 1:
        raise BinsError(f"{role}: {len(positions)} columns are named {label!r}. Rename or drop all but one.")
    if not positions:
        known = [*frame.labels, *filter(None, frame.index_labels)]
        advice = formula_hint(role, label, list(map(str, known))) or _advice(known, label)
        if isinstance(label, str) and len(words := re.findall(r"[^\W\d]\w*", label)) and set(words) <= set(known):
            advice += f" For arithmetic, write 'I({label})'." if re.search(r"[-+/<>=]", label) else ""
        raise BinsError(f"{role}: there is no column {shown(label)}.{advice}")
    return positions[0]


def _advice(labels: list[Hashable], wanted: object) -> str:
    names = [str(label) for label in labels]
    for separator in ";\t|":
        for name in names:
            if separator in name and str(wanted) in (part.strip('"\ufeff ') for part in name.split(separator)):
                return (
                    f" The column {name!r} looks like a whole header: read the file again with {separator!r} "
                    "as its separator, and with decimal commas if it has them."
                )
    advice = suggestion(wanted, labels) or f" The columns are {listing(map(repr, labels), 8) or 'none'}."
    if len(names) == 1 or any(name.startswith(("Unnamed: ", "_duplicated_")) for name in names[1:]):
        advice += " If the file has a title above its header, skip that row when reading it."
    return advice


def _from_expression(frame: Frame, role: str, expression: pl.Expr) -> list[Column]:
    names, position = frame.labels, partial(_named, frame, role)
    inputs = {position(name) for name in expression.meta.root_names()}
    expands = expression.meta.has_multiple_outputs()
    with evaluating():
        outline = frame.outline(range(len(names)) if expands else sorted(inputs))
        # Types are not checked yet, since polars refuses some arithmetic that is fine once it is widened.
        name = None if expands else expression.meta.output_name(raise_if_undetermined=False)
        outputs = outline.select(expression).collect_schema().names() if name is None else [name]
        if expression.meta.is_column_selection():
            return [Column(name, (position(name),)) for name in outputs]
        inputs.update(map(position, selected(expression, outline)))
    if not inputs and names:
        inputs = {0}  # an expression such as a row number still needs the frame's length
    context = outline.collect_schema() if expands else None
    return [
        Column(name, tuple(inputs), expression, context, index if len(outputs) > 1 else None)
        for index, name in enumerate(outputs)
    ]


def _factors(frame: Frame, role: str, spec: Any) -> tuple[tuple[Column, ...], ...]:
    """Each column is a factor, and a tuple inside a list is the interaction of its columns."""
    factors: list[tuple[Column, ...]] = []
    for item in spec if isinstance(spec, list) else [spec]:
        columns = resolve(frame, role, item)
        interacts = isinstance(spec, list) and isinstance(item, tuple) and columns
        for factor in [tuple(replace(own, interaction=None) for own in columns)] if interacts else _as_typed(columns):
            if not any(len(factor) == len(seen) and all(map(Column.same_as, factor, seen)) for seen in factors):
                factors.append(factor)
    return tuple(factors)


def _as_typed(columns: list[Column]) -> list[tuple[Column, ...]]:
    """Each on its own, but for the parts of an interaction."""
    runs = itertools.groupby(enumerate(columns), lambda pair: pair[1].interaction or pair[0])
    return [tuple(column for _, column in run) for _, run in runs]


def _once(columns: list[Column]) -> list[Column]:
    return [column for index, column in enumerate(columns) if not any(map(column.same_as, columns[:index]))]


def _numbered(columns: list[Column]) -> tuple[Column, ...]:
    """Give a numeric suffix to each name that an earlier column has."""
    taken, seen, named = {column.name for column in columns}, set(), []
    for column in columns:
        if column.interaction is not None:  # a part goes by the name of the whole
            named.append(column)
            continue
        name, suffix = column.name, 1
        while name in seen or (suffix > 1 and name in taken):
            suffix += 1
            name = f"{column.name}_{suffix}"
        seen.add(name)
        named.append(replace(column, name=name))
    return tuple(named)
