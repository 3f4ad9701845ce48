"""A bar on standard error that counts the passes of work that lasts."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

DELAY_SECONDS = 2.0


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """The work says where it is, and a thread keeps the bar fresh, since one pass can take minutes."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = _someone_is_watching() if wanted is None else wanted
        self._began, self._passes = time.monotonic(), 0
        self._state: tuple[str, int, int | None] = ("reading", 0, None)  # a label, steps done, and steps in all
        self._counting = False
        self._bar: Any = None
        self._lock, self._closed = threading.Lock(), threading.Event()
        if self._wanted:
            threading.Thread(target=self._keep_fresh, daemon=True).start()

    def start_pass(self, label: str) -> None:
        self._passes += 1
        if not self._counting:
            self._state = (f"pass {self._passes}, {label}", 0, None)
            self._show()

    def count(self, label: str, steps: int) -> Iterator[int]:
        """Count steps of known number, such as bootstrap draws, in place of the passes inside them."""
        is_inner, self._counting = self._counting, True
        for step in range(steps):
            self._state = self._state if is_inner else (label, step, steps)
            self._show()
            yield step
        self._counting = is_inner

    def _keep_fresh(self) -> None:
        while not self._closed.wait(0.5):
            self._show()

    def _show(self) -> None:
        elapsed = time.monotonic() - self._began
        if not self._wanted or elapsed < DELAY_SECONDS:
            return
        from tqdm import tqdm

        with self._lock:
            if self._closed.is_set():
                return
            label, done, steps = self._state
            text = f"binsframe: {label}" + ("" if steps else f" [{tqdm.format_interval(elapsed)}]")
            if self._bar is None or self._bar.total != steps:
                self._clear()
                self._bar = tqdm(
                    desc=text, total=steps, initial=done, bar_format=None if steps else "{desc}", leave=False
                )
            self._bar.set_description_str(text, refresh=steps is None)
            self._bar.update(done - self._bar.n)

    def _clear(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self._clear()
