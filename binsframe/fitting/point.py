"""The evaluation point: where each group's controls and effects are held."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.equations.regressors import Controls
from binsframe.errors import BinsError, ControlWarning, listing, suggestion, warn
from binsframe.fitting.derived_point import Targets, at_medians, at_values
from binsframe.fitting.settings import commonest, finite_number, pooled_median
from binsframe.groups import PerGroup
from binsframe.sample.factors import Factor
from binsframe.sample.labels import base_label, find_label
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Roles, Variable, term_name
from binsframe.sources.text import as_text

At = str | Mapping[Any, Any]


def _numeric_point(sample: Sample, variable: Variable, at: At, derived: Targets) -> Array:
    """A control's value in each group, in its own units."""
    means = sample.summary(variable).mean
    if at == "group_mean":
        return means
    if variable.alias in derived:
        [value] = derived[variable.alias]
    elif isinstance(at, Mapping) and variable.name in at:
        value = finite_number(variable.axis, variable.name, at[variable.name])
    elif at == "median":
        value = pooled_median(sample, variable)
    else:
        value = 0.0 if at == "zero" else means[0] + (means - means[0]) @ sample.sizes.mass / sample.sizes.mass.sum()
    return np.full(sample.n_groups, value)


def own_shares(factor: Factor) -> Array:
    shares: Array = factor.mass / np.bincount(factor.group, factor.mass)[factor.group]
    return shares


def _base(factor: Factor) -> int:
    """The rank of its reference level; of an interaction, the first cell that has each reference level it names."""
    is_base = np.ones(factor.labels.height, dtype=bool)
    for variable in factor.term:
        if variable.column.reference is not None:
            labels = factor.labels[variable.alias]
            is_base &= (labels == base_label(variable, labels)).to_numpy()
    return int(is_base.argmax())


def _bases(factor: Factor, groups: PerGroup[int]) -> Array:
    """The place of that level among each group's, or else of its first."""
    places, found = np.full(factor.n_groups, -1), np.flatnonzero(factor.pooled == _base(factor))
    places[factor.group[found]] = found - factor.starts[factor.group[found]]
    if any(variable.column.reference is not None for variable in factor.term):
        text = f"The reference level of {factor.name!r} does not occur, so the first level takes its place."
        groups.map(lambda group: warn(ControlWarning, "reference", text) if places[group] < 0 else None)
    return np.asarray(np.maximum(places, 0))


def _level_shares(factor: Factor, at: At, derived: Targets, groups: PerGroup[int]) -> Array:
    if at == "group_mean":
        return own_shares(factor)
    target = np.bincount(factor.pooled, factor.mass)
    chosen = None
    if factor.keys[0] in derived:
        target = derived[factor.keys[0]]
    elif isinstance(at, Mapping) and factor.name in at:
        chosen = find_label(at[factor.name], factor.labels.rows(), f"at[{factor.name!r}]", factor.term[0].column.offset)
    elif at in ("median", "zero"):
        chosen = commonest(target) if at == "median" else _base(factor)
    if chosen is not None:
        target = (np.arange(len(target)) == chosen) * 1.0
    shares = target[factor.pooled] / target.sum()
    covered = np.bincount(factor.group, shares)
    text = (
        f"Some levels of {factor.name!r} do not occur, so their share of the evaluation point is spread over "
        "those that do, and the controls are not held exactly as in the other groups."
    )
    groups.map(lambda group: warn(ControlWarning, "lacking", text) if covered[group] < 1 - 1e-12 else None)
    total = covered[factor.group]
    return np.asarray(np.divide(shares, total, out=own_shares(factor), where=total > 0))


def unshared_effects(sample: Sample) -> list[Factor]:
    """The absorbed factors that have a level missing from some group."""
    return [f for f in sample.absorbed if sample.n_groups > 1 and f.n_levels.min() < f.labels.height]


def incomparable_levels(sample: Sample, has_unreachable_shares: bool = False, of_slopes: bool = False) -> str | None:
    """Why the groups' levels cannot be compared, if they cannot, or their slopes through a link."""
    if sample.roles.doses:
        return None
    if unshared := unshared_effects(sample):
        cause = f"Some levels of {listing(repr(factor.name) for factor in unshared)} occur in only some groups"
    elif has_unreachable_shares:
        cause = "The absorbed effects fall into unconnected sets whose sizes differ between groups"
    else:
        return None
    if of_slopes:
        return f"{cause}, so each group's marginal effects are at its own mean effect. Compare with scale='link'."
    return (
        f"{cause}, so each group sits at its own mean effect, and the groups' levels are not comparable. "
        "If the groups are the arms of a treatment, pass that column as effect_of= in place of by=. "
        "Otherwise keep the levels that all groups have, or leave out a group that lacks some."
    )


