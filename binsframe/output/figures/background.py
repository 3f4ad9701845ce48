"""What a `Fit` can tell its figure, and a frame cannot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from binsframe.output.summary import Fact


@dataclass(frozen=True)
class Background:
    formulas: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # for each name in `term` and `outcome`
    exposure: str = ""
    offset: str = ""
    variance: str = ""  # if a caption should give it
    withheld: int = 0  # groups that `min_bin_size` left without a row in the frame

    @classmethod
    def of(cls, heading: Sequence[Fact], withheld: int) -> Self:
        outcomes, x, *others = heading
        texts = {fact.topic: fact.text for fact in others}
        variance = texts["Variance"] if texts.get("Variance", "").startswith("Newey–West") else ""
        formulas = {"outcome": outcomes.formulas, "term": x.formulas}
        return cls(formulas, texts.get("Exposure", ""), texts.get("Offset", ""), variance, withheld)
