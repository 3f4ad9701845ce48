"""The finite-sample correction, as subclasses of the papers' steps. docs/methods.md has the formulas.

Start at `method.py`, which lists what is replaced, and `thresholds.py`, which has every number. Then, in order:

- the limits: `degrees_of_freedom`, `windows`, `curve`, `values` (the rule itself) and `fitter`, which attaches them;
- other estimates: `density`, `treatment`, `lack_of_fit` and `hypotheses`;
- the ends of x: `reach`, `thin_tails` and `split_tails`;
- few values of x: `choice`, `rare_values`, `pooled_slopes`, `at_values` and `runs`.
"""
