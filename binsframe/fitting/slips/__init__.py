"""Checks for slips: models that can be fitted, but are unlikely to be what the user meant.

Each reads what a fit has already computed, and does work of its own only when a cheap sign calls for it.
"""
