"""The estimation sample: rows with their groups and levels numbered, and their controls standardised."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array, divide, starts_of
from binsframe.errors import BinningWarning, BinsError, BinsWarning, Notes
from binsframe.sample.dataset import FREQUENCY, WEIGHT, Dataset, Variable
from binsframe.sample.factors import GROUP, Factor, look_up, of_group
from binsframe.sample.labels import check_labels, refuse_numbers_as_text
from binsframe.sample.order.statistics import Order
from binsframe.sample.profile import profile, weight_of
from binsframe.sources.frame import ROW_NUMBER
from binsframe.sources.source import AS_WRITTEN, Source, Table, aggregate
from binsframe.sources.text import as_text


@dataclass(frozen=True)
class Standard:
    """A column's origin and unit in each group. Within rounding, a constant becomes exactly zero."""

    centre: Array
    scale: Array
    varies: Array

    def apply(self, column: pl.Expr) -> pl.Expr:
        return (column - of_group(self.centre)) * of_group(divide(self.varies, self.scale))


@dataclass(frozen=True)
class Encoder:
    """The step from a dataset's batch to a sample's. It is all that a worker needs to know."""

    groups: pl.DataFrame | None
    codes: dict[str, pl.DataFrame]
    numbers: dict[str, Standard]
    outcomes: list[str]
    mean_weight: Array

    def number_levels(self, batch: pl.DataFrame) -> pl.DataFrame:
        if self.groups is not None:
            batch = batch.with_columns(look_up(batch, self.groups))
        return batch.hstack([look_up(batch, table).alias(name) for name, table in self.codes.items()])

    def __call__(self, batch: pl.DataFrame) -> pl.DataFrame:
        batch, weight = self.number_levels(batch), weight_of(batch)
        kept = [name for name in (GROUP, FREQUENCY, ROW_NUMBER) if name in batch.columns]
        columns = [standard.apply(pl.col(alias)) for alias, standard in self.numbers.items()]
        if weight is not None:
            columns.append((weight / of_group(self.mean_weight)).alias(WEIGHT))
        query = batch.lazy().select_seq("x", *self.outcomes, *kept, *self.codes, *columns)
        batch = query.collect(engine="in-memory", optimizations=AS_WRITTEN)
        return batch if self.groups is None else batch.sort(GROUP, maintain_order=True)


