"""What surrounds every verb: its progress bar, its warnings, and the sample that it opens."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import threadpoolctl

from binsframe.errors import BinningWarning, BinsError, gathering_warnings, warn
from binsframe.fitting.losses import loss_for
from binsframe.fitting.variances import variance_for
from binsframe.request.records import Request
from binsframe.sample.checks import check_sample
from binsframe.sample.dropped_levels import without_idle_levels
from binsframe.sample.mistakes import warn_of_outcome_among_controls
from binsframe.sample.offsets import with_offset
from binsframe.sample.roles import resolve_roles
from binsframe.sample.sample import Sample, open_sample
from binsframe.sample.trimming import trimmed
from binsframe.sample.variables import Roles
from binsframe.sources.frame import Frame
from binsframe.sources.progress import Progress


@cache
def _thread_pools() -> Any:
    return threadpoolctl.ThreadpoolController()


class _SingleThreadedBlas:
    """Idle BLAS threads spin, and take cores from polars. Calls may overlap, so the last one restores."""

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._limit.restore_original_limits()


_SINGLE_THREADED_BLAS = _SingleThreadedBlas()


def _check_roles(request: Request, roles: Roles) -> None:
    if request.verb.compares and not roles.by:
        raise BinsError(f"by names no column, and {request.verb.name} compares groups. Name the grouping column.")
    if request.binning.same_bins and not roles.by and len(roles.outcomes) < 2:
        raise BinsError("same_bins=True shares bins between groups or outcomes: add by=, or remove it.")
    variance_for(request, roles).check(roles)


def open_request(frame: Frame, request: Request, progress: Progress, *, of_presence: bool = False) -> Sample:
    """With `of_presence`, x is read as whether it is missing."""
    is_assign, loss = not request.verb.has_outcome, loss_for(request.losses[0])
    roles = resolve_roles(frame, request.columns, needs_outcome=not is_assign)
    roles = replace(roles, axes=(replace(roles.x, is_presence=True),)) if of_presence else roles
    _check_roles(request, roles)
    warn_of_outcome_among_controls(frame, roles)
    # assign keeps every row, so it has no drops to announce.
    is_numbered = request.binning.subsample is not None
    levels = request.binning.levels if request.verb.takes_levels else None
    sample = open_sample(frame, roles, progress, numbered=is_numbered, announce_drops=not is_assign, levels=levels)
    if not (sample.roles.x.levels or of_presence):
        sample = trimmed(sample, request.trim, is_pooled=request.binning.same_bins)
    for outcome in sample.roles.outcomes:
        loss.check_outcome(outcome, sample.summary(outcome))
    sample = without_idle_levels(with_offset(sample, loss.link), request.columns.drop_singletons, loss.bounds)
    check_sample(sample, x_must_vary=not of_presence and not (is_assign and request.binning.knots is not None))
    if not is_assign and request.binning.min_bin_size and any(own.spacing == "even" for own in request.binnings):
        text = "min_bin_size withholds the least and greatest x, but even edges reveal them. Give knots as spacing."
        warn(BinningWarning, "revealed", text)
    return sample


@contextmanager
def calling(shows_progress: bool | None) -> Iterator[Progress]:
    """The call's warnings are given when it succeeds."""
    with gathering_warnings(), closing(Progress(shows_progress)) as progress, _SINGLE_THREADED_BLAS:
        yield progress
