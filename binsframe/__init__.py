"""Binned scatter plots with valid inference. Importing this adds `.bins` to polars and pandas frames.

The examples in every docstring use this frame:

>>> import warnings, numpy as np, polars as pl, binsframe
>>> rng = np.random.default_rng(0)
>>> df = pl.DataFrame({"x": rng.random(1000), "w": rng.normal(size=1000), "g": ["a", "b"] * 500})
>>> df = df.with_columns(y=(3 * pl.col("x")).sin() + pl.col("w") / 2 + rng.normal(0, 0.3, 1000))
>>> df.bins.reg("y", "x", controls="w", nbins=10).shape
(10, 20)
"""

from typing import TYPE_CHECKING

from binsframe.accessor import Bins
from binsframe.errors import (
    BinningWarning,
    BinsError,
    BinsWarning,
    ControlWarning,
    ConvergenceError,
    DroppedRowsWarning,
    InferenceWarning,
    LabelWarning,
    LimitError,
)
from binsframe.request.hypotheses import AtLeast, AtMost, Equals, Fitted, Poly
from binsframe.request.losses import Huber, Lp, Trimmed
from binsframe.request.variances import NeweyWest

if TYPE_CHECKING:
    from binsframe.output.fit import Fit
else:

    def __getattr__(name: str) -> type:
        """`Fit` brings scipy with it, so it is loaded when it is asked for."""
        if name != "Fit":
            raise AttributeError(f"module 'binsframe' has no attribute {name!r}")
        from binsframe.output.fit import Fit

        return Fit

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__version__ = "0.4.0"

__all__ = [
    "AtLeast",
    "AtMost",
    "BinningWarning",
    "Bins",
    "BinsError",
    "BinsWarning",
    "ControlWarning",
    "ConvergenceError",
    "DroppedRowsWarning",
    "Equals",
    "Fit",
    "Fitted",
    "Huber",
    "InferenceWarning",
    "LabelWarning",
    "LimitError",
    "Lp",
    "NeweyWest",
    "Poly",
    "Trimmed",
]
