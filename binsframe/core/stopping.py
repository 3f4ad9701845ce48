"""When an iterative solver stops."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Stopping:
    """Each solver has its own default for `max_iter`."""

    tol: float
    max_iter: int | None

    def failure(self, what: str, iterations: int, cause: str = "") -> str:
        return (
            f"{what} did not converge to tol={self.tol:g} in {iterations:,} iteration(s). "
            f"{cause}Raise max_iter, or loosen tol."
        )
