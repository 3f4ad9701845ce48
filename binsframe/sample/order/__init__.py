"""Exact order statistics, found in a few passes."""
