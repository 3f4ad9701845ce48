"""The evaluation point: where each group's controls and effects are held."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.equations.regressors import Controls
from binsframe.errors import BinsError, ControlWarning, listing, suggestion
from binsframe.sample.dataset import Variable
from binsframe.sample.factors import Factor
from binsframe.sample.labels import find_label
from binsframe.sample.order.statistics import weighted_quantile
from binsframe.sample.profile import weight_of
from binsframe.sample.sample import Sample
from binsframe.sources.text import as_text

At = str | Mapping[Any, Any]


def _pooled_median(sample: Sample, alias: str) -> float:
    def weighted(batch: pl.DataFrame) -> pl.DataFrame:
        weight = weight_of(batch)
        return batch.select(alias) if weight is None else batch.select(alias, mass=weight)

    mass = "mass" if sample.is_weighted else None
    return float(weighted_quantile(sample.dataset.source.map(weighted), alias, mass, np.array([0.5]))[0])


def _numeric_point(sample: Sample, variable: Variable, at: At) -> Array:
    """A control's value in each group, in its own units."""
    means = sample.standard(variable).centre
    if at == "group_mean":
        return means
    if isinstance(at, Mapping) and variable.name in at:
        [value] = variable.axis.floats([at[variable.name]], f"at[{variable.name!r}]")
        if not abs(value) < 1e100:
            raise BinsError(f"at[{variable.name!r}] must be finite, not {value}.")
    elif at == "median":
        value = _pooled_median(sample, variable.alias)
    else:
        value = 0.0 if at == "zero" else means[0] + np.average(means - means[0], weights=sample.stat("mass"))
    return np.full(sample.n_groups, value)


def own_shares(factor: Factor) -> Array:
    shares: Array = factor.mass / np.bincount(factor.group, factor.mass)[factor.group]
    return shares


def _level_shares(sample: Sample, factor: Factor, at: At, quiet: bool) -> Array:
    if at == "group_mean":
        return own_shares(factor)
    target = np.bincount(factor.pooled, factor.mass)
    chosen = None
    if isinstance(at, Mapping) and factor.name in at:
        chosen = find_label(at[factor.name], factor.labels.rows(), f"at[{factor.name!r}]")
    elif at in ("median", "zero"):
        chosen = int(np.argmax(target >= target.max() * (1 - 1e-12))) if at == "median" else 0
    if chosen is not None:
        target = (np.arange(len(target)) == chosen) * 1.0
    shares = target[factor.pooled] / target.sum()
    covered = np.bincount(factor.group, shares)
    for group in np.flatnonzero(covered < 1 - 1e-12).tolist() if not quiet else ():
        sample.warn(
            ControlWarning,
            "lacking",
            group,
            f"Some levels of {factor.name!r} do not occur, so their share of the evaluation point is spread over "
            "those that do, and the controls are not held exactly as in the other groups.",
        )
    covered = covered[factor.group]
    return np.asarray(np.divide(shares, covered, out=own_shares(factor), where=covered > 0))


def unshared_effects(sample: Sample) -> list[Factor]:
    """The absorbed factors that have a level missing from some group."""
    return [f for f in sample.absorbed if sample.n_groups > 1 and f.sizes.min() < f.labels.height]


def _checked(sample: Sample, at: At) -> At:
    if not isinstance(at, Mapping):
        return at
    names = [variable.name for variable in sample.dataset.of("controls")]
    for name in map(str, at):
        if name not in names:
            advice = suggestion(name, names) or f" The controls are: {listing(map(repr, names), 8) or 'none'}."
            raise BinsError(f"at names {name!r}, which is not a control.{advice}")
    return {str(name): value for name, value in at.items()}


class Point:
    """The evaluation point of every group, and the controls that go with it."""

    def __init__(self, sample: Sample, at: At, *, quiet: bool = False) -> None:
        self._sample, at = sample, _checked(sample, at)
        self._values = [_numeric_point(sample, variable, at) for variable in sample.numeric]
        self._standards = [sample.standard(variable) for variable in sample.numeric]
        self._labels = [
            [f"{factor.name} = {as_text(label)}" for label in factor.table[factor.keys[0]]]
            for factor in sample.categorical
        ]
        unshared = [factor.keys for factor in unshared_effects(sample)]
        self._shares = [_level_shares(sample, factor, at, quiet) for factor in sample.categorical] + [
            _level_shares(
                sample,
                factor,
                "group_mean" if at == "group_mean" or factor.keys in unshared else "mean",
                True,
            )
            for factor in sample.factors[len(sample.categorical) :]
        ]
        self.controls = [self._controls(group) for group in range(sample.n_groups)]

    def _terms(self, group: int) -> list[tuple[int, str, bool]]:
        """In the user's order, each term's place among the raw ones, its name, and if it is a base level."""
        sample = self._sample
        terms = {variable.alias: [(index, variable.name, False)] for index, variable in enumerate(sample.numeric)}
        start = len(sample.numeric)
        for factor, labels in zip(sample.categorical, self._labels, strict=True):
            own = labels[factor.of(group)]
            terms[factor.keys[0]] = [(start + index, label, index == 0) for index, label in enumerate(own)]
            start += len(own)
        return [term for variable in sample.dataset.of("controls") for term in terms[variable.alias]]

    def _group_shares(self, group: int) -> list[Array]:
        return [shares[factor.of(group)] for factor, shares in zip(self._sample.factors, self._shares, strict=True)]

    def _controls(self, group: int) -> Controls:
        sample, shares = self._sample, self._group_shares(group)
        numeric = [
            (values[group] - standard.centre[group]) / standard.scale[group]
            for values, standard in zip(self._values, self._standards, strict=True)
        ]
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
        scales = np.r_[[standard.scale[group] for standard in self._standards], np.ones(controls.n_dummies)]
        units: Array = scales[controls.used]
        return units

    def described(self, group: int) -> list[tuple[str, float]]:
        """Each control's value, and each level's share."""
        raw = np.concatenate([[values[group] for values in self._values], *self._group_shares(group)])
        return [(name, float(raw[index])) for index, name, _ in self._terms(group)]
