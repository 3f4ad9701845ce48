"""Residualising x on the controls before binning, as older tools do, draws the wrong shape.

Simulated data: y is a sine curve in x plus a control, and x is correlated with that control.
"""

import altair as alt
import numpy as np
import polars as pl

import binsframe  # noqa: F401  (adds .bins)

rng = np.random.default_rng(0)
x = rng.uniform(0, 1, 5000)
w = x + rng.normal(0, 0.2, x.size)
y = np.sin(2 * np.pi * x) + w + rng.normal(0, 0.3, x.size)

rows = pl.DataFrame({"x": x, "y": y, "w": w})
joint = rows.bins.reg("y", "x", controls="w", nbins=25)
two_step = rows.bins.reg("y", "x", controls="w", nbins=25, residualize=True)
labels = {"mean": "Fitted jointly", "mean, residualised": "Residualised first"}
curves = pl.concat([joint, two_step]).with_columns(pl.col("model").replace(labels))

grid = np.linspace(0, 1, 100)
truth = alt.Chart(pl.DataFrame({"x": grid, "y": np.sin(2 * np.pi * grid) + w.mean()}))
chart = truth.mark_line(color="grey", strokeWidth=1).encode(x="x", y="y") + curves.bins.chart()
chart.properties(title="Only the joint fit follows the true curve (grey)").save("residualising.png", scale_factor=2)
