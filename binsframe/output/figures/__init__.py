"""Figures, drawn from a curve or surface frame alone.

`compose` decides what is drawn, as a `Scene`, and `heatmap` does so for a surface. `vega` translates a scene for
Altair, and `mpl` for matplotlib.
"""
