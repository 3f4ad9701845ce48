"""The text that stands for a series or a panel: models in words, and then the user's `labels`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import polars as pl

from binsframe.errors import BinsError, listing, suggestion
from binsframe.output.wording import is_quantile, joined, loss_of, percentile_name, treatment_of
from binsframe.verbs.model import EFFECT_OF


def _replaced(label: str, texts: Mapping[str, str]) -> str:
    """Replace the whole label, or any of its parts between commas, the longest first."""
    if not texts:
        return label
    known = "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))
    return re.sub(rf"(?:\A|(?<=, ))(?:{known})(?=, |\Z)", lambda found: texts[found[0]], label)


def unknown_label(option: str, label: object, known: Sequence[str]) -> BinsError:
    advice = suggestion(label, known) or f" The figure has {listing(map(repr, known))}."
    return BinsError(f"{option}: no series is labelled {label!r}.{advice}")


def _in_words(models: list[str]) -> dict[str, str]:
    """A quantile is a percentile. Effects leave what they all share to the y axis's title."""
    words = {loss: percentile_name(loss) for loss in map(loss_of, models) if is_quantile(loss)}
    losses, treatments = set(map(loss_of, models)), set(map(treatment_of, models))
    for model in models if "" not in treatments else ():
        loss, treatment = loss_of(model), treatment_of(model)
        effect = treatment if " = " in treatment else f"effect of {treatment}"
        shown_loss = words.get(loss, loss) if len(losses) > 1 else None
        shown_effect = effect if len(treatments) > 1 or len(losses) == 1 else None
        words[f"{loss}{EFFECT_OF}{treatment}"] = joined(shown_loss, shown_effect)
    return words


def _factor_of(keys: list[str], words: dict[str, str]) -> str | None:
    """The treatment, if the series are just its arms."""
    factors = {words[key].partition(" = ")[0] if words.get(key) == treatment_of(key) else None for key in keys}
    return factors.pop() if len(factors) == 1 else None


@dataclass(frozen=True)
class Names:
    models: dict[str, str] = field(default_factory=dict)  # in words
    given: dict[str, str] = field(default_factory=dict)  # by the label that would show without them
    keys: dict[str, str] = field(default_factory=dict)  # the legend's text for each way to spell a series' label
    title: str | None = None  # of the legend

    @classmethod
    def of(cls, rows: pl.DataFrame, labels: Mapping[str, str]) -> Self:
        keys, panels = (rows[name].unique(maintain_order=True).to_list() for name in ("key", "panel"))
        models = _in_words(rows["model"].drop_nulls().unique().to_list())
        if factor := _factor_of(keys, models):
            models |= {key: models[key].removeprefix(f"{factor} = ") for key in keys}
        plain = cls(models)
        names = cls(models, {plain.shown(label): text for label, text in labels.items()})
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
        return cls(models, names.given, spellings, factor)

    def shown(self, label: str) -> str:
        return _replaced(_replaced(label, self.models), self.given) if label else label

    def applied(self, rows: pl.DataFrame) -> pl.DataFrame:
        texts = {name: {label: self.shown(label) for label in rows[name].unique()} for name in ("key", "panel")}
        return rows.with_columns(pl.col(name).replace(own) for name, own in texts.items())
