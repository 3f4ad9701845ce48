"""What users of binsreg, Stata, seaborn, matplotlib and pyfixest are likely to type, and our word for it."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

from binsframe.errors import BinsError, suggestion
from binsframe.request.values import is_number

# For each of our options, its other names, in lower case and without underscores.
_OF_VERBS = {
    "nbins": "nquantiles nq bins xbins numbins q",
    "nbins='distinct'": "discrete",
    "controls": "w control covariates covars xpartial ypartial",
    "absorb": "fe fixef fixedeffects effects",
    "by": "hue group groups groupby over split",
    "effect_of": "treatment treat effect interact",
    "cutoffs": "rd cutoff threshold",
    "poly": "polyreg linetype lfit qfit fitreg order",
    "quantile=0.5": "median medians",
    "band": "cb",
    "vcov": "vce covtype se robust",
    "conf_level": "level alpha",
    "spacing": "binspos xq",
    "selector": "binsmethod",
    "same_bins": "samebinsby",
    "subsample": "randcut",
    "weights": "aweight aw pweight pw wt",
    "freq_weights": "fweight fweights fw",
    "seed": "simsseed randomstate",
}
_OF_FIGURES = {
    "by": "hue group",
    "facet": "col row",
    "facet_columns": "colwrap ncol ncols",
    "x_title": "xlabel xlab xtitle",
    "y_title": "ylabel ylab ytitle",
    "x_range": "xlim plotxrange",
    "y_range": "ylim plotyrange",
    "log_x": "logx xlog xscale",
    "log_y": "logy ylog yscale",
    "hlines": "yline axhline yintercept",
    "vlines": "xline axvline xintercept",
    "note": "caption notes footnote",
    "colors": "c color colour palette mcolor mcolors bycolors",
    "line_colors": "lcolor lcolors",
    "shapes": "marker markers msymbol msymbols bysymbols",
    "dashes": "linestyle linestyles ls lpattern bylpatterns",
    "dot_size": "s size markersize msize",
    "legend=False": "legendoff nolegend",
    "slope": "reportreg",
    "width": "figsize",
}


def _ours(name: str, spellings: dict[str, str]) -> str | None:
    plain = name.replace("_", "").lower()
    return next((ours for ours, others in spellings.items() if plain in others.split()), None)


def _did_you_mean(ours: str) -> str:
    return f" Did you mean {ours if '=' in ours else repr(ours)}?"


def _option(spelling: str) -> str:
    return spelling.partition("=")[0]


def verb_hint(name: str, known: Collection[str]) -> str:
    """What to add to the refusal of a keyword that is not among a verb's `known` ones."""
    if ours := _ours(name, _OF_VERBS):
        return _did_you_mean(ours) if _option(ours) in known else f" Its counterpart is {ours}, in reg."
    if ours := _ours(name, _OF_FIGURES):
        return f" Pass {ours} to chart or plot, as in df.bins.reg(...).bins.chart(...)."
    return suggestion(name, known)


def figure_hint(name: str, known: Collection[str], estimating: Collection[str]) -> str:
    """The same for `chart` and `plot`. `estimating` are the keywords of `reg`."""
    if ours := _ours(name, _OF_FIGURES):
        return _did_you_mean(ours)
    if ours := name if name in estimating else _ours(name, _OF_VERBS):
        return f" Pass {ours} to reg or fit, which decide what is estimated."
    return suggestion(name, known)


def refuse_level_as_degree(name: str, value: Any) -> None:
    """seaborn's `ci=95` is a level, and ours is a degree."""
    if name in ("ci", "band") and is_number(value) and (0.5 <= value < 1 or 50 <= value < 100):
        level = value if value < 1 else value / 100
        raise BinsError(f"{name} takes True or a degree, not a level. Pass {name}=True and conf_level={level:g}.")


def formula_hint(role: str, wanted: object, columns: Collection[str]) -> str:
    """What to add when no column is `wanted`, if that is a formula of columns, as in fixest or Stata."""
    terms = [
        tuple(re.sub(r"^i\.|^C\((.*)\)$", r"\1", part.strip()) for part in re.split(r"[\^#:]", term))
        for term in str(wanted).split("+")
    ]
    if role not in ("absorb", "cluster", "categorical", "controls") or not set(sum(terms, ())) <= set(columns):
        return ""
    if role == "controls" and (any(len(term) > 1 for term in terms) or re.search(r"\b(i\.|C\()", str(wanted))):
        return " Give each term on its own. A factor is C(name), or goes in categorical=[...]."
    return f" Did you mean {role}={[term[0] if len(term) == 1 else term for term in terms]}?"
