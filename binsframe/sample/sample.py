"""The estimation sample: the complete rows, with their groups and levels numbered."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, starts_of
from binsframe.core.equations.effects import Effects
from binsframe.groups import PerGroup
from binsframe.sample.arms import with_arms
from binsframe.sample.cleaning import Audit, audit, drop_incomplete, parse
from binsframe.sample.encoder import Encoder
from binsframe.sample.factors import GROUP, Factor, cluster_column, level_column, look_up
from binsframe.sample.interactions import is_part, with_interactions
from binsframe.sample.labels import check_factor, find_label
from binsframe.sample.levels import with_levels
from binsframe.sample.mistakes import warn_of_mistakes
from binsframe.sample.order.buckets import count_cells
from binsframe.sample.order.statistics import Order
from binsframe.sample.profile import Sizes, Summary, check_groups, profile_batch
from binsframe.sample.revision import revisions
from binsframe.sample.variables import FREQUENCY, WEIGHT, Roles, Term, Variable, aliases
from binsframe.sources.frame import Frame, evaluating
from binsframe.sources.progress import Progress
from binsframe.sources.source import Later, Source
from binsframe.sources.text import as_text
from binsframe.sources.totals import Table, tabulate


@dataclass(frozen=True)
class Sample:
    roles: Roles
    rows: Source  # with the user's labels, and numbers in the user's units
    keys: pl.DataFrame  # each group's labels and its number
    sizes: Sizes
    summaries: dict[str, Summary]  # by alias
    categorical: tuple[Factor, ...]
    absorbed: tuple[Factor, ...]  # in the user's order
    clusterings: tuple[Factor, ...]  # each cluster column, and then their intersections
    dropped: Table | None = None  # rows left out of each group, singletons among them
    singletons: Table | None = None
    # Two shortcuts for a scan: its columns as they are read, if no row was dropped, and a first count of x.
    unfiltered: Source | None = None
    cell_counts: Later[Any] | None = None
    # The effects' equations do not depend on the bins, so each group's are kept for all of its least-squares fits.
    solvers: dict[int, Effects] = field(default_factory=dict, init=False)
    # Nor does it depend on them whether x has variation of its own. These groups are known to have it.
    varying: set[int] = field(default_factory=set, init=False)

    @property
    def n_groups(self) -> int:
        return self.keys.height

    @property
    def count(self) -> Array:
        return self.sizes.count

    @cached_property
    def group_keys(self) -> list[tuple[Any, ...]]:
        return self.keys.drop(GROUP).rows() if self.roles.by else [()]

    @cached_property
    def groups(self) -> PerGroup[int]:
        """Each group's number, under the label that it has in a legend or a message."""
        labels = [
            ", ".join(f"{variable.name} = {as_text(own)}" for variable, own in zip(self.roles.by, key, strict=True))
            for key in self.group_keys
        ]
        return PerGroup.of([label or None for label in labels], range(self.n_groups))

    def find_group(self, label: Any, what: str) -> int:
        return find_label(label, self.group_keys, what, self.roles.by[0].column.offset if self.roles.by else None)

    def summary(self, variable: Variable) -> Summary:
        return self.summaries[variable.alias]

    def by_group(self, counts: Table | None) -> Array:
        """A table of counts by the groups' labels, as an array."""
        if counts is None:
            return np.zeros(self.n_groups)
        found = look_up(self.keys, counts.frame) if self.roles.by else counts.frame.to_series()
        return found.cast(pl.Float64).fill_null(0).to_numpy()

    @cached_property
    def pooled(self) -> Sample:
        """The same rows as one group."""
        return describe_rows(replace(self.roles, by=()), self.rows)

    def along(self, axis: Variable) -> Sample:
        """Just enough of the sample to place knots on one of its axes, which becomes its x."""
        roles = replace(
            self.roles, outcomes=(), axes=(axis,), controls=(), absorb=(), clusters=(), offsets=(), doses=(), rates=()
        )
        counts = self.cell_counts if axis == self.roles.x else None
        return replace(self, roles=roles, categorical=(), absorbed=(), clusterings=(), cell_counts=counts)

    @cached_property
    def effects(self) -> tuple[Factor, ...]:
        """The absorbed factors as they are solved for: the one with most levels first."""
        return tuple(sorted(self.absorbed, key=lambda factor: -factor.table.height))

    @property
    def factors(self) -> tuple[Factor, ...]:
        """In the order of the design: dummies, then effects."""
        return (*self.categorical, *self.effects)

    @property
    def clusters(self) -> tuple[Factor, ...]:
        return self.clusterings[: len(self.roles.clusters)]

    @cached_property
    def n_clusters(self) -> Array | None:
        """Of the cluster column that has fewest."""
        return np.min([factor.n_levels for factor in self.clusters], axis=0) if self.clusters else None

    @cached_property
    def level_starts(self) -> Array:
        """Where each group's run of levels begins."""
        return starts_of(sum((factor.n_levels for factor in self.factors), np.zeros(self.n_groups)))

    def first_levels(self, index: int) -> Array:
        """The number of the first level of a factor in each group."""
        return self.level_starts[:-1] + sum(factor.n_levels for factor in self.factors[:index])

    @cached_property
    def encoder(self) -> Encoder:
        levels = {level_column(i): factor.codes(self.first_levels(i)) for i, factor in enumerate(self.factors)}
        levels |= {cluster_column(i): factor.codes(factor.starts[:-1]) for i, factor in enumerate(self.clusterings)}
        controls = {own.alias: self.summary(own) for own in (*self.roles.numeric, *self.roles.doses)}
        for arm in aliases(self.roles.doses) if len(self.roles.doses) > 1 else ():  # each stays 0 in the others' rows
            controls[arm] = replace(controls[arm], mean=np.zeros(self.n_groups))
        return Encoder(
            groups=self.keys if self.n_groups > 1 else None,
            levels=levels,
            controls=controls,
            kept=aliases((*self.roles.axes, *self.roles.outcomes, *self.roles.offsets, *self.roles.rates)),
            mean_weight=self.sizes.mass / self.count,
        )

    @cached_property
    def encoded(self) -> Source:
        return self.rows.map(self.encoder)

    def order_of(self, variable: Variable, *, weighted: bool = False) -> Order:
        """An axis in order, by count of rows or by weight."""
        mass = FREQUENCY if self.roles.has(FREQUENCY) else None
        if weighted and self.roles.has(WEIGHT):
            mass = WEIGHT
        if self.unfiltered is None or self.unfiltered.in_memory:
            source = self.encoded
        else:
            # No other column can rule a row out, so a scan need not read the others.
            read = (variable, *self.roles.by, *self.roles.weights)
            encoder = replace(self.encoder, levels={}, controls={}, kept=(variable.alias,))
            source = self.unfiltered.select(aliases(read)).map(partial(parse, read)).map(encoder)
        summary = self.summary(variable)
        counts = self.cell_counts if variable == self.roles.x else None
        return Order(source, variable.alias, mass, summary.low, summary.high, self.sizes.rows, self.count, counts)

    @cached_property
    def order(self) -> Order:
        return self.order_of(self.roles.x)

    @cached_property
    def weighted_order(self) -> Order:
        return self.order_of(self.roles.x, weighted=True) if self.roles.has(WEIGHT) else self.order

    @cached_property
    def nested(self) -> Array:
        """Whether each of `effects` lies within clusters: group × factor."""
        is_a_cluster = [any(map(factor.has_columns_of, self.clusters)) for factor in self.effects]
        nested = np.tile(np.array(is_a_cluster, dtype=bool), (self.n_groups, 1))
        others = [index for index, known in enumerate(is_a_cluster) if not known]
        if not self.clusters or not others:
            return nested
        columns = list(map(cluster_column, range(len(self.clusters))))
        levels = [level_column(len(self.categorical) + index) for index in others]
        tables = self.encoded.reduce("checking nesting", partial(cluster_ranges, levels, columns))
        for index, table in zip(others, tables, strict=True):
            ranges = table.sorted()
            for column in columns:
                spans = (ranges[f"least {column}"] != ranges[f"greatest {column}"]).to_numpy()
                nested[:, index] |= np.bincount(self.effects[index].group, spans, self.n_groups) == 0
        return nested


