"""Many estimands, each at points of its own, as a few: curves that are alike become one curve on their `Stack`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from binsframe.core.arrays import Array, starts_of
from binsframe.core.curve import Curve
from binsframe.core.estimand import Estimand
from binsframe.core.finite_sample import Correction, Pooling, Windows
from binsframe.core.splines.grids import Points
from binsframe.core.splines.stack import Stack, alike, kind_of, share_of_a_stack
from binsframe.core.threads import in_parallel

T = TypeVar("T")

_MOST_POINTS = 40_000  # of a bundle
_MOST_DRAWS = 1_500_000  # of all its coefficients
_WORTH_A_THREAD = 8  # curves of a bundle


@dataclass(frozen=True, kw_only=True)
class _StackedCurve(Curve):
    stack: Stack
    parts: Sequence[Curve]

    @cached_property
    def root(self) -> Array:
        return self.stack.matrix([part.root for part in self.parts])


def _kind(estimand: Estimand) -> Hashable | None:
    """None for what has more to it than values by bin and blocks by group."""
    if (
        not isinstance(estimand, Curve)
        or (of_basis := kind_of(estimand.basis.partition, estimand.basis.degree)) is None
    ):
        return None
    if estimand.average is not None or estimand.shared_root is not None or estimand.null_directions.size:
        return None
    pooling = estimand.correction and estimand.correction.pooling
    optional = estimand.covariance, estimand.correction, pooling, pooling and pooling.dispersion
    return of_basis, estimand.deriv, id(estimand.link), estimand.stream, *(part is None for part in optional)


def _joined(records: Sequence[Any], name: str) -> Any:
    parts = [getattr(record, name) for record in records]
    return None if parts[0] is None else np.concatenate(parts)


def _pooling(stack: Stack, parts: Sequence[Pooling]) -> Pooling:
    misfit = None
    if any(own.misfit is not None for own in parts):
        misfit = stack.matrix([0 * own.unit_covariance if own.misfit is None else own.misfit for own in parts])
    return Pooling(
        windows=Windows(stack.basis.partition, np.concatenate([own.windows.widenings for own in parts])),
        unit_covariance=stack.matrix([own.unit_covariance for own in parts]),
        misfit=misfit,
        **{name: _joined(parts, name) for name in Pooling.BY_BIN},
    )


def _stacked(stack: Stack, curves: Sequence[Curve]) -> Curve:
    if len(curves) == 1:
        return curves[0]
    covariances = [curve.covariance for curve in curves if curve.covariance is not None]
    corrections, correction = [curve.correction for curve in curves if curve.correction is not None], None
    if corrections:
        poolings = [own.pooling for own in corrections if own.pooling is not None]
        correction = Correction(_joined(corrections, "df"), np.nan, _pooling(stack, poolings) if poolings else None)
    lacks_error = np.zeros(stack.bin_starts[-1], dtype=bool)
    for bins, curve in zip(stack.bins, curves, strict=True):
        for marked in curve.without_error.values():
            lacks_error[bins] |= marked
    return _StackedCurve(
        basis=stack.basis,
        null_directions=np.zeros((stack.basis.size, 0)),
        covariance=stack.matrix(covariances) if covariances else None,
        without_error={"any": lacks_error},
        correction=correction,
        stack=stack,
        parts=curves,
        **{name: _joined(curves, name) for name in ("coefficients", "origin", "boundary")},
        **{name: getattr(curves[0], name) for name in ("link", "deriv", "stream")},
    )


def _stack_of(keys: list[int], curves: Sequence[Curve]) -> Stack:
    return Stack(keys, [curve.basis for curve in curves])


def pooled_noises(curves: Mapping[int, Curve]) -> dict[int, Array]:
    """Each curve's `pooled_noise`."""
    found: dict[int, Array] = {}
    sizes = {key: share_of_a_stack(curve.basis.partition) for key, curve in curves.items()}
    for keys in alike({key: _kind(curve) for key, curve in curves.items()}, sizes):
        stack = _stack_of(keys, own := [curves[key] for key in keys])
        noise = _stacked(stack, own).pooled_noise
        found |= {key: noise[bins] for key, bins in zip(keys, stack.bins, strict=True)}
    return found


@dataclass(frozen=True)
class Bundle:
    """One estimand whose points are those of all `keys` in turn."""

    keys: list[int]
    estimand: Estimand
    points: Points
    starts: Array  # of each key's points
    coefficients: list[slice] | None  # each key's, if there are several


def in_bundles(
    task: Callable[[Bundle], dict[int, T]], wanted: Mapping[int, tuple[Estimand, Points]], nsims: int = 0
) -> dict[int, T]:
    """What the task finds for each key. It may run in a thread, and so cannot warn."""
    curves = {key: estimand for key, (estimand, _) in wanted.items() if isinstance(estimand, Curve)}

    def bundle(keys: list[int]) -> Bundle:
        points = [wanted[key][1] for key in keys]
        starts = starts_of(list(map(len, points)))
        if len(keys) == 1:
            return Bundle(keys, wanted[keys[0]][0], points[0], starts, None)
        stack = _stack_of(keys, own := [curves[key] for key in keys])
        return Bundle(keys, _stacked(stack, own), stack.points(points), starts, stack.functions)

    sizes = {
        key: max(
            len(wanted[key][1]) / _MOST_POINTS,
            share_of_a_stack(curve.basis.partition),
            curve.size * nsims / _MOST_DRAWS,
        )
        for key, curve in curves.items()
    }
    lists = list(alike({key: _kind(estimand) for key, (estimand, _) in wanted.items()}, sizes))
    # Threads gain only on long arrays: on short ones they wait for each other's turn in the interpreter.
    long = [keys for keys in lists if len(keys) >= _WORTH_A_THREAD]
    found = [task(bundle(keys)) for keys in lists if len(keys) < _WORTH_A_THREAD]
    found += in_parallel(lambda keys: task(bundle(keys)), long)
    return {key: own for part in found for key, own in part.items()}
