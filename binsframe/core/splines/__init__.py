"""Bins, the spline basis on them, and its approximation error."""
