"""polars' threads do not survive a fork, and a query that waits for them never returns."""

from __future__ import annotations

import multiprocessing
import os
import threading
from functools import cache

import polars as pl

from binsframe.errors import BinsError

_PATIENCE_SECONDS = 3.0  # for queries that take milliseconds
_IMPORTED_IN = os.getpid()


def _may_be_forked() -> bool:
    is_worker = multiprocessing.parent_process() is not None
    return os.getpid() != _IMPORTED_IN or (is_worker and multiprocessing.get_start_method(allow_none=True) == "fork")


def _use_threads() -> None:
    query = pl.LazyFrame({"key": [2, 1, 2], "value": [1.0, 2.0, 3.0]}).group_by("key").sum().sort("key", "value")
    query.collect(engine="in-memory")
    query.collect(engine="streaming")


@cache
def _trial(_process: int) -> threading.Thread:
    thread = threading.Thread(target=_use_threads, daemon=True)
    thread.start()
    thread.join(_PATIENCE_SECONDS)
    return thread


def refuse_if_stalled() -> None:
    """A fork does no harm if the parent had not yet started the threads, which only a trial can tell."""
    if _may_be_forked() and _trial(os.getpid()).is_alive():
        raise BinsError(
            "This process was forked from one that had used polars, which cannot run after that. Start the workers "
            "with multiprocessing.get_context('spawn'), or use by= for many groups in one call."
        )
