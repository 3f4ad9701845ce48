"""The keywords that each verb takes, with their types and defaults. `manual.py` gives their meaning."""

from __future__ import annotations

import datetime as dt
import inspect
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import pandas as pd
import polars as pl

from binsframe.request.hypotheses import Hypothesis, Null, parse_comparison, parse_hypothesis
from binsframe.request.variances import NeweyWest

Column: TypeAlias = str | pl.Expr | Hashable
Columns: TypeAlias = Column | Sequence[Column] | None
Outcomes: TypeAlias = Columns | Mapping[str, str]
Position: TypeAlias = float | dt.date | dt.datetime | dt.timedelta | pd.Period
LayerDegree: TypeAlias = bool | int | tuple[int, int]

Spacing = Literal["quantile", "weighted", "even"]
Selector = Literal["dpi", "rot", "binsreg"]
MassPoints = Literal["noadjust", "nolocalcheck"]
Vcov = Literal["robust", "HC0", "HC1", "HC2", "HC3", "iid", "bootstrap"]
At = Literal["mean", "median", "zero", "group_mean", "average"]
Scale = Literal["response", "link"]


class Result(Protocol):
    """A `Fit`. A curve frame counts among the iterables."""

    def tidy(self) -> Any: ...


class GroupOptions(TypedDict, total=False):
    by: Columns
    same_bins: bool
    weights: Column | None
    freq_weights: Column | None
    progress: bool | None


class BinOptions(GroupOptions, total=False):
    nbins: int | Sequence[int] | Mapping[Any, int] | Literal["distinct"] | None
    spacing: Spacing | str | Iterable[Position] | Result
    closed: Literal["left", "right"] | None
    cutoffs: Position | Iterable[Position] | None


class AssignOptions(BinOptions, total=False):
    min_bin_size: int | None
    name: str


class AdjustmentOptions(TypedDict, total=False):
    controls: Columns
    categorical: Columns
    absorb: Columns
    drop_singletons: bool
    cluster: Columns
    offset: Column | None
    exposure: Column | None
    tol: float
    max_iter: int | None
    seed: int
    finite_sample: bool


class SampleOptions(BinOptions, AdjustmentOptions, total=False):
    effect_of: Column | None
    trim: float | tuple[float, float] | None
    deriv: int | None
    degree: int | Sequence[int] | None
    smoothness: int | Sequence[int] | None
    selector: Selector
    pilot_nbins: int | None
    subsample: float | None
    mass_points: bool | MassPoints
    min_df: tuple[int, int]


class SelectOptions(SampleOptions, total=False):
    effective_n: float | None


class LossOptions(TypedDict, total=False):
    family: Any
    quantile: float | Sequence[float] | None
    scale: Scale
    at: At | Mapping[Any, Any]
    vcov: Vcov | NeweyWest
    nboot: int
    control_variance: bool
    conf_level: float
    nsims: int


class ModelOptions(SampleOptions, LossOptions, total=False):
    sim_grid: int | Iterable[Position]


AxisBins: TypeAlias = int | Mapping[Any, int] | Literal["distinct"] | None
AxisSpacing: TypeAlias = Spacing | Iterable[Position]


class SurfaceOptions(GroupOptions, AdjustmentOptions, LossOptions, total=False):
    spacing: AxisSpacing | tuple[AxisSpacing, AxisSpacing]
    min_bin_size: int | None
    ci: bool
    band: bool


class CurveOptions(ModelOptions, total=False):
    dots: bool
    dots_at: Literal["mean"] | int | tuple[Literal["mean"], int]
    line: LayerDegree
    ci: LayerDegree
    band: LayerDegree
    poly: int | Sequence[int] | None
    curve_grid: int
    min_bin_size: int | None


class RegOptions(CurveOptions, total=False):
    residualize: bool
    baseline: Position | None


class DiffOptions(CurveOptions, total=False):
    reference: Any