def cluster_ranges(levels: list[str], clusters: list[str], batch: pl.DataFrame) -> tuple[Table, ...]:
    """For each factor: the least and the greatest number of a cluster among each level's rows."""
    least, greatest = ({f"{end} {name}": pl.col(name) for name in clusters} for end in ("least", "greatest"))
    return tuple(tabulate(batch, [level], {}, least, greatest) for level in levels)


def cluster_subsets(n_columns: int) -> list[tuple[int, ...]]:
    """The cluster columns that are intersected in each of `Sample.clusterings`."""
    return [subset for size in range(1, n_columns + 1) for subset in itertools.combinations(range(n_columns), size)]


def describe_rows(roles: Roles, rows: Source) -> Sample:
    """One pass finds the groups and levels of rows that are already complete."""
    subsets = cluster_subsets(len(roles.clusters))
    clusterings: list[Term] = [sum((roles.clusters[index] for index in subset), ()) for subset in subsets]
    terms = [*roles.categorical, *roles.absorb, *clusterings]
    profile = rows.reduce("finding groups", partial(profile_batch, roles, terms))
    groups = profile.groups.sorted()
    check_groups(groups.height)
    numbers = pl.Series(GROUP, np.arange(groups.height, dtype=np.uint32))
    keys = pl.DataFrame([*map(groups.get_column, aliases(roles.by)), numbers])
    factors = []
    for term, levels in zip(terms, profile.levels, strict=True):
        group = look_up(levels.frame, keys) if roles.by else pl.lit(0, pl.UInt32)
        table = levels.frame.with_columns(group.alias(GROUP)).sort(GROUP, *aliases(term))
        factors.append(Factor(term, table, groups.height))
    first, second = len(roles.categorical), len(roles.categorical) + len(roles.absorb)
    by_role = tuple(factors[:first]), tuple(factors[first:second]), tuple(factors[second:])
    return Sample(roles, rows, keys, Sizes.of(groups), profile.summaries(roles), *by_role)