def _checked(roles: Roles, at: At) -> At:
    if not isinstance(at, Mapping):
        return at
    # The effects stay at their mean, so a column that is absorbed could be set only in part.
    absorbed = {position for term in roles.absorb for own in term for position in own.column.inputs}
    parts = [column for part in roles.parts for column in (part.column, *part.column.multiplied)]
    names = [term_name(term) for term in roles.controls]
    names += [name for name, position in roles.input_names.items() if position not in absorbed]
    names = list(dict.fromkeys(names + [column.name for column in parts if absorbed.isdisjoint(column.inputs)]))
    for name in map(str, at):
        if name not in names:
            advice = suggestion(name, names) or f" The controls are: {listing(map(repr, names), 8) or 'none'}."
            raise BinsError(f"at names {name!r}, which is not a control.{advice}")
    return {str(name): value for name, value in at.items()}


class EvaluationPoint:
    """The evaluation point of every group, and the controls that go with it."""

    def __init__(self, sample: Sample, at: At, *, quiet: bool = False) -> None:
        self._sample, at = sample, _checked(sample.roles, at)
        derived = at_values(sample, at) if isinstance(at, Mapping) else at_medians(sample) if at == "median" else {}
        self._values = [_numeric_point(sample, variable, at, derived) for variable in sample.roles.numeric]
        self._summaries = [sample.summary(variable) for variable in sample.roles.numeric]
        self._labels = [
            [f"{factor.name} = {', '.join(map(as_text, label))}" for label in factor.table.select(factor.keys).rows()]
            for factor in sample.categorical
        ]
        no_groups, unshared = sample.groups.only([]), [factor.keys for factor in unshared_effects(sample)]
        warned = no_groups if quiet else sample.groups
        self._bases = [_bases(factor, warned) for factor in sample.categorical]
        self._shares = [_level_shares(factor, at, derived, warned) for factor in sample.categorical]
        for factor in sample.effects:
            is_own = at == "group_mean" or factor.keys in unshared
            self._shares.append(_level_shares(factor, "group_mean" if is_own else "mean", {}, no_groups))
        numeric = np.zeros((sample.n_groups, len(self._values)))
        for column, values, summary in zip(numeric.T, self._values, self._summaries, strict=True):
            column[:] = (values - summary.mean) / summary.scale
        self.controls = [self._controls(group, point) for group, point in enumerate(numeric)]

    def _terms(self, group: int) -> list[tuple[int, str, bool]]:
        """In the user's order, each term's place among the raw ones, its name, and if it is a base level."""
        sample = self._sample
        terms = {variable.alias: [(index, variable.name, False)] for index, variable in enumerate(sample.roles.numeric)}
        start = len(sample.roles.numeric)
        for factor, labels, bases in zip(sample.categorical, self._labels, self._bases, strict=True):
            own = labels[factor.of(group)]
            terms[factor.keys[0]] = [(start + index, label, index == bases[group]) for index, label in enumerate(own)]
            start += len(own)
        return [term for control in sample.roles.controls for term in terms[control[0].alias]]

    def _group_shares(self, group: int) -> list[Array]:
        return [shares[factor.of(group)] for factor, shares in zip(self._sample.factors, self._shares, strict=True)]

    def _controls(self, group: int, numeric: Array) -> Controls:
        sample, shares = self._sample, self._group_shares(group)
        used = [(index, name) for index, name, is_base in self._terms(group) if not is_base]
        return Controls(
            n_numeric=len(numeric),
            n_dummies=sum(map(len, shares[: len(sample.categorical)])),
            used=np.array([index for index, _ in used], dtype=np.int64),
            names=tuple(name for _, name in used),
            point=np.concatenate([numeric, *shares]),
            absorbed=tuple(map(len, shares[len(sample.categorical) :])),
        )

    def units(self, group: int) -> Array:
        """What one unit of each used term is in the user's units."""
        controls = self.controls[group]
        scales = np.r_[[summary.scale[group] for summary in self._summaries], np.ones(controls.n_dummies)]
        units: Array = scales[controls.used]
        return units

    def described(self, group: int) -> list[tuple[str, float]]:
        """Each control's value, and each level's share."""
        raw = np.concatenate([[values[group] for values in self._values], *self._group_shares(group)])
        return [(name, float(raw[index])) for index, name, _ in self._terms(group)]
