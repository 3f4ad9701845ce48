"""Numerics on arrays the size of the basis or of the levels. Nothing here knows a dataframe."""
