"""The results of several calls as one frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import polars as pl

from binsframe.errors import BinsError
from binsframe.output.schemas import SPECIFICATION


def _refuse_mixed_types(frames: Sequence[Any]) -> None:
    for name in {"x", "x_at_max"}.intersection(frames[0].columns):
        if len(kinds := {str(frame[name].dtype): frame for frame in frames}) > 1:
            one, other = (
                f"{next(iter(own['term'])) if 'term' in own else 'x'!r} ({kind})"
                for kind, own in list(kinds.items())[:2]
            )
            raise BinsError(
                f"{one} and {other} cannot share the column {name}: dates cannot with numbers, nor with dates in "
                "another time zone. Make a call for each kind."
            )


def stacked(frames: Sequence[Any]) -> Any:
    """They are all polars frames, or all pandas frames. Only some may have levels."""
    _refuse_mixed_types(frames := [frame for frame in frames if len(frame)] or frames[:1])
    if isinstance(frames[0], pd.DataFrame):
        return pd.concat(frames, ignore_index=True)
    return pl.concat(frames, how="diagonal")


def by_specification(frames: Mapping[str, Any]) -> Any:
    result, names = stacked(list(frames.values())), [name for name, frame in frames.items() for _ in range(len(frame))]
    if isinstance(result, pl.DataFrame):
        return result.insert_column(0, pl.Series(SPECIFICATION, names, dtype=pl.String))
    result.insert(0, SPECIFICATION, names)
    return result