@dataclass(frozen=True)
class Sample:
    """Its batches are sorted by group, and hold:

    `group` (if there are several), `x`, each outcome, each numeric control standardised, `weight` (both
    kinds together, if any), `frequency` (if any), `level{i}` for each factor, and `cluster_id{i}`.
    """

    dataset: Dataset
    by: tuple[Variable, ...]
    groups: pl.DataFrame
    categorical: tuple[Factor, ...]
    absorbed: tuple[Factor, ...]  # in the user's order
    clusterings: tuple[Factor, ...]  # each cluster column, and then their intersections
    singletons: Table | None = field(default=None)

    @property
    def notes(self) -> Notes:
        return self.dataset.notes

    @property
    def n_groups(self) -> int:
        return self.groups.height

    @cached_property
    def _stats(self) -> dict[str, Array]:
        return {column.name: column.to_numpy() for column in self.groups.get_columns()[len(self.by) :]}

    def stat(self, name: str) -> Array:
        """Each group's `rows`, `count` or `mass`, or the `min_`, `max_` or `sum_` of a column."""
        return self._stats[name]

    @property
    def is_weighted(self) -> bool:
        return self.dataset.has(WEIGHT) or self.dataset.has(FREQUENCY)

    @cached_property
    def count(self) -> Array:
        return self.stat("count")

    @cached_property
    def keys(self) -> list[tuple[Any, ...]]:
        return self.groups.select(v.alias for v in self.by).rows() if self.by else [()]

    @cached_property
    def _labels(self) -> list[str]:
        return [
            ", ".join(f"{v.name} = {as_text(own)}" for v, own in zip(self.by, key, strict=True)) for key in self.keys
        ]

    def label(self, group: int) -> str | None:
        """The group as it reads in a legend or a message."""
        return self._labels[group] or None

    def warn(self, category: type[BinsWarning], topic: str, group: int, text: str) -> None:
        self.notes.add(category, topic, text, self.label(group))

    @cached_property
    def numeric(self) -> list[Variable]:
        return [variable for variable in self.dataset.of("controls") if not variable.is_key]

    def standard(self, variable: Variable) -> Standard:
        low, high, total = (self.stat(f"{name}_{variable.alias}") for name in ("min", "max", "sum"))
        varies = high - low > np.maximum(4 * np.finfo(float).eps * np.abs(high), 1e-290)
        return Standard(np.clip(total / self.stat("mass"), low, high), np.where(varies, high - low, 1.0), varies)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """In the order of the raw design: dummies, then effects, the one with most levels first."""
        return (*self.categorical, *sorted(self.absorbed, key=lambda factor: -factor.table.height))

    @cached_property
    def level_starts(self) -> Array:
        return starts_of(sum((factor.sizes for factor in self.factors), np.zeros(self.n_groups)))

    def first_levels(self, index: int) -> Array:
        """The number of the first level of a factor in each group."""
        return self.level_starts[:-1] + sum(factor.sizes for factor in self.factors[:index])

    @cached_property
    def encoder(self) -> Encoder:
        codes = {f"level{i}": factor.codes(self.first_levels(i)) for i, factor in enumerate(self.factors)}
        codes |= {f"cluster_id{i}": factor.codes(factor.starts[:-1]) for i, factor in enumerate(self.clusterings)}
        return Encoder(
            groups=numbered_groups(self.groups, self.by) if self.n_groups > 1 else None,
            codes=codes,
            numbers={variable.alias: self.standard(variable) for variable in self.numeric},
            outcomes=[variable.alias for variable in self.dataset.of("y")],
            mean_weight=self.stat("mass") / self.count,
        )

    @cached_property
    def source(self) -> Source:
        return self.dataset.source.map(self.encoder)

    def _order(self, mass: str | None, totals: Array) -> Order:
        return Order(self.source, "x", mass, self.stat("min_x"), self.stat("max_x"), self.stat("rows"), totals)

    @cached_property
    def order(self) -> Order:
        """x in order, by count of rows."""
        return self._order(FREQUENCY if self.dataset.has(FREQUENCY) else None, self.count)

    @cached_property
    def weighted_order(self) -> Order:
        return self._order(WEIGHT, self.count) if self.dataset.has(WEIGHT) else self.order

    @cached_property
    def n_clusters(self) -> Array | None:
        columns = self.clusterings[: len(self.dataset.roles.clusters)]
        fewest: Array | None = np.min([factor.sizes for factor in columns], axis=0) if columns else None
        return fewest

    @cached_property
    def cluster_signs(self) -> list[int]:
        """Inclusion and exclusion over `clusterings`."""
        return [-((-1) ** len(subset)) for subset in _subsets(len(self.dataset.roles.clusters))]

    @cached_property
    def nested(self) -> Array:
        """Whether each absorbed factor, in the order of `factors`, lies within clusters: group × factor."""
        first, n_columns = len(self.categorical), len(self.dataset.roles.clusters)
        nested = np.zeros((self.n_groups, len(self.absorbed)), dtype=bool)
        if not n_columns or not self.absorbed:
            return nested
        levels = [f"level{first + index}" for index in range(len(self.absorbed))]
        tables = self.source.reduce("checking nesting", partial(_cluster_ranges, levels, n_columns))
        for index, (factor, table) in enumerate(zip(self.factors[first:], tables, strict=True)):
            ranges = table.frame.sort(table.keys)
            for column in range(n_columns):
                spans = (ranges[f"min_{column}"] != ranges[f"max_{column}"]).to_numpy()
                nested[:, index] |= np.bincount(factor.group, spans, self.n_groups) == 0
        return nested