def _first_pass(roles: Roles, read: Source) -> tuple[Sample, Audit]:
    """The rows are checked, described and first counted in one pass."""
    parsed = read.map(partial(parse, roles.variables))
    audited = parsed.later("checking rows", partial(audit, roles))
    # A scan cannot wait to learn whether any row is incomplete.
    is_clean = read.in_memory and not audited.result().lost
    complete = parsed if is_clean else parsed.map(partial(drop_incomplete, roles.variables))
    counts = None
    if not (read.in_memory or roles.by or roles.has(FREQUENCY)):
        counts = complete.later("counting values", partial(count_cells, roles.x.alias, None))
    sample = replace(describe_rows(roles, complete), cell_counts=counts)
    found = audited.result()
    if found.lost:
        return replace(sample, dropped=found.by_group), found
    return replace(sample, rows=parsed, unfiltered=read), found


def _with_columns(sample: Sample, step: Callable[[Roles, Source], tuple[Roles, Source]]) -> Sample:
    """Those that could be formed only once the levels were known."""
    for factor in sample.categorical:
        check_factor(factor)
    described = describe_rows(*step(sample.roles, sample.rows))
    return replace(described, dropped=sample.dropped, unfiltered=sample.unfiltered, cell_counts=sample.cell_counts)


def open_sample(
    frame: Frame,
    roles: Roles,
    progress: Progress,
    *,
    numbered: bool,
    announce_drops: bool,
    levels: tuple[str, ...] | None,
) -> Sample:
    """`levels` is None unless x may be text."""
    read, schema = frame.open(roles.projection, progress, numbered)
    roles = roles.typed(schema)
    with evaluating():
        roles = roles if levels is None else replace(roles, axes=(with_levels(roles.x, read, levels),))
        sample, found = _first_pass(roles, read)
        if revised := revisions(roles, sample.keys, (*sample.factors, *sample.clusters), found.glimpse, read):
            sample, found = _first_pass(roles.changed(lambda variable: revised.get(variable.alias, variable)), read)
    found.report(sample.roles.variables, announce_drops)
    warn_of_mistakes(sample.roles, found.glimpse, found.rows - found.lost)
    if any(dose.is_key for dose in sample.roles.doses):
        sample = _with_columns(sample, with_arms)
    return _with_columns(sample, with_interactions) if any(map(is_part, roles.controls)) else sample
