"""Give a public call the options as arguments of its own."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from numbers import Number
from typing import TypeVar

from rgpcm_jax.errors import collecting_warnings
from rgpcm_jax.options.checks import checked
from rgpcm_jax.options.table import DEFAULTS, HELP

Result = TypeVar("Result")
MOST_ITEMS = 14


def takes_options(
    *, without: tuple[str, ...] = (), **defaults: object
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Let callers give the options by name to a function that takes `options: Options`.

    They join its signature, and its docstring in the place of `{options}`.
    """
    offered = {name: defaults.get(name, DEFAULTS[name]) for name in DEFAULTS if name not in without}

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        own = [entry for entry in signature.parameters.values() if entry.name != "options"]
        added = [inspect.Parameter(name, keyword, default=value) for name, value in offered.items()]
        signature = signature.replace(parameters=own + added)

        @wraps(function)
        def public(*arguments: object, **named: object) -> Result:
            _, *rest = signature.bind(*arguments, **named).arguments.items()
            call = ", ".join(["x", *(f"{name}={_brief(value)}" for name, value in rest)])
            given = {name: named.pop(name, default) for name, default in offered.items()}
            with collecting_warnings([], f"rg.{function.__name__}({call})", quiet=False):
                return function(*arguments, options=checked(**given), **named)

        public.__signature__ = signature  # type: ignore[attr-defined]
        lines = (
            textwrap.fill(f"{name}: {HELP[name]}", 90, subsequent_indent=" " * 4)
            for name in offered
        )
        described = textwrap.indent("\n".join(lines), " " * 4).lstrip()
        public.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", described)
        return public

    return decorate


def _brief(value: object) -> str:
    """An argument as it was written, unless it holds something for each row."""
    if isinstance(value, str | Number | range | None):
        return repr(value) if isinstance(value, str) else str(value)
    few = isinstance(value, list | tuple | dict) and len(value) <= MOST_ITEMS
    return text if (few or is_dataclass(value)) and len(text := repr(value)) < 200 else "..."
