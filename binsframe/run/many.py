"""A call as the user makes it: one plot, or a loop over several x or several formulas."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

from binsframe import limits
from binsframe.errors import BinsError, InferenceWarning, about_groups, concerning, holding_warnings, listing, warn
from binsframe.output.knots import with_its_knots
from binsframe.output.schemas import LEVEL, SPECIFICATION
from binsframe.output.specifications import Fits
from binsframe.output.stacking import by_specification, stacked
from binsframe.request.formulas import is_formula
from binsframe.request.options import ALL_DEFAULTS, VERBS
from binsframe.request.parse import parse_columns, parse_request
from binsframe.request.records import Request
from binsframe.request.values import shown
from binsframe.run.screening import ranked, screened
from binsframe.run.single import result_of, run_one
from binsframe.sample.roles import many_x, resolve
from binsframe.sources.frame import Frame
from binsframe.sources.inputs import as_frame
from binsframe.sources.progress import Progress
from binsframe.verbs.call import calling, open_request

T = TypeVar("T")
Arguments = Mapping[str, Any]


def _request(verb: str, frame: Frame, y: Any, axes: Arguments, options: Arguments) -> Request:
    def name_of_x() -> str:
        return next((own.name for own in resolve(frame, "x", parse_columns(y, axes, options).axes["x"])), "")

    return parse_request(verb, y, axes, with_its_knots(options, name_of_x) if "x" in axes else options)


def _each(call: Callable[[Request, Progress], T], requests: Mapping[str, Request], *, goes_on: bool) -> dict[str, T]:
    """With one progress bar, and each warning once. One that fails is left out if the call `goes_on`."""
    results, names, failures = {}, list(requests), dict[str, BinsError]()
    with calling(requests[names[0]].progress) as progress:
        for name in (names[index] for index in progress.count("plots", len(names))):
            try:
                with holding_warnings() as notes:
                    results[name] = call(requests[name], progress)
                notes.merge(name)
            except BinsError as error:
                if not goes_on:
                    raise type(error)(f"For [{name}]: {error}") from None
                failures[name] = error.with_traceback(None)
                with concerning(name):
                    warn(InferenceWarning, "failed", f"It is left out. {error}")
        if not results:
            by_text = {
                str(own): [name for name in names if str(failures[name]) == str(own)] for own in failures.values()
            }
            raise type(failures[names[0]])(about_groups(by_text) if len(by_text) > 1 else str(failures[names[0]]))
    return results


def _results(
    frame: Frame, requests: Mapping[str, Request], reserved: tuple[str, ...], *, goes_on: bool
) -> dict[str, Any]:
    """Each drops its own incomplete rows. Their effects share labels, and so must share their reference."""
    references = set()

    def result(request: Request, progress: Progress) -> Any:
        found = result_of(frame, sample := open_request(frame, request, progress), request, reserved)
        references.add(sample.roles.reference_arm)
        return found

    results = _each(result, requests, goes_on=goes_on)
    if len(references) > 1:
        raise BinsError(
            f"effect_of: the fits would compare with different arms ({listing(sorted(references))}), since a column "
            'is missing in all rows of one. Leave it out, or name the reference, as in C(arm, Treatment("control")).'
        )
    return results


def _of_specifications(
    verb: str, frame: Frame, formulas: Mapping[Any, Any], axes: Arguments, options: Arguments
) -> Any:
    if not (VERBS[verb].takes_many_x or verb == "fit") or verb == "screen":
        raise BinsError(f"{verb} takes one formula, not a mapping of them. Make a call for each.")
    limits.check_limit(
        len(formulas), limits.MAX_SPECIFICATIONS, "The number of specifications", "Take them in several calls."
    )
    are_named = formulas and all(isinstance(name, str) and name and is_formula(own) for name, own in formulas.items())
    if not are_named or axes["x"] is not None:
        example = "{'Raw': 'y ~ x', 'Controls': 'y ~ x + w'}"
        raise BinsError(
            f"A mapping takes the place of y and x, from names to formulas, as in {example}. Got {shown(formulas)}."
        )
    requests = {name: _request(verb, frame, formula, axes, options) for name, formula in formulas.items()}
    results = _results(frame, requests, (SPECIFICATION, LEVEL), goes_on=False)
    return Fits.of(results) if verb == "fit" else by_specification(results)


def run(verb: str, data: Any, y: Any, axes: Arguments, options: Arguments) -> Any:
    with closing(as_frame(data)) as frame:
        if isinstance(y, Mapping):
            return _of_specifications(verb, frame, y, axes, options)
        columns = many_x(frame, parse_columns(y, axes, options)) if VERBS[verb].takes_many_x else None
        if columns is not None:
            if verb == "screen":  # Holm's least p-value is the number of x over that of the draws
                options = {"nsims": max(ALL_DEFAULTS["nsims"], 100 * len(columns)), **options}
            requests = {own.name: _request(verb, frame, y, {"x": own}, options) for own in columns}
            if verb == "screen":
                return ranked(list(_each(partial(screened, frame), requests, goes_on=True).values()))
            return stacked(list(_results(frame, requests, (LEVEL,), goes_on=True).values()))
        request = _request(verb, frame, y, axes, options)
        with calling(request.progress) as progress:
            return (
                ranked([screened(frame, request, progress)]) if verb == "screen" else run_one(frame, request, progress)
            )
