"""Many estimands, each at points of its own, as a few: curves that are alike become one curve on their `Stack`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from binsframe.core.arrays import Array, starts_of
from binsframe.core.curve import Curve
from binsframe.core.estimand import Estimand
from binsframe.core.splines.grids import Points
from binsframe.core.splines.stack import Stack, alike, share_of_a_stack
from binsframe.core.threads import in_parallel

T = TypeVar("T")

_MOST_POINTS = 100_000  # of a bundle
_MOST_DRAWS = 4_000_000  # of all its coefficients
_WORTH_A_THREAD = 8  # curves of a bundle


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
        own = [curves[key] for key in keys]
        stack = Stack(keys, [curve.basis for curve in own])
        return Bundle(keys, own[0].stacked(stack, own), stack.points(points), starts, stack.functions)

    sizes = {
        key: max(
            len(wanted[key][1]) / _MOST_POINTS,
            share_of_a_stack(curve.basis.partition),
            curve.size * nsims / _MOST_DRAWS,
        )
        for key, curve in curves.items()
    }
    lists = list(alike({key: curves[key].kind if key in curves else None for key in wanted}, sizes))
    # Threads gain only on long arrays: on short ones they wait for each other's turn in the interpreter.
    long = [keys for keys in lists if len(keys) >= _WORTH_A_THREAD]
    found = [task(bundle(keys)) for keys in lists if len(keys) < _WORTH_A_THREAD]
    found += in_parallel(lambda keys: task(bundle(keys)), long)
    return {key: own for part in found for key, own in part.items()}
