"""The package's exceptions, and its one way to warn."""

import inspect
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class FitError(RuntimeError):
    """Every start failed. The message gives the cause and a remedy."""


class TooLargeError(MemoryError, ValueError):
    """The work was refused because it would not fit in memory."""


class MissingFunctionsError(ValueError):
    """A saved model is sound, but `load` was not given the `Distribution` that it needs."""


@contextmanager
def collecting_warnings(messages: list[str]) -> Iterator[None]:
    """Add the package's warnings in this thread to a list, and do not issue them."""
    token = _collector.set(messages)
    try:
        yield
    finally:
        _collector.reset(token)


def warn(message: str, convergence: bool = False) -> None:
    """Issue a `UserWarning` that points at the first caller outside the package.

    For users of scikit-learn, one about `convergence` is also its `ConvergenceWarning`.
    """
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    peer = sys.modules.get("sklearn.exceptions") if convergence else None
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, peer.ConvergenceWarning if peer else UserWarning, stacklevel=level)
