"""Numbers, slopes and p-values in the words that figures, tables and summaries share."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from scipy.special import ndtr, stdtr

from binsframe.verbs.model import EFFECT_OF
from binsframe.verbs.reg import RELATIVE_TO

Row = Mapping[str, Any]


_ORDERS = ("constant", "linear", "quadratic", "cubic", "quartic", "quintic")
_MOST_DECIMALS = 7
_NOISE = 1e-13  # a unit this much smaller than its value is a rounding error


def signed(text: str) -> str:
    return text.replace("-", "−")


def joined(*parts: str | None) -> str:
    return ", ".join(part for part in parts if part)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def order_name(degree: int) -> str:
    return _ORDERS[degree] if degree < len(_ORDERS) else f"degree-{degree}"


def percent(conf_level: float) -> str:
    return f"{100 * conf_level:.10g}%"


def rounded(value: float, unit: float | None) -> str:
    """To the second digit of `unit`, such as a standard error. Without one that counts, to four digits."""
    if not unit or not _NOISE * abs(value) < unit < math.inf:
        return signed(f"{value:z,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:z.4g}")
    decimals = max(1 - math.floor(math.log10(unit)), 0)
    if decimals <= _MOST_DECIMALS:
        return signed(f"{value:z,.{decimals}f}")
    digits = decimals + 1 + math.floor(math.log10(abs(value))) if value else 1
    return signed(f"{value:z.{max(digits, 4)}g}")


def with_error(estimate: float, std_error: float | None) -> str:
    text = rounded(estimate, std_error)
    return f"{text} (s.e. {rounded(std_error, std_error)})" if std_error else text


def p_value_text(p_value: float) -> str:
    if p_value < 0.001:
        return "< 0.001"
    return "> 0.999" if p_value > 0.999 else f"{p_value:.3f}"


def loss_of(model: str) -> str:
    """A model's name without its treatment and its baseline."""
    return model.partition(RELATIVE_TO)[0].partition(EFFECT_OF)[0]


def treatment_of(model: str) -> str:
    """Such as "educ" or "arm = small". It is empty if the curve is not an effect."""
    return model.partition(RELATIVE_TO)[0].partition(EFFECT_OF)[2]


def is_quantile(model: str) -> bool:
    return re.fullmatch(r"q\d[\d.e-]*", loss_of(model)) is not None


def percentile_name(model: str) -> str:
    """A quantile's model, such as "q0.1", as "10th percentile"."""
    number = f"{100 * float(loss_of(model)[1:]):.10g}"
    ending = "th" if number[-2:-1] == "1" else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return f"{number}{'th' if '.' in number else ending} percentile"


def is_index(model: str | None, scale: str | None) -> bool:
    """Whether estimates are on the scale of a link. A GLM has a usual name, or that of its family and link."""
    return scale == "link" and re.match(r"logit|probit|poisson|[a-z]\w+-[a-z]", model or "") is not None


def slope_p_value(row: Row) -> float | None:
    """From the distribution that gave the row's limits: Student's t with as many degrees of freedom, or the normal."""
    from scipy.optimize import brentq  # slow to import

    if not row["std_error"] or row["conf_high"] is None or row["conf_level"] is None:
        return None
    statistic = abs(row["estimate"]) / row["std_error"]
    critical, tail = (row["conf_high"] - row["estimate"]) / row["std_error"], (1 - row["conf_level"]) / 2

    def excess(log_freedom: float) -> float:
        return float(stdtr(math.exp(log_freedom), -critical) - tail)

    fewest, most = math.log(0.01), math.log(1e9)
    if not excess(most) < 0 < excess(fewest):
        return float(2 * ndtr(-statistic))
    return float(2 * stdtr(math.exp(brentq(excess, fewest, most)), -statistic))


def slope_name(row: Row, segments: int, *, per_day: bool) -> str:
    name = "Index slope" if is_index(row["model"], row["scale"]) else "Slope"
    if per_day:
        name += " per day"
    if segments == 1 or row["segment"] is None:
        return name
    segment = int(row["segment"])
    return f"{name}, {('left', 'right')[segment - 1]}" if segments == 2 else f"{name} {segment}"


def jump_name(row: Row, cutoff: str, *, with_degree: bool) -> str:
    name = ("Jump", "Kink", "Jump in the derivative")[min(int(row["deriv"]), 2)] + (f" at {cutoff}" if cutoff else "")
    return joined(name, order_name(int(row["degree"])) if with_degree else "")


def _p_is(p_value: float) -> str:
    text = p_value_text(p_value)
    return f"p = {text}" if text[0].isdigit() else f"p {text}"


def slope_value(row: Row, *, full: bool) -> str:
    parts = [with_error(row["estimate"], row["std_error"])]
    if full and row["n"] is not None:
        parts.append(f"n = {int(row['n']):,}")
    if full and (p_value := slope_p_value(row)) is not None:
        parts.append(_p_is(p_value))
    return ", ".join(parts)


def jump_value(row: Row) -> str:
    if not math.isfinite(row["p_value"]):
        return rounded(row["estimate"], None)
    return f"{with_error(row['estimate'], row['std_error'])}, {_p_is(row['p_value'])}"


_TEX = {character: "\\" + character for character in "&%#_{}"} | {
    "\\": r"\textbackslash{}",
    "$": r"\textdollar{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a table's row, these two would be read as its options
    "*": "{*}",
    "−": r"\ensuremath{-}",
}


def as_tex(text: str) -> str:
    """What TeX prints as this very text."""
    return text.translate(str.maketrans(_TEX))
