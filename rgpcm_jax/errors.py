"""The package's exceptions, and its one way to warn."""

import inspect
import sys
import warnings
from pathlib import Path


class FitError(RuntimeError):
    """Every start failed. The message gives the cause and a remedy."""


class TooLargeError(MemoryError, ValueError):
    """The work was refused because it would not fit in memory."""


def warn(message: str, convergence: bool = False) -> None:
    """Issue a `UserWarning` that points at the first caller outside the package.

    For users of scikit-learn, one about `convergence` is also its `ConvergenceWarning`.
    """
    peer = sys.modules.get("sklearn.exceptions") if convergence else None
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, peer.ConvergenceWarning if peer else UserWarning, stacklevel=level)
