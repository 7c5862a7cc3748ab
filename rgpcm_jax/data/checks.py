"""Validate the options that need no data, and let the public calls take them by name."""

import inspect
import textwrap
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import is_dataclass
from functools import partial, wraps
from itertools import islice
from numbers import Number
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from rgpcm_jax.data.options import CRITERIA, DEFAULTS, HELP, Default, Options
from rgpcm_jax.engine import hardware
from rgpcm_jax.errors import (
    MOST_COMPONENTS,
    MOST_SAMPLES,
    MOST_STARTS,
    InputError,
    InputTypeError,
    collecting_warnings,
    is_number,
    spelled,
    whole_number,
)
from rgpcm_jax.kernels.arguments import find_family, find_sweeps
from rgpcm_jax.kernels.distribution import BUILT_IN, Distribution
from rgpcm_jax.kernels.paper import REGIMES
from rgpcm_jax.kernels.ratio import Ratio
from rgpcm_jax.kernels.schedules import Schedule
from rgpcm_jax.kernels.traced import traceable

KINDS = ("continuous", "ordinal", "censored", "categorical", *BUILT_IN, "auto")
PARTS = ("weights", "means", "covariances")


def checked(**given: object) -> Options:
    values = DEFAULTS | given
    options = Options(**{name: CHECKS[name](value) for name, value in values.items()})
    _together(options)
    return options


def choice(value: object, name: str, allowed: Iterable[str]) -> str:
    if not isinstance(value, str) or value.lower() not in allowed:
        raise InputError(
            f"{spelled(name)} must be one of {', '.join(map(repr, allowed))}, not {value!r}."
        )
    return value if isinstance(value, Default) else value.lower()


def check_components(n_components: object) -> list[int]:
    values = several(n_components, "n_components")
    return sorted({whole_number(g, "n_components", most=MOST_COMPONENTS) for g in values})


def components_to_try(n_components: object) -> list[int] | None:
    """Check the caller's numbers of components. None leaves them to the search."""
    return None if n_components is None else check_components(n_components)


def _listed(values: object) -> list:
    many = isinstance(values, Iterable) and np.iterable(values) and not isinstance(values, str)
    return list(islice(values, MOST_SAMPLES + 1)) if many else [values]  # type: ignore[call-overload]


def several(values: object, name: str) -> list:
    values = _listed(values)
    if not values:
        raise InputError(f"{name} is empty. Give at least one value.")
    if len(values) > MOST_SAMPLES:
        raise InputError(f"{spelled(name)} has over {MOST_SAMPLES:,} values, which is the limit.")
    return values


def check_names(names: object, g: int, argument: str = "names") -> list[str]:
    listed = [str(name) for name in several(names, "names")]
    if isinstance(names, Mapping | set) or len(listed) != g:
        raise InputError(
            f"{spelled('names')} must list {g} names, one for each cluster, not {names!r}."
        )
    if taken := [name for name in listed if name.strip() in ("", "all", "noise")]:
        raise InputError(
            f"{argument} has {taken[0]!r}, which is reserved in results. Choose another."
        )
    return listed


def _flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _optional(check: Callable, name: str) -> Callable:
    return lambda value: None if value is None else check(value, name)


def _needs_data(value: object) -> object:
    return value


def kinds(value: object) -> str | Distribution | dict | None:
    distributions: dict[str, tuple[Distribution, Distribution]] = {}

    def one(kind: object, name: str) -> str | Distribution:
        if not isinstance(kind, Distribution):
            spelt = choice(kind, name, KINDS)
            kind = BUILT_IN.get(spelt)
            if kind is None:
                return spelt
        first, copy = distributions.setdefault(kind.name, (kind, traceable(kind)))
        if first is not kind or kind.name.lower() in set(KINDS) - set(BUILT_IN):
            raise InputError(f"{name}: another kind has the name {kind.name!r}. Rename yours.")
        return copy

    if isinstance(value, Mapping):
        return {key: one(kind, f"kinds[{key!r}]") for key, kind in value.items()}
    if not isinstance(value, str | Distribution | None):
        raise InputTypeError(
            f"{spelled('kinds')} must be one kind, or a mapping such as {{'age': 'ordinal'}}, not "
            f"{value!r}."
        )
    return None if value is None else one(value, "kinds")