class TestOptions(ModelOptions, total=False):
    null: Null | Sequence[Null]
    test_degree: LayerDegree
    norm: float | Literal["multiscale"]
    x_range: tuple[Position | None, Position | None] | None


class PwcOptions(TestOptions, total=False):
    reference: Any


class ScreenOptions(GroupOptions, AdjustmentOptions, total=False):
    nbins: int | None
    trim: float | tuple[float, float] | None
    vcov: Vcov | NeweyWest
    nboot: int
    nsims: int


# Every other keyword defaults to None.
_DEFAULTS: dict[str, Any] = {
    "same_bins": False,
    "spacing": "quantile",
    "name": "bin",
    "drop_singletons": True,
    "deriv": 0,
    "selector": "dpi",
    "mass_points": True,
    "min_df": (20, 30),
    "tol": 1e-10,
    "seed": 0,
    "finite_sample": True,
    "residualize": False,
    "scale": "response",
    "at": "mean",
    "vcov": "robust",
    "nboot": 200,
    "control_variance": True,
    "conf_level": 0.95,
    "nsims": 2000,
    "sim_grid": 50,
    "dots": True,
    "dots_at": "mean",
    "line": False,
    "ci": False,
    "band": False,
    "curve_grid": 20,
    "test_degree": True,
    "norm": math.inf,
}


def _keywords(options: type, **own_defaults: Any) -> dict[str, Any]:
    return {name: _DEFAULTS.get(name) for name in options.__annotations__} | own_defaults


@dataclass(frozen=True)
class Verb:
    """What a method of `Bins` takes and needs. Nothing else asks for a verb by name."""

    name: str
    keywords: dict[str, Any]  # with their defaults
    parse_null: Callable[[object], Hypothesis] | None = None  # if it tests
    compares: bool = False  # the groups of `by`
    has_outcome: bool = True
    only_selects: bool = False  # it chooses bins, and fits no curve
    takes_many_x: bool = True
    takes_levels: bool = False  # as x
    fixed: Mapping[str, Any] = field(default_factory=dict)  # options that are not the caller's to choose
    sections: tuple[str, ...] = ()  # of the manual, which explain an option otherwise than for `reg`

    @property
    def has_layers(self) -> bool:
        return "ci" in self.keywords


_OF_SCREEN = {"null": ["constant", "linear"], "norm": "multiscale"}
VERBS = {
    verb.name: verb
    for verb in (
        Verb("reg", _keywords(RegOptions), takes_levels=True),
        Verb("fit", _keywords(RegOptions), takes_many_x=False, takes_levels=True),
        Verb("diff", _keywords(DiffOptions, band=True), compares=True),
        Verb("test", _keywords(TestOptions, null="linear", deriv=None), parse_hypothesis, sections=("Tests",)),
        Verb("pwc", _keywords(PwcOptions, null="equal"), parse_comparison, compares=True, sections=("Comparisons",)),
        Verb("select", _keywords(SelectOptions), only_selects=True),
        Verb("screen", _keywords(ScreenOptions), parse_hypothesis, takes_levels=True, fixed=_OF_SCREEN),
        Verb("surface", _keywords(SurfaceOptions, nbins=None), takes_many_x=False, sections=("Surface",)),
        Verb("assign", _keywords(AssignOptions), has_outcome=False, takes_many_x=False),
    )
}
KEYWORDS = {name: verb.keywords for name, verb in VERBS.items()}
ALL_DEFAULTS: dict[str, Any] = {name: _DEFAULTS.get(name) for verb in KEYWORDS.values() for name in verb}


def spell_out(method: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
    """Show each option and its default to help() and notebooks, which do not read `Unpack`."""
    signature = inspect.signature(method)
    positional = list(signature.parameters.values())[:-1]
    named = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=value)
        for name, value in keywords.items()
        if name not in signature.parameters
    ]
    method.__signature__ = signature.replace(parameters=positional + named)  # type: ignore[attr-defined]
