"""What cannot be computed for one group is null with a warning, and an error if that is every group."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from binsframe.errors import BinsError, InferenceWarning, Notes, about_groups


@dataclass(frozen=True)
class Failure:
    text: str
    error: type[BinsError] = BinsError


def report(notes: Notes, what: str, results: Iterable[tuple[str | None, object]]) -> None:
    """`results` pairs each group's label with its result, which may be a `Failure`."""
    results = list(results)
    failures = [(label, result) for label, result in results if isinstance(result, Failure)]
    if failures and len(failures) == len(results):
        labels_by_text: dict[str, list[str]] = {}
        for label, failure in failures:
            labels = labels_by_text.setdefault(failure.text, [])
            labels += [label] if label is not None and label not in labels else []
        raise failures[0][1].error(about_groups(labels_by_text))
    for label, failure in failures:
        notes.add(InferenceWarning, "null", f"{what} is null. {failure.text}", label)
