"""What surrounds every verb: its progress bar, its warnings, and the sample that it opens."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import threadpoolctl

from binsframe.errors import BinsError, Notes
from binsframe.request.records import Request
from binsframe.sample.dataset import open_dataset
from binsframe.sample.roles import Roles, resolve_roles
from binsframe.sample.sample import Sample, build_sample, check_sample
from binsframe.sample.singletons import without_singletons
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
    vcov = request.inference.vcov
    if request.verb in ("pwc", "diff") and not roles.by:
        raise BinsError(f"by names no column, and {request.verb} compares groups. Name the grouping column.")
    if vcov in ("HC2", "HC3") and len(roles.absorb) > 1:
        raise BinsError(
            f"vcov={vcov!r} is built for one absorbed factor, and there are {len(roles.absorb)}. "
            "Pass the smaller ones as categorical=, or use vcov='robust'."
        )
    if vcov == "bootstrap" and len(roles.clusters) > 1:
        raise BinsError("vcov='bootstrap' takes one cluster column at most. Use vcov='robust' for several.")


@contextmanager
def opened(frame: Frame, request: Request) -> Iterator[Sample]:
    """The sample of a request. The call's warnings are given when it succeeds."""
    roles = resolve_roles(frame, request.variables, needs_outcome=request.verb != "assign")
    _check_roles(request, roles)
    notes, progress = Notes(), Progress(request.progress)
    try:
        with _SINGLE_THREADED_BLAS:
            # assign keeps every row, so it has no drops to announce.
            drops = Notes() if request.verb == "assign" else notes
            dataset = open_dataset(frame, roles, drops, progress, numbered=request.binning.subsample is not None)
            sample = build_sample(replace(dataset, notes=notes))
            if request.variables.drop_singletons:
                sample = without_singletons(sample)
            check_sample(sample)
            yield sample
    finally:
        progress.close()
    notes.warn()
