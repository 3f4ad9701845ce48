"""One pool of threads, for batches of rows and for blocks of arithmetic. Both release the interpreter."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")

_MOST_THREADS = 8
_THREAD_NAME = "binsframe-pool"


@cache
def _pool(_process: int) -> tuple[ThreadPoolExecutor, int]:
    """Keyed by process, since threads do not survive a fork. A user who limits polars limits this too."""
    threads = min(int(os.environ.get("POLARS_MAX_THREADS") or os.cpu_count() or 1), _MOST_THREADS)
    return ThreadPoolExecutor(threads, thread_name_prefix=_THREAD_NAME), threads


def is_called_back() -> bool:
    """Whether a library started this thread, as polars does for a function inside a query.

    The library's other threads may be held up likewise, so work that is handed to them might never be done.
    """
    thread = threading.current_thread()
    # Python stands in for a thread that it did not start with a subclass of its own, which it does not export.
    is_stand_in = type(thread).__module__ == "threading" and type(thread).__name__ not in threading.__all__
    return is_stand_in and thread is not threading.main_thread()


def _submit(pool: ThreadPoolExecutor, task: Callable[[ItemT], ResultT], item: ItemT) -> Future[ResultT]:
    try:
        return pool.submit(task, item)
    except RuntimeError:  # Python shuts its pools when the main thread ends, and other threads may go on
        done: Future[ResultT] = Future()
        done.set_result(task(item))
        return done


def in_parallel(task: Callable[[ItemT], ResultT], items: Iterable[ItemT]) -> Iterator[ResultT]:
    """The results in order, with one item waiting so that no thread does. A task's own tasks run in turn."""
    is_nested = threading.current_thread().name.startswith(_THREAD_NAME)
    if (isinstance(items, list) and len(items) == 1) or is_nested or is_called_back():
        yield from map(task, items)
        return
    pool, threads = _pool(os.getpid())
    running: deque[Future[ResultT]] = deque()
    try:
        for item in items:
            running.append(_submit(pool, task, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def blocks(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
