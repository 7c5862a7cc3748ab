"""The package's exceptions, and its one way to warn."""

import inspect
import warnings
from pathlib import Path


class FitError(RuntimeError):
    """Every start failed. The message gives the cause and a remedy."""


class TooLargeError(MemoryError, ValueError):
    """The work was refused because it would not fit in memory."""


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the first caller outside the package."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
