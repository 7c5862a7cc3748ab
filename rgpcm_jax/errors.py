"""The package's exceptions and plainest checks, and the wording and collecting of its warnings."""

import inspect
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import isnan
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple, TypeGuard


class Note(str):
    """A warning or a note, with its kind. Nothing reads its words to find that out."""

    kind: str = ""

    @classmethod
    def of(cls, kind: str, text: str) -> "Note":
        note = cls(text)
        note.kind = kind
        return note


LEFT_OUT = "columns left out"


def kind_of(note: str) -> str:
    return note.kind if isinstance(note, Note) else ""


class Log(NamedTuple):
    """The text of a call and its warnings, which results keep for their reports."""

    call: str
    warnings: list[str]
    quiet: bool = False  # True if the warnings are only kept, and not issued


_logs: ContextVar[tuple[Log, ...]] = ContextVar("logs", default=())
IN_COMMAND = ContextVar("in a command", default=False)
# The arguments that the command does not take under their own names.
IN_FLAGS = {
    "x": "the table",
    "n_components": "--components",
    "n_starts": "--starts",
    "sample_weight": "--weights",
    "known_labels": "--known",
    "n_samples": "the number of samples",
}
# The limits on sizes, far above any real use. Past them a call is refused at once.
MOST_COMPONENTS = 10_000
MOST_SAMPLES = 1_000_000  # resamples, simulated samples or data sets
MOST_STARTS = 10_000_000


class InputError(ValueError):
    """The caller's data or options are at fault. Any other `ValueError` is a fault of ours."""


class InputTypeError(InputError, TypeError):
    """The same, for an argument of the wrong type."""


class FitError(RuntimeError):
    """Every start failed. The message gives the cause and a remedy."""


class TooLargeError(MemoryError, InputError):
    """The work was refused because it would not fit in memory."""


class MissingFunctionsError(InputError):
    """A saved model is valid, but `load` was not given the `Distribution` that it needs."""


class UnavailableError(AttributeError, InputError):
    """A fit was asked for something it does not have, such as the rows of a loaded model."""


def for_caller(python: str, command: str) -> str:
    """Choose the advice that suits the caller."""
    return command if IN_COMMAND.get() else python


def spelled(name: str, value: object = None) -> str:
    """Name an argument, with any value, as the caller would write it."""
    if not IN_COMMAND.get():
        return name if value is None else f"{name}={value!r}"
    flag = IN_FLAGS.get(name, "--" + name.removeprefix("--").replace("_", "-"))
    return flag if value is None or value is True else f"{flag} {value}"


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool) and not isnan(float(value))


def whole_number(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    """Check an integer option."""
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise InputTypeError(f"{spelled(name)} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{spelled(name)} must be at least {least}, not {value}.")
    if most is not None and int(value) > most:
        raise InputError(f"{spelled(name)} is {value:,}, and the limit is {most:,}.")
    return int(value)


def count(n: float, noun: str) -> str:
    return f"{n:,.10g} {noun}{'' if n == 1 else 's'}"


def abridged(items: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    """Join the first few items, and say how many more there are."""
    texts = list(map(str, items))
    more = f"{separator.strip(', ')} and {len(texts) - most:,} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + more


@contextmanager
def collecting_warnings(messages: list[str], call: str = "", quiet: bool = True) -> Iterator[None]:
    """Add the package's warnings in this thread to a list."""
    token = _logs.set((Log(call, messages, quiet), *_logs.get()))
    try:
        yield
    finally:
        _logs.reset(token)


def current_log() -> Log:
    return (*_logs.get(), Log("", []))[0]


def warn(message: str, convergence: bool = False, shareable: str | None = None) -> None:
    """Issue a `UserWarning` that points at the first caller outside the package.

    If `convergence` is true and scikit-learn is loaded, issue its `ConvergenceWarning` instead.
    A message that quotes a cell needs a `shareable` form, for reports and saved models.
    Unless it is a `Note`, its kind is the line that gave it.
    """
    caller = sys._getframe(1)
    kind = kind_of(message) or f"{caller.f_code.co_name}:{caller.f_lineno}"
    for log in _logs.get():
        log.warnings.append(Note.of(kind, shareable or message))
        if log.quiet:
            return
    peer = sys.modules.get("sklearn.exceptions") if convergence else None
    package = f"{Path(__file__).parent}{os.sep}"
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(str(message), peer.ConvergenceWarning if peer else UserWarning, stacklevel=level)


def column_name(j: int, columns: tuple[str, ...] | None) -> str:
    """Quote a column's name, or give its position if the columns have none."""
    return repr(columns[j]) if columns else str(j)


def with_and(items: list[str], most: int = 6) -> str:
    """Join a few names with commas and a last "and", and count any others."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))
