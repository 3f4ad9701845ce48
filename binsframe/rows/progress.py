"""A bar on standard error that counts the passes of work that lasts."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from typing import Any

DELAY_SECONDS = 2.0


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    def __init__(self, wanted: bool | None) -> None:
        self._wanted = _someone_is_watching() if wanted is None else wanted
        self._began = time.monotonic()
        self._bar: Any = None
        self._counting: tuple[str, int, int] | None = None
        self.passes = 0

    def start_pass(self, label: str) -> None:
        self.passes += 1
        self._show(*(self._counting or (f"pass {self.passes}, {label}", self.passes, None)))

    def count(self, label: str, steps: int) -> Iterator[int]:
        """Count steps of known number, such as bootstrap draws, in place of the passes inside them."""
        for step in range(steps):
            self._counting = (label, step, steps)
            self._show(*self._counting)
            yield step
        self._counting = None

    def _show(self, label: str, done: int, steps: int | None) -> None:
        if not self._wanted or time.monotonic() - self._began < DELAY_SECONDS:
            return
        fresh = self._bar is None or self._bar.total != steps
        if fresh:
            from tqdm import tqdm

            self.close()
            layout = None if steps else "{desc} [{elapsed}]"
            self._bar = tqdm(desc=f"binsframe: {label}", total=steps, initial=done, bar_format=layout, leave=False)
        self._bar.set_description_str(f"binsframe: {label}", refresh=steps is None)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
