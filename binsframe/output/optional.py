"""Libraries that come with an extra."""

from __future__ import annotations

import importlib

from binsframe.errors import BinsError


class MissingExtraError(BinsError, ImportError):
    """A method needs a library that is not installed; also an ImportError, as Python's own would be."""


def require(module: str, extra: str, method: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(f"{method} needs {module}: pip install 'binsframe[{extra}]'.") from error
