"""Exact order statistics of a column in every group, found by counting passes.

What is known of a group is a sorted list of buckets of values. A question is answered by splitting the
buckets that it falls in, until each holds one value. No pass brings back more than a bounded table.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array, midpoint, starts_of
from binsframe.sample.factors import GROUP, of_key
from binsframe.sample.order.buckets import MOST_CELLS, Buckets, CellCounts, Grid, count_cells
from binsframe.sample.order.distinct import ValueSample
from binsframe.sample.order.locate import Locator
from binsframe.sources.source import Later, Source
from binsframe.sources.totals import Table, computed, tabulate

_ROWS_A_CELL = 1500
_ROWS_A_SPLIT = 4000


@dataclass(frozen=True)
class _Chosen:
    """The buckets that a pass looks into, as alternate intervals of a locator."""

    column: str
    mass: str | None
    locator: Locator | None  # None when each group has one bucket, and all are chosen
    inside: Array
    low: Array
    width: Array
    sieve: tuple[Grid, Array] | None = None  # the cells worth searching in

    def rows(self, batch: pl.DataFrame) -> pl.LazyFrame:
        columns = {"value": self.column} | ({"mass": self.mass} if self.mass else {})
        if self.locator is None:
            return batch.lazy().select(**columns, **({"slot": GROUP} if len(self.low) > 1 else {}))
        if self.sieve is not None:
            grid, marked = self.sieve
            batch = batch.select(self.column, *([self.mass] if self.mass else []))
            batch = batch[grid.positions_in(marked, batch[self.column].to_numpy())]
        rows = computed(batch.lazy().select(**columns, slot=self.locator.interval(self.column)))
        return rows.filter(pl.Series(self.inside).gather(rows["slot"])).lazy()

    def values(self, batch: pl.DataFrame) -> list[pl.DataFrame]:
        return [computed(self.rows(batch))]

    def histogram(self, splits: int, batch: pl.DataFrame) -> Table:
        value = pl.col("value")
        # Any rising function of the value will do, since each part reports its own least and greatest.
        part = ((value - of_key("slot", self.low)) / of_key("slot", self.width) * splits).cast(pl.Int64)
        key = part if len(self.low) == 1 else part + pl.col("slot").cast(pl.Int64) * (splits + 1)
        return _ranges("value", "mass" if self.mass else None, ("key",), self.rows(batch).with_columns(key=key))


def _ranges(column: str, mass: str | None, keys: tuple[str, ...], rows: pl.DataFrame | pl.LazyFrame) -> Table:
    sums = {"rows": None, "mass": pl.col(mass) if mass else None}
    return tabulate(rows, keys, sums, least={"low": pl.col(column)}, greatest={"high": pl.col(column)})


def _as_buckets(ranges: pl.DataFrame) -> Buckets:
    return Buckets(*(ranges[name].to_numpy() for name in ("low", "high", "rows", "mass")))


class Order:
    """`mass` names the column that rows are weighed by; the arrays give each group's range and size."""

    def __init__(
        self,
        source: Source,
        column: str,
        mass: str | None,
        low: Array,
        high: Array,
        rows: Array,
        totals: Array,
        counts: Later[CellCounts] | None = None,
    ) -> None:
        self._source, self._column, self._mass = source, column, mass
        whole = Buckets(low, high, rows.astype(np.int64), totals if mass else rows.astype(np.int64))
        self.groups = [whole.part(slice(group, group + 1)) for group in range(len(low))]
        # Counts add exactly. Sums of weights do not, and a tie must not hang on their rounding.
        self._slack = 1e-15 if mass is None else 1e-12
        # One group's values can be counted by arithmetic alone, several times faster than by a group-by.
        cells = int(np.clip(rows[0] // _ROWS_A_CELL, 64, MOST_CELLS))
        self._grid = Grid.over(low[0], high[0], cells) if len(low) == 1 else None
        self._counted = self._grid is None or mass is not None
        if counts is not None and not self._counted:
            self._grid, self._counted = counts.result().grid, True
            self.groups = [counts.result().buckets(whole)]
        self.rows = rows
        self.value_sample: ValueSample | None = None
        self.estimated = np.zeros(len(low), dtype=bool)

    def _settle(self, needed: Callable[[int, Buckets], Array], hold_all: bool = False) -> None:
        """Split buckets until none of those that `needed` names holds more than one value."""
        while any(len(buckets.open) for buckets in self.groups):
            chosen = [
                buckets.open_among(needed(group, buckets)) if len(buckets.open) else buckets.open
                for group, buckets in enumerate(self.groups)
            ]
            parts = [buckets.part(own) for buckets, own in zip(self.groups, chosen, strict=True)]
            rows = sum(int(part.rows.sum()) for part in parts)
            if not rows:
                return
            chosen_buckets, group_of_slot = self._choose(parts)
            if rows <= limits.HELD_VALUES or hold_all:
                slots, finer = self._read_values(chosen_buckets)
            elif not self._counted:
                slots, finer = None, self._read_grid()
            else:
                splits = max(min(rows // _ROWS_A_SPLIT, MOST_CELLS) // sum(map(len, chosen)), 64)
                slots, finer = self._read_histogram(chosen_buckets, splits)
            bounds = [0, len(finer.low)]
            if slots is not None:
                bounds = list(np.searchsorted(group_of_slot[slots], np.arange(len(self.groups) + 1)))
            self.groups = [
                buckets.replaced(own, finer.part(slice(*bounds[group : group + 2])))
                for group, (buckets, own) in enumerate(zip(self.groups, chosen, strict=True))
            ]

    def _choose(self, parts: list[Buckets]) -> tuple[_Chosen, Array]:
        low, high = (np.concatenate([getattr(part, end) for part in parts]) for end in ("low", "high"))
        if all(len(part.low) == len(whole.low) == 1 for part, whole in zip(parts, self.groups, strict=True)):
            return _Chosen(self._column, self._mass, None, low, low, high - low), np.arange(len(parts))
        breaks = [np.column_stack([np.nextafter(part.low, -np.inf), part.high]).ravel() for part in parts]
        sizes = np.array([len(own) + 1 for own in breaks])
        group_of_slot = np.repeat(np.arange(len(parts)), sizes)
        inside = (np.arange(sizes.sum()) - starts_of(sizes)[group_of_slot]) % 2 == 1
        slot_low, slot_width = np.zeros(len(inside)), np.ones(len(inside))
        slot_low[inside], slot_width[inside] = low, high - low
        sieve = None if self._grid is None else (self._grid, self._grid.overlapping(parts[0]))
        chosen = _Chosen(self._column, self._mass, Locator.of(breaks), inside, slot_low, slot_width, sieve)
        return chosen, group_of_slot

    def _read_values(self, chosen_buckets: _Chosen) -> tuple[Array | None, Buckets]:
        rows = pl.concat(self._source.reduce("ordering values", chosen_buckets.values), rechunk=False)
        if len(self.groups) == 1 and "slot" in rows.columns:
            rows = rows.drop("slot")
        keys = [name for name in ("slot", "value") if name in rows.columns]
        if rows.width > 1:
            # Sorting within each slot is quicker than sorting on two keys.
            in_order = pl.exclude("slot").sort_by("value").over("slot")
            rows = rows.sort("slot").with_columns(in_order) if "slot" in keys else rows.sort("value")
            values = rows["value"].to_numpy()
        else:
            values = rows["value"].to_numpy(writable=True)
            values.sort()
        slots = rows["slot"].to_numpy() if "slot" in keys else None
        fresh = np.ones(len(values), dtype=bool)
        np.not_equal(values[1:], values[:-1], out=fresh[1:])
        if slots is not None:
            fresh[1:] |= slots[1:] != slots[:-1]
        if fresh.all():
            counts = np.broadcast_to(np.int64(1), len(values))
            return slots, Buckets(values, values, counts, rows["mass"].to_numpy() if self._mass else counts)
        starts = np.flatnonzero(fresh)
        values, counts = values[starts], np.diff(starts, append=len(fresh))
        mass = np.add.reduceat(rows["mass"].to_numpy(), starts) if self._mass else counts
        return None if slots is None else slots[starts], Buckets(values, values, counts, mass)

    def _read_grid(self) -> Buckets:
        self._counted = True
        counts = self._source.reduce("counting values", partial(count_cells, self._column, self._grid))
        assert counts is not None
        return counts.buckets(self.groups[0])

    def _read_histogram(self, chosen_buckets: _Chosen, splits: int) -> tuple[Array | None, Buckets]:
        table = self._source.reduce("narrowing down values", partial(chosen_buckets.histogram, splits)).sorted()
        return table["key"].to_numpy() // (splits + 1), _as_buckets(table)

    def quantiles(self, targets: list[Array]) -> list[Array]:
        """The least value whose cumulative mass passes each target, or the midpoint where it equals it."""
        self._settle(lambda group, buckets: np.concatenate(buckets.passing(targets[group], self._slack)))
        return [
            midpoint(*(buckets.low[index] for index in buckets.passing(own, self._slack)))
            for buckets, own in zip(self.groups, targets, strict=True)
        ]

    def _split_at(self, breaks: list[Array]) -> None:
        def straddling(group: int, buckets: Buckets) -> Array:
            following = np.minimum(buckets.upto(breaks[group]), len(buckets.low) - 1)
            return following[(buckets.low[following] <= breaks[group]) & (breaks[group] < buckets.high[following])]

        self._settle(straddling)

    def mass_between(self, breaks: list[Array]) -> list[Array]:
        """The mass of each interval (break, next break], with one more interval than breaks."""
        self._split_at(breaks)
        masses = []
        for buckets, own in zip(self.groups, breaks, strict=True):
            bounds = buckets.bounds(own)
            below = buckets.cumulative[bounds - 1] * (bounds > 0)
            masses.append(below[1:] - below[:-1])
        return masses

    def distinct_between(self, breaks: list[Array], enough: Array) -> list[Array]:
        """The distinct values in each interval. A count of a group's `enough` or more is a lower bound."""
        self._split_at(breaks)

        def in_sparse_intervals(group: int, buckets: Buckets) -> Array:
            bounds = buckets.bounds(breaks[group])
            interval = np.searchsorted(bounds[1:-1], buckets.open, side="right")
            return np.asarray(buckets.open[np.diff(bounds)[interval] < enough[group]])

        self._settle(in_sparse_intervals)
        return [bounds[1:] - bounds[:-1] for bounds in map(Buckets.bounds, self.groups, breaks)]

    def distinct_upto(self, enough: Array) -> Array:
        """Each group's distinct values, counted no further than needed to reach `enough`."""
        self._settle(lambda group, buckets: buckets.open[: None if len(buckets.low) < enough[group] else 0])
        return np.array([len(buckets.low) for buckets in self.groups])

    def rows_a_value(self) -> Array:
        """Among the values that have been looked at, which is a cheap sign of ties."""
        known = [np.delete(own.rows, own.open) if len(own.open) else own.rows for own in self.groups]
        return np.array([own.mean() if len(own) else 1.0 for own in known])

    def prepare_distinct(self, source: Source) -> None:
        """Say that `distinct` will be asked for, so that any sample it needs is taken in the next pass of `source`."""
        if self.value_sample is None and not source.in_memory and self.rows.sum() > limits.HELD_VALUES:
            self.value_sample = ValueSample(source, self._column, self.rows)

    @cached_property
    def distinct(self) -> Array:
        """Each group's distinct values: exact, unless a streaming source has too many to hold."""
        self.prepare_distinct(self._source)
        estimate = np.zeros(len(self.groups)) if self.value_sample is None else self.value_sample.distinct()
        self.estimated = estimate > limits.HELD_VALUES / len(self.groups)
        self._settle(
            lambda group, buckets: buckets.open[: 0 if self.estimated[group] else None], self._source.in_memory
        )
        return np.where(self.estimated, np.round(estimate), [len(buckets.low) for buckets in self.groups])


def order_of(source: Source, column: str, mass: str | None, n_groups: int) -> Order:
    """The order of a column whose ranges are not yet known. Every group must have rows."""
    keys = (GROUP,) if n_groups > 1 else ()
    whole = _as_buckets(source.reduce("finding ranges", partial(_ranges, column, mass, keys)).sorted())
    return Order(source, column, mass, whole.low, whole.high, whole.rows, whole.mass)


def weighted_quantiles(source: Source, column: str, mass: str | None, taus: Array) -> Array:
    """Quantiles of a column. `taus` has an entry, or a row of them, for each group, and so has the result."""
    order = order_of(source, column, mass, len(taus))
    targets = [own * buckets.cumulative[-1:] for own, buckets in zip(taus, order.groups, strict=True)]
    return np.reshape(order.quantiles(targets), taus.shape)
