"""The warnings about limits that rest on little."""

from __future__ import annotations

import numpy as np

from binsframe.correction.curve import CorrectedCurve
from binsframe.correction.degrees_of_freedom import PLACES
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.errors import InferenceWarning, warn
from binsframe.fitting import remarks
from binsframe.fitting.remarks import named_bins


def about_errors(curve: CorrectedCurve, is_clustered: bool) -> None:
    partition, fewest = curve.basis.partition, THRESHOLDS.fewest_effective
    may_join = partition.has_knots and curve.overall_df >= fewest  # fewer bins help only if all the rows would do
    is_known = remarks.about_errors(curve, may_join)
    if curve.df.min() >= fewest:
        return
    x = partition.at_places(PLACES)
    if (ends := (np.isnan(curve.df) & (x >= curve.reach[0]) & (x <= curve.reach[1])).any(axis=1) & is_known).any():
        text = (
            f"The limits are null in part of {named_bins(partition, ends)}, where the end of the curve rests on one "
            "cluster. Leave that cluster out, or cluster on a finer column."
        )
        warn(InferenceWarning, "end", text)
    if (few := (np.fmax.reduce(curve.df, axis=1) < fewest) & is_known).any():
        where = "" if few.all() else f" in {named_bins(partition, few)}"
        remedy = f"clusters. {'Use fewer bins, or c' if may_join else 'C'}luster on a finer column."
        if not is_clustered:
            remedy = "rows. Use fewer bins." if may_join else "rows."
        text = f"The limits{where} are rough, resting on under {fewest + 1} effective {remedy}"
        warn(InferenceWarning, "few degrees of freedom", text)
