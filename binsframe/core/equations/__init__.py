"""One group's normal equations, built from sums, with or without fixed effects."""
