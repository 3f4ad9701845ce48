"""The one place that carries groups and their failures, so that a recipe can be written for one group."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, Generic, TypeVar

from binsframe.errors import BinsError, InferenceWarning, about_groups, concerning, warn

T = TypeVar("T")
U = TypeVar("U")


class Failure(Exception):
    """Raised for what one group cannot have. It is null with a warning, and an error if that is every group."""

    def __init__(self, text: str, error: type[BinsError] = BinsError) -> None:
        super().__init__(text, error)
        self.text, self.error = text, error


@dataclass(frozen=True)
class PerGroup(Generic[T]):
    """A result or a failure for each group, or for each pair of groups. A group with neither takes no part."""

    labels: Sequence[str | None]
    results: dict[int, T]
    failures: dict[int, Failure] = field(default_factory=dict)

    @staticmethod
    def of(labels: Sequence[str | None], results: Iterable[U]) -> PerGroup[U]:
        return PerGroup(labels, dict(enumerate(results)))

    def __getitem__(self, group: int) -> T:
        if group in self.failures:
            raise Failure(*self.failures[group].args)
        return self.results[group]

    def get(self, group: int) -> T | None:
        return self.results.get(group)

    def numbers(self) -> PerGroup[int]:
        """Each group's number in place of its result."""
        return PerGroup(self.labels, {group: group for group in self.results}, self.failures)

    def only(self, groups: Iterable[int]) -> PerGroup[T]:
        """These groups' results or failures. The others take no further part."""
        results, failures = {}, {}
        for group in groups:
            if group in self.failures:
                failures[group] = self.failures[group]
            else:
                results[group] = self.results[group]
        return PerGroup(self.labels, results, failures)

    def failed(self, failure: Failure | None = None) -> PerGroup[Any]:
        """No results: the failures so far, and `failure` for the groups that had none."""
        return PerGroup(self.labels, {}, self.failures | (dict.fromkeys(self.results, failure) if failure else {}))

    def updated(self, newer: PerGroup[T]) -> PerGroup[T]:
        results = {group: result for group, result in self.results.items() if group not in newer.failures}
        return PerGroup(self.labels, dict(sorted((results | newer.results).items())), self.failures | newer.failures)

    def map(self, recipe: Callable[..., U], *others: Any) -> PerGroup[U]:
        """Run a recipe on each group's result, and on its entry in each of `others`. Its warnings name the group."""
        results, failures = {}, dict(self.failures)
        with concerning() as turn_to:
            for group, result in self.results.items():
                turn_to(self.labels[group])
                try:
                    results[group] = recipe(result, *map(itemgetter(group), others))
                except Failure as failure:
                    failures[group] = Failure(*failure.args)  # without the traceback, which would hold the rows
        return PerGroup(self.labels, results, failures)

    def together(self, step: Callable[[dict[int, T]], dict[int, U]]) -> PerGroup[U]:
        """Run a step that takes all groups' results at once, as on stacked arrays. It neither warns nor fails."""
        found = step(self.results)
        return PerGroup(self.labels, {group: found[group] for group in self.results}, self.failures)


def report(what: str, *outcomes: PerGroup[Any]) -> None:
    """Warn of the failures. If nothing succeeded, they are an error."""
    failures = [(each.labels[group], each.failures[group]) for each in outcomes for group in sorted(each.failures)]
    if failures and not any(each.results for each in outcomes):
        labels_by_text: dict[str, list[str]] = {}
        for label, failure in failures:
            labels = labels_by_text.setdefault(failure.text, [])
            if label is not None and label not in labels:
                labels.append(label)
        raise failures[0][1].error(about_groups(labels_by_text))
    for label, failure in failures:
        with concerning(label):
            warn(InferenceWarning, "null", f"{what} is null. {failure.text}")
