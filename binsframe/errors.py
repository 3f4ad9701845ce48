"""Errors and warnings, and the collector that gives each warning once a call."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_MOST_NAMES = 30  # of x or specifications, in one warning


class BinsError(ValueError):
    """Raised for any input that cannot be used. The message gives the cause and a remedy.

    >>> import binsframe, polars as pl
    >>> try:
    ...     pl.DataFrame({"x": [1, 2], "y": [3, 4]}).bins.reg("Y", "x")
    ... except binsframe.BinsError as error:
    ...     print(error)
    y: there is no column 'Y'. Did you mean 'y'?
    """


class ConvergenceError(BinsError):
    """An iterative solver stopped short of its tolerance.

    >>> issubclass(ConvergenceError, BinsError)
    True
    """


class LimitError(BinsError):
    """The request is past one of the documented size limits.

    >>> issubclass(LimitError, BinsError)
    True
    """


class UnknownOptionError(BinsError, TypeError):
    """A keyword that the verb does not take; also a TypeError, as Python's own would be."""


class BinsWarning(UserWarning):
    """The base of every warning that binsframe gives.

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", BinsWarning)
    """


class DroppedRowsWarning(BinsWarning):
    """Rows were left out: incomplete, of weight zero, alone in a fixed effect, or in a level without events.

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", DroppedRowsWarning)
    """


class ControlWarning(BinsWarning):
    """A control was dropped, or could not be held at the same value in every group.

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ControlWarning)
    """


class BinningWarning(BinsWarning):
    """The bins are not those asked for, or some were joined for one fit.

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", BinningWarning)
    """


class InferenceWarning(BinsWarning):
    """Part of a result is null, or rests on little data or a doubtful assumption.

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", InferenceWarning)
    """


class LabelWarning(BinsWarning):
    """Labels look like misspellings of each other, or like missing values.

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", LabelWarning)
    """


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def suggestion(wanted: object, known: Iterable[object]) -> str:
    """' Did you mean …?' with the nearest name, or nothing when none is near."""

    def plain(name: object) -> str:
        # A byte-order mark appears as one character, or as three when read as Latin-1.
        return str(name).replace("\ufeff", "").replace("ï»¿", "").strip().casefold()

    by_plain = {plain(name): name for name in known}
    nearest = difflib.get_close_matches(plain(wanted), by_plain, n=1, cutoff=0.7)
    return f" Did you mean {by_plain[nearest[0]]!r}?" if nearest else ""


def about_groups(labels_by_text: dict[str, list[str]], most: int = 3) -> str:
    """Messages, each after the groups that it concerns."""
    named = [(text, [f"[{label}]" for label in labels]) for text, labels in labels_by_text.items()]
    parts = [f"For {listing(labels, most)}: {text}" if labels else text for text, labels in named[:3]]
    if rest := named[3:]:
        others = listing((label for _, labels in rest for label in labels), most)
        parts.append(f"There are {len(rest):,} more like it{f', for {others}' if others else ''}.")
    return " ".join(parts)


class Notes:
    """Gathers a call's warnings, so that a thousand groups give one warning a topic."""

    def __init__(self) -> None:
        self._topics: dict[tuple[type[BinsWarning], str], dict[str, list[str]]] = {}
        self.most = 3  # names to list

    def add(self, category: type[BinsWarning], topic: str, text: str, group: str | None = None) -> None:
        labels = self._topics.setdefault((category, topic), {}).setdefault(text, [])
        if group is not None and group not in labels:
            labels.append(group)

    def merge(self, name: str) -> None:
        """Add them to the warnings of the call under way, as those of one of its x or specifications."""
        for (category, topic), labels_by_text in self._topics.items():
            _NOTES.get().add(category, topic, about_groups(labels_by_text), name)
            _NOTES.get().most = _MOST_NAMES

    def warn(self) -> None:
        """Give the warnings, at the first line outside this package."""
        if not self._topics:
            return
        package = Path(__file__).parent
        frame, level = inspect.currentframe(), 1
        while frame is not None and (
            Path(frame.f_code.co_filename).is_relative_to(package) or frame.f_globals.get("__name__") == "contextlib"
        ):
            frame, level = frame.f_back, level + 1
        for (category, _), labels_by_text in self._topics.items():
            warnings.warn(about_groups(labels_by_text, self.most), category, stacklevel=level)


_NOTES: ContextVar[Notes] = ContextVar("notes")
_GROUP: ContextVar[str | None] = ContextVar("group", default=None)


@contextmanager
def holding_warnings() -> Iterator[Notes]:
    """Keep what `warn` is told in the block, for the caller to give or not."""
    notes = Notes()
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


@contextmanager
def gathering_warnings() -> Iterator[None]:
    """Hold back what `warn` is told, and give it if the block succeeds."""
    with holding_warnings() as notes:
        yield
    notes.warn()


class concerning:
    """The block's warnings are about the group with this label. It is given a function that turns to another."""

    def __init__(self, group: str | None = None) -> None:
        self._group = group

    def __enter__(self) -> Callable[[str | None], object]:
        self._token = _GROUP.set(self._group)
        return _GROUP.set

    def __exit__(self, *_: object) -> None:
        _GROUP.reset(self._token)


def warn(category: type[BinsWarning], topic: str, text: str) -> None:
    """Add to the warnings of the call under way. A task that runs on batches cannot: it returns what it found."""
    _NOTES.get().add(category, topic, text, _GROUP.get())
