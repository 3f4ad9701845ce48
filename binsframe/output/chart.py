from typing import Any, TypedDict

Chart = Any


class ChartOptions(TypedDict, total=False):
    by: Any


def draw(frame, options): ...


CHART_KEYWORDS = {}
