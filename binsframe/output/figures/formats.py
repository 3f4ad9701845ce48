"""The formats of tick labels, limited to what both renderers can print alike."""

from __future__ import annotations

import datetime as dt
import re
from decimal import ROUND_HALF_UP, Decimal, localcontext

from binsframe.errors import BinsError
from binsframe.output.figures.ruler import Ruler

PLAIN = ".12g"
_NUMBER = re.compile(r"(?P<sign>\+?)(?P<currency>\$?)(?P<comma>,?)(?P<digits>\.\d\d?[feg%]|d|)")
_DIRECTIVE = re.compile(r"%([-_0]?)(.?)", re.DOTALL)
_SHARED = set("aAbBdefgGHIjLmMpqSuUVwWyY%")
# Shorthands that Vega lacks, or reads in another way.
_SPELT_OUT = {
    "F": "%Y-%m-%d",
    "D": "%m/%d/%y",
    "x": "%m/%d/%y",
    "T": "%H:%M:%S",
    "X": "%H:%M:%S",
    "R": "%H:%M",
    "r": "%I:%M:%S %p",
    "c": "%a %b %e %H:%M:%S %Y",
    "h": "%b",
    "k": "%_H",
    "l": "%_I",
}


def format_number(value: float, spec: str) -> str:
    """As Vega prints it: a half goes away from zero, where Python takes the even digit, and no exponent is padded."""
    parts = _NUMBER.fullmatch(spec)
    assert parts is not None
    scale = 100 if spec.endswith("%") else 1
    with localcontext(rounding=ROUND_HALF_UP):
        rounded = float(format(Decimal(float(value) * scale), parts["digits"].replace("%", "f"))) / scale
    text = re.sub(r"(?<=e[+-])0", "", format(rounded, f"{parts['sign']}z{parts['comma']}{parts['digits']}"))
    return re.sub(r"(?=\d)", parts["currency"], text, count=1)


def format_date(moment: dt.datetime, spec: str) -> str:
    """With Vega's quarters and milliseconds, which `strftime` lacks."""
    extra = {"q": str((moment.month + 2) // 3), "L": f"{moment.microsecond // 1000:03}"}
    return moment.strftime(_DIRECTIVE.sub(lambda found: extra.get(found[2], found[0]), spec))


def _date_format(option: str, spec: str, ruler: Ruler) -> str:
    zone = dt.timezone(dt.timedelta(days=ruler.offset or 0))

    def shared(found: re.Match[str]) -> str:
        if found[2] in ("z", "Z"):
            return dt.time(tzinfo=zone).strftime(f"%{found[2]}")  # the axis keeps one offset
        if found[2] not in _SHARED and found[2] not in _SPELT_OUT:
            raise BinsError(f"{option}: {found[0]!r} is not understood. Give a format like '%Y Q%q' or '%d %b'.")
        return _SPELT_OUT.get(found[2], found[0])

    if not re.search(r"%[-_0]?[a-zA-Z]", spec):
        raise BinsError(f"{option}: {option[0]} holds dates, so give a format like '%Y' or '%d %b', not {spec!r}.")
    return _DIRECTIVE.sub(shared, spec)


def checked_format(option: str, spec: str, ruler: Ruler) -> str:
    if ruler.is_date:
        return _date_format(option, spec, ruler)
    if (parts := _NUMBER.fullmatch(spec)) is None:
        raise BinsError(f"{option} must be a number format such as '.2f', ',.0f', '$,.0f' or '.0%', not {spec!r}.")
    digits = {"": PLAIN, "d": ".0f"}.get(parts["digits"], parts["digits"])
    return parts["sign"] + parts["currency"] + parts["comma"] + digits