def family(value: object) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(find_family, several(value, "family"))))


def transform(value: object) -> tuple[str | None, ...]:
    if isinstance(value, Default):
        return (value,)
    names = [str(name).lower() for name in several(value, "transform")]
    if not set(names) <= {"none", "power"}:
        raise InputError(f"transform must be None or 'power', not {value!r}.")
    return tuple(None if name == "none" else name for name in dict.fromkeys(names))


def fixed(value: object) -> tuple[str, ...]:
    names = [] if value is None else _listed(value)
    chosen = {choice(name, "Each of fixed", PARTS) for name in names}
    return tuple(part for part in PARTS if part in chosen)


def tol(value: object) -> float | None:
    if value is not None and not (is_number(value) and 0 <= value < np.inf):
        raise InputError(f"tol must be a number of at least 0, not {value!r}.")
    return None if value is None else float(value)


def max_iter(value: object) -> int:
    return min(whole_number(value, "max_iter"), np.iinfo(np.int32).max)


def dtype(value: DTypeLike | None) -> np.dtype:
    for kind in (np.dtype("float64"), np.dtype("float32")):
        try:
            if value is not None and np.dtype(value) == kind:
                return kind
        except TypeError:
            break
    raise InputError(f"dtype must be 'float64' or 'float32', not {value!r}.")


def bounds(value: str | Ratio | Iterable | None) -> str | Ratio | tuple[float, float]:
    if isinstance(value, Ratio):
        return value
    if isinstance(value, str):
        return choice(value, "bounds", ("auto", "sample", "cv"))
    try:
        lower, upper = (None, None) if value is None else tuple(value)
        lower = 0.0 if lower is None else float(lower)
        upper = np.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be a pair (lower, upper), None, 'auto', 'sample', 'cv' or a Ratio, "
            f"not {value!r}."
        ) from None
    if not (0 <= lower < np.inf and upper > 0 and lower <= upper):
        raise InputError(
            f"bounds must have 0 <= lower <= upper, with lower finite and upper positive, "
            f"not ({lower:g}, {upper:g})."
        )
    return lower, upper


def schedule(value: object) -> Schedule | np.ndarray | None:
    """Return a `Schedule`, an array of bounds for each iteration, or None for "auto"."""
    if isinstance(value, Schedule):
        return value
    if value is None or isinstance(value, str):
        name = choice("none" if value is None else value, "schedule", ("auto", *REGIMES))
        return None if name == "auto" else Schedule(name)
    try:
        step_bounds = np.array(value, float)
    except (TypeError, ValueError):
        step_bounds = np.empty(0)
    if step_bounds.ndim != 2 or step_bounds.shape[1] != 2 or not len(step_bounds):
        raise InputError("schedule must be a regime's name, a Schedule, or a k×2 array of (a, b).")
    lower, upper = step_bounds.T
    if not ((lower >= 0) & (lower < np.inf) & (lower <= upper) & (upper > 0)).all():
        raise InputError(
            "schedule: every row (a, b) needs 0 <= a <= b, with a finite and b positive."
        )
    return step_bounds


def devices(value: object) -> hardware.Devices:
    if value is None:
        return hardware.default_devices()
    hardware.refuse_fork()
    if isinstance(value, str):
        try:
            return tuple(jax.devices(value.lower()))
        except RuntimeError:
            raise InputError(
                f"devices is {value!r}, but JAX has no such device here. Use 'cpu', or install "
                "JAX for your GPU."
            ) from None
    chosen = several(value, "devices")
    if not all(isinstance(device, jax.Device) for device in chosen):
        raise InputTypeError(
            f"devices must be 'cpu', 'gpu' or JAX devices such as jax.devices()[:2], not {value!r}."
        )
    if len({device.platform for device in chosen}) > 1:
        raise InputError("devices must all be of one kind. Choose the CPUs or the GPUs.")
    return tuple(dict.fromkeys(chosen))


def step_size(value: object) -> Callable | None:
    if value is not None and not callable(value):
        raise InputTypeError(f"step_size must be an optax schedule, not {value!r}.")
    if value is not None and not all(0 <= float(value(k)) <= 1 for k in (0, 1, 10, 100, 1000)):
        raise InputError("step_size must give values between 0 and 1.")
    return value


