"""A verb's result for one x and one formula. The method is chosen here."""

from __future__ import annotations

from typing import Any

from binsframe.bins.given import for_its_x
from binsframe.correction.method import Corrected
from binsframe.output import curves, results, summary, surfaces
from binsframe.output.fit import Fit
from binsframe.output.schemas import Publisher
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.sources.frame import Frame
from binsframe.sources.progress import Progress
from binsframe.verbs import assign, diff, fit, pwc, select, surface, test
from binsframe.verbs.call import open_request
from binsframe.verbs.method import Method
from binsframe.verbs.reg import needs_of


def _reg(publisher: Publisher, sample: Sample, request: Request, method: Method) -> Any:
    _, binscatters = fit.binscatters(sample, request, method, needs_of(request))
    series = [each for binscatter in binscatters for each in binscatter.series]
    return curves.curve_frame(publisher, series, request.inference.conf_level)


def _fit(publisher: Publisher, sample: Sample, request: Request, method: Method) -> Any:
    fitted = fit.fit(sample, request, method)
    heading = summary.heading(sample, request, fitted)
    return Fit(publisher, fitted, request.inference.conf_level, tuple(heading))


def _test(publisher: Publisher, sample: Sample, request: Request, method: Method) -> Any:
    return results.test_frame(publisher, test.test(sample, request, method), sample.count)


def _pwc(publisher: Publisher, sample: Sample, request: Request, method: Method) -> Any:
    return results.pwc_frame(publisher, pwc.pwc(sample, request, method), sample.count)


def _diff(publisher: Publisher, sample: Sample, request: Request, method: Method) -> Any:
    pairs, series = diff.diff(sample, request, method)
    return curves.difference_frame(publisher, pairs, series, request.inference.conf_level)


def _select(publisher: Publisher, sample: Sample, request: Request, method: Method) -> Any:
    return results.select_frame(publisher, select.select(sample, request, method))


def _surface(publisher: Publisher, sample: Sample, request: Request, method: Method) -> Any:
    return surfaces.surface_frame(publisher, surface.surface(sample, request, method), request)


_RESULTS = {
    "reg": _reg,
    "fit": _fit,
    "test": _test,
    "pwc": _pwc,
    "diff": _diff,
    "select": _select,
    "surface": _surface,
}


def method_of(request: Request) -> Method:
    return Corrected() if request.finite_sample else Method()


def result_of(frame: Frame, sample: Sample, request: Request, reserved: tuple[str, ...] = ()) -> Any:
    """`reserved` has the columns that its result may gain, if it is one of many."""
    request = for_its_x(request, sample, is_one_of_many=bool(reserved))
    if not request.verb.has_outcome:
        return assign.assign(frame, sample, request)
    return _RESULTS[request.verb.name](Publisher.of(frame, sample, reserved), sample, request, method_of(request))


def run_one(frame: Frame, request: Request, progress: Progress) -> Any:
    if not request.verb.has_outcome:
        frame = assign.prepared(frame, request)
    return result_of(frame, open_request(frame, request, progress), request)
