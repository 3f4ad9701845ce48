"""A checked request. Positions on x stay as given until the type of x is known."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from binsframe import limits
from binsframe.core.splines.basis import Degree
from binsframe.core.stopping import Stopping
from binsframe.errors import BinsError
from binsframe.request.hypotheses import Hypothesis
from binsframe.request.losses import LossChoice
from binsframe.request.options import Verb
from binsframe.request.variances import NeweyWest


@dataclass(frozen=True)
class GivenColumns:
    """The columns, as the user spelled them. A formula has been shared out among them, as the texts of its terms."""

    y: Any
    axes: Mapping[str, Any]  # x, or x1 and x2
    controls: Any
    categorical: Any
    absorb: Any
    by: Any
    weights: Any
    freq_weights: Any
    cluster: Any
    offset: Any
    exposure: Any
    effect_of: Any
    time: Any  # of a Newey–West variance
    at: Any  # which may name columns that occur only inside the controls
    drop_singletons: bool


class Inherited(tuple[Any, ...]):
    """Knots that were read from a result."""

    term: str  # the name of its x
    levels: tuple[str, ...]  # of a text x

    @classmethod
    def of(cls, term: str, knots: Iterable[Any] = (), levels: Iterable[str] = ()) -> Inherited:
        found = cls(knots)
        found.term, found.levels = term, tuple(levels)
        return found


@dataclass(frozen=True)
class Binning:
    nbins: int | tuple[int, ...] | Mapping[Any, int] | Literal["distinct"] | None
    spacing: str
    knots: tuple[Any, ...] | None
    closes_left: bool  # of given knots
    calendar: str | None  # a duration. Once x is read, the knots are the edges of its periods, the outer ones too.
    cutoffs: tuple[Any, ...]
    levels: tuple[str, ...]  # those that a text x had in a result, which keep their places
    inherited_from: str | None  # the x of a result whose knots and cutoffs these are. They may lie outside the data.
    same_bins: bool
    min_bin_size: int | None
    degrees: tuple[int, ...]
    smoothnesses: tuple[int, ...]
    selector: str
    pilot_nbins: int | None
    subsample: float | None
    effective_n: float | None
    count_distinct: bool
    check_bins: bool
    min_df: tuple[int, int]
    seed: int
    lags: int | None  # of a Newey–West variance, with which bins are then selected

    @property
    def is_selected(self) -> bool:
        return self.nbins is None and self.knots is None

    def candidates(self, deriv: int) -> tuple[Degree, ...]:
        """The (p, s) that the dots may have. There is one unless lists were given."""
        degrees = self.degrees or tuple(max(s, deriv) for s in self.smoothnesses) or (deriv,)
        if min(degrees) < deriv:
            raise BinsError(f"degree={min(degrees)} has no derivative of order {deriv}. Use degree={deriv} or more.")
        if not self.smoothnesses:
            pairs = [Degree(p, p) for p in degrees]
        elif not self.degrees:
            pairs = [Degree(p, s) for p, s in zip(degrees, self.smoothnesses, strict=True)]
        else:
            pairs = [Degree(p, s) for p in degrees for s in self.smoothnesses if s <= p]
        if not pairs:
            raise BinsError(
                f"smoothness={min(self.smoothnesses)} is above degree={max(degrees)}. "
                "Lower the smoothness or raise the degree."
            )
        return tuple(dict.fromkeys(pairs))


@dataclass(frozen=True)
class Inference:
    vcov: str | NeweyWest
    is_default: bool  # the caller chose no variance
    nboot: int
    control_variance: bool
    conf_level: float
    nsims: int
    sim_grid: int | tuple[Any, ...]
    seed: int


@dataclass(frozen=True)
class LayerChoice:
    """A layer's (p, s): given, or following the dots."""

    name: str
    given: Degree | None
    corrects_bias: bool

    @property
    def has_limits(self) -> bool:
        """A test's fit counts, for its p-value."""
        return self.name not in ("dots", "line")

    def degree(self, dots: Degree, *, no_bias: bool = False) -> Degree:
        if self.given is not None:
            return self.given
        if not self.corrects_bias:
            return dots
        if no_bias:
            return Degree(0, 0)
        if dots.p == limits.MAX_DEGREE:
            raise BinsError(
                f"{self.name}=True needs degree {dots.p + 1}, and the highest is {limits.MAX_DEGREE}. "
                f"Lower the degree, or give {self.name} its own (p, s)."
            )
        return dots.raised()


@dataclass(frozen=True)
class Layers:
    """The layers of a curve frame."""

    splines: tuple[LayerChoice, ...]  # among dots, line, ci and band, in that order
    polys: tuple[int, ...]  # the degrees of the global polynomials
    dots_at_mean: bool
    dots_grid: int
    curve_grid: int

    @property
    def have_limits(self) -> bool:
        return bool(self.polys) or any(layer.has_limits for layer in self.splines)


@dataclass(frozen=True)
class Testing:
    hypotheses: tuple[Hypothesis, ...]
    degree: LayerChoice
    norm: float
    scales: Literal["all", "points", "points, and a warning"]  # the last where the caller gave no norm
    x_range: tuple[Any, Any] | None


@dataclass(frozen=True)
class Request:
    verb: Verb
    columns: GivenColumns
    binnings: tuple[Binning, ...]  # one for each axis
    inference: Inference
    layers: Layers
    testing: Testing
    losses: tuple[LossChoice, ...]
    at: str | Mapping[Any, Any]
    deriv: int | None
    scale: str
    reference: Any
    name: str
    stopping: Stopping
    finite_sample: bool
    residualize: bool
    baseline: Any
    trim: tuple[float, float]  # the shares of rows to drop at each end of x
    progress: bool | None

    @property
    def averages(self) -> bool:
        """Whether a prediction is averaged over the rows. A mean of the index is the index at the means."""
        return self.at == "average" and self.scale == "response"

    @property
    def binning(self) -> Binning:
        return self.binnings[0]
