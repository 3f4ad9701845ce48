"""screen's rows for each x, and their ranking."""

from __future__ import annotations

from typing import Any

import polars as pl

from binsframe.bins.given import for_its_x
from binsframe.core.simulate import holm
from binsframe.errors import BinsError, InferenceWarning, holding_warnings, warn
from binsframe.output import schemas
from binsframe.output.schemas import Publisher
from binsframe.request.records import Request
from binsframe.run.single import method_of
from binsframe.sources.frame import Frame
from binsframe.sources.progress import Progress
from binsframe.verbs import screen
from binsframe.verbs.call import open_request


def screened(frame: Frame, request: Request, progress: Progress) -> tuple[Publisher, pl.DataFrame]:
    """An x that fails keeps its rows, since whether it is missing may still tell."""
    found: dict[screen.Key, dict[str, Any]] = {}
    sample, missing, failure = None, {}, None
    try:
        sample = open_request(frame, request, progress)
        found = dict(screen.screen(sample, for_its_x(request, sample, is_one_of_many=True), method_of(request)))
    except BinsError as error:
        failure = error
    if sample is None or sample.dropped is not None:
        with holding_warnings():  # they have been given
            sample = open_request(frame, request, progress, of_presence=True)
            missing = dict(screen.of_presence(sample, request))
    if failure is not None:
        warn(InferenceWarning, "failed", f"Its row is null. {failure}")
    elif missing and sum(row["nobs"] for row in found.values()) < sum(row["n_missing"] for row in missing.values()) / 9:
        text = "It is missing in over nine rows of ten. Its r2 is of the others alone, and may rank high by chance."
        warn(InferenceWarning, "sparse", text)
    places = [(group, key, y.name) for group, key in enumerate(sample.group_keys) for y in sample.roles.outcomes]
    rows = [
        {"outcome": y, "n_missing": 0} | found.get((key, y), {}) | missing.get((key, y), {}) for _, key, y in places
    ]
    publisher = Publisher.of(frame, sample)
    return publisher, publisher.polars(
        schemas.SCREEN, publisher.columns(schemas.SCREEN, rows), [own for own, *_ in places]
    )


def ranked(parts: list[tuple[Publisher, pl.DataFrame]]) -> Any:
    rows = pl.concat(own for _, own in parts)
    groups = [pl.nth(place) for place in range(rows.width - len(schemas.SCREEN))]
    adjusted = pl.col("p_constant").map_batches(
        lambda own: pl.Series(holm(own.to_numpy().astype(float)), nan_to_null=True), pl.Float64
    )
    order = pl.col("outcome").cast(pl.Enum(rows["outcome"].unique(maintain_order=True)))
    rows = rows.with_columns(p_holm=adjusted.over(*groups, "outcome"))
    return parts[0][0].export_grouped(rows.sort(*groups, order, -pl.col("r2"), nulls_last=True, maintain_order=True))