def _cluster_ranges(levels: list[str], n_columns: int, batch: pl.DataFrame) -> tuple[Table, ...]:
    ids = [pl.col(f"cluster_id{column}") for column in range(n_columns)]
    ends = [end for i, id_ in enumerate(ids) for end in (id_.min().alias(f"min_{i}"), id_.max().alias(f"max_{i}"))]
    return tuple(Table(aggregate(batch, [level], ends), (level,)) for level in levels)


def _subsets(count: int) -> list[tuple[int, ...]]:
    return [subset for size in range(1, count + 1) for subset in itertools.combinations(range(count), size)]


def numbered_groups(groups: pl.DataFrame, by: tuple[Variable, ...]) -> pl.DataFrame:
    return groups.select(*(variable.alias for variable in by), pl.int_range(pl.len(), dtype=pl.UInt32).alias(GROUP))


def build_sample(dataset: Dataset, *, pooled: bool = False) -> Sample:
    by = () if pooled else tuple(dataset.of("by"))
    categorical = [[variable] for variable in dataset.of("controls") if variable.is_key]
    absorbed, columns = dataset.factors("absorb"), dataset.factors("cluster")
    clusterings = [[variable for index in subset for variable in columns[index]] for subset in _subsets(len(columns))]
    wanted = [*categorical, *absorbed, *clusterings]
    keys = [tuple(variable.alias for variable in variables) for variables in wanted]
    found = profile(dataset, tuple(variable.alias for variable in by), keys)
    factors = []
    for variables, aliases, table in zip(wanted, keys, found.levels, strict=True):
        group = look_up(table, numbered_groups(found.groups, by)) if by else pl.lit(0, pl.UInt32)
        table = table.with_columns(group.alias(GROUP)).sort(GROUP, *aliases)
        factors.append(Factor(tuple(variables), table, found.groups.height))
    first, second = len(categorical), len(categorical) + len(absorbed)
    return Sample(
        dataset, by, found.groups, tuple(factors[:first]), tuple(factors[first:second]), tuple(factors[second:])
    )


def check_sample(sample: Sample) -> None:
    """Refuse a sample that nothing can be estimated from, and warn of doubtful labels."""
    dataset = sample.dataset
    for variable in sample.by:
        check_labels(variable, sample.groups[variable.alias], sample.notes)
    for factor in sample.categorical:
        [variable] = factor.variables
        if variable.dtype == pl.String and not any(map(variable.column.same_as, dataset.roles.categorical)):
            refuse_numbers_as_text(variable, factor.table[variable.alias], factor.table["rows"])
    for factor in (*sample.factors, *sample.clusterings[: len(dataset.roles.clusters)]):
        for variable in factor.variables:
            check_labels(variable, factor.table[variable.alias], sample.notes)
    if sample.categorical:
        largest = max(sample.categorical, key=lambda factor: factor.table.height)
        limits.check_limit(
            int(np.max(sum(factor.sizes - 1 for factor in sample.categorical))),
            limits.MAX_DUMMIES,
            f"controls: {largest.name!r} has {largest.labels.height:,} levels. The number of dummy columns",
            f"Use absorb={largest.name!r} for fixed effects, or cast it if it holds numbers.",
        )
    low, high = sample.stat("min_x"), sample.stat("max_x")
    if low.min() == high.max():
        value = dataset.x.axis.show(low[0])
        raise BinsError(f"{dataset.x.what} is constant ({value}) in the rows used. Bins need an x that varies.")
    rounding = float(np.spacing(max(abs(low.min()), abs(high.max()))))
    if rounding > dataset.x.axis.resolution > 0 and high.max() - low.min() < 1e6 * rounding:
        text = f"{dataset.x.what} spans too little for its size, so nearby values merge. Subtract its minimum first."
        sample.notes.add(BinningWarning, "rounding", text)
    for factor in sample.clusterings:
        if factor.sizes.max() < 2:
            within = " in every group" if sample.n_groups > 1 else ""
            raise BinsError(
                f"cluster: {factor.name!r} has one cluster{within}, and a clustered variance needs at least two. "
                "Cluster on a finer column, or remove cluster."
            )