CHECKS: dict[str, Callable] = {
    "criterion": partial(choice, name="criterion", allowed=CRITERIA),
    "family": family,
    "transform": transform,
    "bounds": bounds,
    "schedule": schedule,
    "kinds": kinds,
    "missing": partial(choice, name="missing", allowed=("error", "em")),
    "scale": _optional(_flag, "scale"),
    "noise": partial(_flag, name="noise"),
    "fixed": fixed,
    "choose_columns": _optional(_flag, "choose_columns"),
    "n_axes": _optional(whole_number, "n_axes"),
    "n_starts": _optional(partial(whole_number, most=MOST_STARTS), "n_starts"),
    "seed": partial(whole_number, name="seed", least=0),
    "tol": tol,
    "max_iter": max_iter,
    "inner_iter": find_sweeps,
    "batch_size": _optional(whole_number, "batch_size"),
    "step_size": step_size,
    "dtype": dtype,
    "devices": devices,
    "progress": _optional(_flag, "progress"),
    **dict.fromkeys(("init", "sample_weight", "survey_weight", "known_labels"), _needs_data),
}


def _together(options: Options) -> None:
    """Reject options that conflict with each other."""
    if options.sample_weight is not None and options.survey_weight is not None:
        raise InputError(
            f"Give {spelled('sample_weight')} or {spelled('survey_weight')}, not both. Repeat the "
            "rows that have frequencies."
        )
    if options.step_size is not None and options.batch_size is None:
        raise InputError(
            f"step_size applies only to minibatches. Give {spelled('batch_size')} too."
        )
    if options.has_posterior and options.batch_size is not None:
        raise InputError(
            f"A schedule's posterior sees all the rows at once. Leave out {spelled('batch_size')}."
        )
    if isinstance(options.bounds, Ratio) and options.scheduled:
        raise InputError("bounds: Ratio takes no schedule. Leave schedule at 'auto' or 'none'.")
    if options.dtype == np.float64 and not hardware.has_float64(options.devices[0]):
        raise InputError(
            f"The device {options.devices[0]} has no float64. "
            'Pass dtype="float32", or devices="cpu".'
        )


Result = TypeVar("Result")
MOST_ITEMS = 14


def takes_options(
    *, without: Container[str] = (), **defaults: object
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Let callers give the options by name to a function that takes `options: Options`.

    The options are added to its signature, and their help replaces `{options}` in its docstring.
    """
    offered = {name: defaults.get(name, DEFAULTS[name]) for name in DEFAULTS if name not in without}

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        signature = inspect.signature(function)
        keyword = inspect.Parameter.KEYWORD_ONLY
        own = [entry for entry in signature.parameters.values() if entry.name != "options"]
        added = [inspect.Parameter(name, keyword, default=value) for name, value in offered.items()]
        signature = signature.replace(parameters=own + added)

        @wraps(function)
        def public(*arguments: object, **named: object) -> Result:
            _, *rest = signature.bind(*arguments, **named).arguments.items()
            call = ", ".join(["x", *(f"{name}={_brief(value)}" for name, value in rest)])
            # A `Fit` to start from has defaults of its own.
            usual = offered | getattr(named.get("init"), "_as_defaults", {})
            given = {name: named.pop(name, usual[name]) for name in offered}
            with collecting_warnings([], f"rg.{function.__name__}({call})", quiet=False):
                return function(*arguments, options=checked(**given), **named)

        public.__signature__ = signature  # type: ignore[attr-defined]
        entries = (f"{name}: {HELP[name]}" for name in offered)
        lines = (textwrap.fill(entry, 90, subsequent_indent=" " * 4) for entry in entries)
        described = textwrap.indent("\n".join(lines), " " * 4).lstrip()
        public.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", described)
        return public

    return decorate


def _brief(value: object) -> str:
    """Format an argument as it was written, or as "..." if it is long or has a value per row."""
    if isinstance(value, str | Number | range | None):
        return repr(value) if isinstance(value, str) else str(value)
    few = isinstance(value, list | tuple | dict) and len(value) <= MOST_ITEMS
    return text if (few or is_dataclass(value)) and len(text := repr(value)) < 200 else "..."
