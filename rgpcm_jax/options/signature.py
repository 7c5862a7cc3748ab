"""Give a public call the options as arguments of its own."""

import inspect
import textwrap
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from rgpcm_jax.options.checks import checked
from rgpcm_jax.options.table import DEFAULTS, HELP

Result = TypeVar("Result")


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
            signature.bind(*arguments, **named)
            given = {name: named.pop(name, default) for name, default in offered.items()}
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
