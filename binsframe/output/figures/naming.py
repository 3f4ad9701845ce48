"""The text that stands for a series or a panel: quantiles in words, and then the user's `labels`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import polars as pl

from binsframe.errors import BinsError, listing, suggestion
from binsframe.output.wording import percentile_name

_QUANTILE = r"^q\d+(\.\d+)?(e-\d+)?$"


def _replaced(label: str, texts: Mapping[str, str]) -> str:
    """Replace the whole label, or any of its parts between commas, the longest first."""
    if not texts:
        return label
    known = "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))
    return re.sub(rf"(?:\A|(?<=, ))(?:{known})(?=, |\Z)", lambda found: texts[found[0]], label)


def unknown_label(option: str, label: object, known: Sequence[str]) -> BinsError:
    advice = suggestion(label, known) or f" The figure has {listing(map(repr, known))}."
    return BinsError(f"{option}: no series is labelled {label!r}.{advice}")


@dataclass(frozen=True)
class Names:
    percentiles: dict[str, str] = field(default_factory=dict)  # for each quantile's model
    given: dict[str, str] = field(default_factory=dict)  # by the label that would show without them
    keys: dict[str, str] = field(default_factory=dict)  # the legend's text for each way to spell a series' label

    @classmethod
    def of(cls, rows: pl.DataFrame, labels: Mapping[str, str]) -> Self:
        models = rows["model"].filter(rows["model"].str.contains(_QUANTILE)).unique()
        percentiles = {model: percentile_name(model) for model in models}
        plain = cls(percentiles)
        names = cls(percentiles, {plain.shown(label): text for label, text in labels.items()})
        keys, panels = (rows[name].unique(maintain_order=True).to_list() for name in ("key", "panel"))
        usual = [plain.shown(label) for label in keys + panels if label]
        # As for colours, a mapping may name series that this frame lacks, but not only such.
        marked = dict.fromkeys(names.given, "\0")
        if labels and len(usual) > 1 and all(_replaced(label, marked) == label for label in usual):
            raise unknown_label("labels", next(iter(labels)), usual)
        for own in (keys, panels):
            if len(set(texts := [names.shown(label) for label in own])) < len(own):
                twice = next(text for text in texts if texts.count(text) > 1)
                raise BinsError(f"labels gives several series the text {twice!r}. Give each its own.")
        spellings = {spell(key): names.shown(key) for spell in (names.shown, plain.shown, str) for key in keys}
        return cls(percentiles, names.given, spellings)

    def shown(self, label: str) -> str:
        return _replaced(_replaced(label, self.percentiles), self.given) if label else label

    def applied(self, rows: pl.DataFrame) -> pl.DataFrame:
        texts = {name: {label: self.shown(label) for label in rows[name].unique()} for name in ("key", "panel")}
        return rows.with_columns(pl.col(name).replace(own) for name, own in texts.items())
