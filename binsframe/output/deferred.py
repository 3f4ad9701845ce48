"""Types that public annotations name, and that are slow to import. Each is loaded when it is asked for."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

__all__ = ["GT", "Chart", "Fit"]

_MODULES = {"GT": "great_tables", "Chart": "binsframe.output.figures.vega.layout", "Fit": "binsframe.output.fit"}

if TYPE_CHECKING:
    from great_tables import GT

    from binsframe.output.figures.vega.layout import Chart
    from binsframe.output.fit import Fit
else:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name == "GT" and find_spec(_MODULES[name]) is None:
            return Any  # the extra is not installed
        return getattr(import_module(_MODULES[name]), name)
