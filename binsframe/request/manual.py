"""What each option of a verb means. The verbs' docstrings are built from it, and docs/reference.md repeats it."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Collection, Mapping

# For each heading and each set of options that are explained together: the default in words, and the meaning.
SECTIONS: dict[str, dict[str, tuple[str, str]]] = {
    "Columns": {
        "controls": ("", "Enter linearly. Text and categorical columns become dummies."),
        "categorical": (
            "",
            "Controls to turn into dummies whatever their type. They need not be in `controls` too. A tuple in "
            "the list is an interaction, named `a × b`.",
        ),
        "absorb": ("", 'Fixed effects, with any loss. `[("a", "b"), "c"]` is the interaction of a and b, and c.'),
        "drop_singletons": ("`True`", "Drop rows that are alone in a level of `absorb`, repeatedly."),
        "by": ("", "Grouping columns. Each group is fitted on its own."),
        "effect_of": (
            "",
            "A treatment: the curve is then [its effect](methods.md#a-treatments-effect) at each x, with one set of "
            "controls and effects. A number, a Boolean, or a factor, whose other levels are compared with its first, "
            'or with the one named as in `C(arm, Treatment("control"))`. A GLM\'s effect is on its index.',
        ),
        "weights": ("", 'Sampling or precision weights. They move no knot unless `spacing="weighted"`.'),
        "freq_weights": ("", "Whole numbers: the result is that of repeating each row."),
        "cluster": (
            "",
            "Up to four columns to cluster on. `pwc` and `diff` allow for clusters that their groups share.",
        ),
        "offset": (
            "",
            "A column that is added to the index, or taken from y if there is no link. The curve is at an offset of 0.",
        ),
        "exposure": (
            "",
            "A positive column whose logarithm is an offset, under the log link. The curve is a rate for each "
            "unit of it. `screen` divides y by it.",
        ),
    },
    "Bins": {
        "nbins": (
            "selected",
            "A number; a list, of which the nearest to the selected number is taken; a mapping from group to "
            'number; or `"distinct"`, for a bin at each value of x.',
        ),
        "spacing": (
            '`"quantile"`',
            'Where the knots lie: `"quantile"`, `"weighted"` (quantiles of the weight), `"even"`, or calendar periods '
            'such as `"1mo"`, `"1w"` and `"1q"`. Or a list of inner knots, or a `Fit` or curve frame to take them and '
            "its cutoffs from. Those may lie outside the data: bin j is always their j-th interval. A frame lacks "
            "any knots above its last bin.",
        ),
        "closed": (
            '`"right"`',
            'With `"left"`, a row on a given knot is in the bin above it, as at a cutoff and in calendar periods. '
            "A `Fit` as `spacing` passes this on, and a frame cannot.",
        ),
        "trim": (
            "",
            "The share of rows to drop at each end of x, or `(low, high)`: in each group, unless they share their "
            "bins. Equal values stay together.",
        ),
        "cutoffs": (
            "",
            'Points at which every fit may jump. Here and elsewhere, a date may be ISO text, such as `"2020-01-31"`.',
        ),
        "same_bins": (
            "`False`",
            "Choose the bins once, for all groups and outcomes. A group has no rows for bins that it leaves empty.",
        ),
        "degree smoothness": (
            "`deriv`, `degree`",
            "The dots' polynomial degree p and smoothness s, with s ≤ p ≤ 6. s = 0 jumps at the knots, s = 1 is "
            "continuous, s = 2 has a continuous slope. With `nbins` given, lists are candidates.",
        ),
        "selector": (
            '`"dpi"`',
            'Direct plug-in; `"rot"`, the rule of thumb; or `"binsreg"`, the plug-in with the controls at zero.',
        ),
        "pilot_nbins": ("", "The plug-in's pilot bins, in place of the rule of thumb."),
        "subsample": (
            "",
            "The share of rows from which the selector estimates its constants. A group keeps at least about 500.",
        ),
        "effective_n": ("", "`select` only: the sample size to choose bins for."),
        "mass_points": (
            "`True`",
            '`"noadjust"` counts rows in place of distinct x; `"nolocalcheck"` skips the count within bins; '
            "`False` does both.",
        ),
        "min_df": ("`(20, 30)`", "The margins of [too little variation](methods.md#too-little-variation)."),
        "min_bin_size": (
            "",
            "`reg`, `fit`, `diff` and `assign`: merge bins, within each group, until each has this many rows.",
        ),
        "name": ('`"bin"`', "`assign` only: the new column's name."),
    },
    "Model and inference": {
        "deriv": ("`0`", "The derivative in x; per day where x is a date, time or duration."),
        "family": (
            "least squares",
            '`"logit"`, `"probit"`, `"poisson"`, `"huber"` or `Huber(threshold)`, `"trimmed"` or '
            "`Trimmed(threshold)`, `Lp(power)`, or a statsmodels family.",
        ),
        "quantile": ("", "A level between 0 and 1, or a list of them. Excludes `family`."),
        "scale": ('`"response"`', '`"link"` gives a GLM\'s index, which is needed above the first derivative.'),
        "at": (
            '`"mean"`',
            'Where the controls are held: `"median"`, `"zero"`, `"group_mean"`, or a mapping such as `{"age": 40,'
            ' "region": "west"}`, with the rest at their means. A mapping and `"median"` set the variables, and terms '
            'such as `I(age**2)` and `age:region` follow. `"average"` gives the mean prediction over the '
            "rows' own controls and effects; with `absorb` it needs the identity or log link.",
        ),
        "vcov": (
            '`"robust"`',
            '`"robust"` or `"HC1"`, `"HC0"`, `"HC2"`, `"HC3"`, `"iid"`, `"bootstrap"`, or for a time series or panel '
            '[`NeweyWest(time, lags=None)`](methods.md#serial-correlation). Clusters go with `"robust"`, `"HC0"` (no '
            'small-sample factor) and `"bootstrap"`.',
        ),
        "finite_sample": (
            "`True`",
            "Apply the [finite-sample correction](methods.md#the-finite-sample-correction). `False` gives the "
            "papers' asymptotic limits, p-values and bins.",
        ),
        "nboot": ("`200`", "Bootstrap draws."),
        "control_variance": ("`True`", "`False` leaves the controls and effects out of the curve's sandwich."),
        "conf_level": (
            "`0.95`",
            "Of intervals and bands. `test` and `pwc` accept it so that one set of options serves all verbs; a "
            "p-value has no level.",
        ),
        "nsims": ("`2000`", "Draws behind bands and p-values. `screen` takes 100 for each x, if that is more."),
        "sim_grid": ("`50`", "Points in each bin over which suprema run, or the points themselves."),
        "seed": ("`0`", "Of the draws, the bootstrap and `subsample`."),
        "tol max_iter": ("`1e-10`, by solver", "When the [iterative solvers](methods.md#solvers) stop."),
        "progress": ("in a terminal or notebook", "Show a bar on standard error once work has lasted two seconds."),
    },
    "Layers": {
        "dots": ("`True`", "The estimate, with the dots' (p, s)."),
        "dots_at": (
            '`"mean"`',
            'Where dots and intervals sit: at each bin\'s mean x, at a number of even points in it, or `("mean", '
            "m)` for both.",
        ),
        "line": ("`False`", "`True` for the dots' (p, s), a degree (smooth as can be), or `(p, s)`."),
        "ci band": (
            "`False`",
            "Pointwise intervals, and a uniform band. `True` is (p + 1, s + 1). In `diff`, `band` defaults to `True`.",
        ),
        "poly": (
            "",
            "Also fit one polynomial of this degree across all bins, or one for each in a list. Degree 1 adds a "
            "`slope` row for each segment.",
        ),
        "curve_grid": ("`20`", "Points inside each bin for line, band and polynomial. Both edges are added."),
        "baseline": (
            "",
            "`reg` and `fit`: give every layer less its own value at this x, with the limits of that difference.",
        ),
        "residualize": (
            "`False`",
            "`reg` and `fit`: take the controls and effects out of x and y, and bin what is left, [as Stata's "
            "binscatter does](coming-from.md#statas-binscatter). Least squares, dots and `poly` only.",
        ),
    },
    "Surface": {
        "nbins spacing": (
            'selected, `"quantile"`',
            "As for `reg`: one value, or a pair for x1 and x2. `None` in a pair selects that axis alone.",
        ),
        "ci band": (
            "`False`",
            "Pointwise intervals, and limits that hold over all cells at once. Either fills `std_error`.",
        ),
        "min_bin_size": (
            "",
            "Withhold the cells with fewer rows, and the least and greatest x1 and x2. Their rows still inform "
            "the controls.",
        ),
    },
    "Tests": {
        "null": (
            '`"linear"`',
            'One or a list of `"constant"`, `"linear"`, `"quadratic"`, `"cubic"`, `"positive"`, `"negative"`, '
            '`"increasing"`, `"decreasing"`, `"convex"`, `"concave"`, `Poly(degree, shift=0)`, `Fitted(frame)`, '
            "and `Equals(a)`, `AtMost(a)` or `AtLeast(a)` of a number, a function of an array of x, a `Poly` or a"
            " `Fitted`. With `cutoffs`, a polynomial or shape holds on each side, and may jump.",
        ),
        "deriv": (
            "by hypothesis",
            "A shape fixes its own. Equality to a polynomial is tested on the slope when there are controls or "
            "effects, unless x has few values, and all else on the level.",
        ),
        "test_degree": ("`True`", "The (p, s) that is tested; by default (p + 1, s + 1)."),
        "norm": (
            "`math.inf`",
            'The supremum, which agrees with the band; `"multiscale"`, which [also finds a broad '
            "departure](methods.md#a-test-at-every-scale); or the q of an Lq metric, for the hypotheses of equality.",
        ),
        "x_range": ("", "`(low, high)`: test on part of the range. Either end may be `None`."),
    },
    "Comparisons": {
        "null": (
            '`"equal"`',
            '`pwc`: of group less reference: `"equal"`, `"at_most"`, `"at_least"`, or any null of `test` but a '
            "`Fitted`; one or a list.",
        ),
        "reference": (
            "all pairs",
            "`pwc` and `diff`: compare each group with this one. A tuple for several `by` columns.",
        ),
    },
}
_COLUMNS = {
    "y": (
        'An outcome, or a list of them. Or a formula such as "log(wage) ~ educ + C(region) | firm + year", whose first '
        "term on the right is x, whose other terms are controls, and whose terms after | are absorbed. A mapping of "
        "names to formulas gives a result for each, under a first column `specification`."
    ),
    "x": (
        'What is binned. Like any column, it is a name, a term such as "log(income)", or a polars expression. A list '
        "or a selector gives a result for each, except in fit and assign. In reg, fit and screen, text has a dot for "
        "each level."
    ),
    "x1 x2": "The two variables that are binned. In a formula, they are the first two terms on the right.",
}


def help_section(heading: str, options: Mapping[str, str]) -> str:
    entries = (
        ", ".join(names.split()) + "\n" + textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="    ")
        for names, text in options.items()
    )
    return "\n".join([heading, "-" * len(heading), *entries])


def options_help(parameters: Collection[str], own_sections: Collection[str]) -> str:
    """Of a verb with these parameters. Where two sections explain a name, one of its own has the last word."""
    sections = {"Arguments": _COLUMNS} | {
        heading: {names: re.sub(r"\[(.*?)\]\(.*?\)", r"\1", text) for names, (_, text) in options.items()}
        for heading, options in SECTIONS.items()
    }
    home: dict[str, str] = {}
    for heading, options in sections.items():
        for name in " ".join(options).split():
            home[name] = heading if heading in own_sections else home.get(name, heading)

    def entries(heading: str) -> dict[str, str]:
        own = {
            " ".join(name for name in names.split() if name in parameters and home[name] == heading): text
            for names, text in sections[heading].items()
        }
        return {names: text for names, text in own.items() if names}

    return "\n\n".join(help_section(heading, own) for heading in sections if (own := entries(heading)))
