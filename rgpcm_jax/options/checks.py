"""Check the options that need no data. Each has a function of its own name."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np

from rgpcm_jax.constraints import REGIMES, Ratio, Schedule, is_number, whole_number
from rgpcm_jax.engine import devices as hardware
from rgpcm_jax.models import (
    CRITERIA,
    GPCM,
    ONE_COLUMN,
    PARTS,
    Model,
    count_sweeps,
    find_family,
    find_model,
)
from rgpcm_jax.options.table import Options


def choice(value: Any, name: str, allowed: Iterable[str]) -> str:
    if not isinstance(value, str) or value.lower() not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value.lower()


def check_models(models: Any, p: int, argument: str = "models") -> list[Model]:
    names = _several(models, argument)
    found = list(dict.fromkeys(find_model(name, argument) for name in names))
    if p > 1 and (short := [name for name in names if name.strip().upper() in ONE_COLUMN]):
        raise ValueError(
            f"{argument}: {short[0]!r} is a model of one column, and x has {p}. "
            f"Choose from {', '.join(GPCM)}."
        )
    return found


def check_components(n_components: Any) -> list[int]:
    return sorted({whole_number(g, "n_components") for g in _several(n_components, "n_components")})


def _is_collection(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def _several(values: Any, name: str) -> list:
    values = list(values) if _is_collection(values) else [values]
    if not values:
        raise ValueError(f"{name} is empty. Give at least one value.")
    return values


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _optional(check: Callable[..., Any], name: str) -> Callable[[Any], Any]:
    return lambda value: None if value is None else check(value, name)


def _needs_data(value: Any) -> Any:
    return value


criterion = partial(choice, name="criterion", allowed=CRITERIA)
missing = partial(choice, name="missing", allowed=("error", "em"))
scale, noise = partial(_flag, name="scale"), partial(_flag, name="noise")
progress = _optional(_flag, "progress")
n_starts, batch_size = _optional(whole_number, "n_starts"), _optional(whole_number, "batch_size")
seed = partial(whole_number, name="seed", least=0)
inner_iter = count_sweeps
init = sample_weight = known_labels = _needs_data


def family(value: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(find_family, _several(value, "family"))))


def transform(value: Any) -> tuple[str | None, ...]:
    names = [str(name).lower() for name in _several(value, "transform")]
    if not set(names) <= {"none", "power"}:
        raise ValueError(f"transform must be None or 'power', not {value!r}.")
    return tuple(None if name == "none" else name for name in dict.fromkeys(names))


def fixed(value: Any) -> tuple[str, ...]:
    names = [] if value is None else list(value) if _is_collection(value) else [value]
    chosen = {choice(name, "Each of fixed", PARTS) for name in names}
    return tuple(part for part in PARTS if part in chosen)


def tol(value: Any) -> float | None:
    if value is not None and not (is_number(value) and 0 <= value < np.inf):
        raise ValueError(f"tol must be a number of at least 0, not {value!r}.")
    return None if value is None else float(value)


def max_iter(value: Any) -> int:
    return min(whole_number(value, "max_iter"), np.iinfo(np.int32).max)


def dtype(value: Any) -> np.dtype:
    for kind in (np.dtype("float64"), np.dtype("float32")):
        try:
            if value is not None and np.dtype(value) == kind:
                return kind
        except TypeError:
            break
    raise ValueError(f"dtype must be 'float64' or 'float32', not {value!r}.")


def bounds(value: Any) -> str | Ratio | tuple[float, float]:
    if isinstance(value, Ratio):
        return value
    if isinstance(value, str):
        return choice(value, "bounds", ("auto", "sample", "cv"))
    try:
        lower, upper = (None, None) if value is None else value
        lower, upper = (
            0.0 if lower is None else float(lower),
            np.inf if upper is None else float(upper),
        )
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a pair (lower, upper), None, 'auto', 'sample', 'cv' or a Ratio, "
            f"not {value!r}."
        ) from None
    if not (0 <= lower < np.inf and upper > 0 and lower <= upper):
        raise ValueError(
            f"bounds must have 0 <= lower <= upper, with lower finite and upper positive, "
            f"not ({lower:g}, {upper:g})."
        )
    return lower, upper


def schedule(value: Any) -> Schedule | np.ndarray | None:
    """None stands for "auto"."""
    if isinstance(value, Schedule):
        return value
    if value is None or isinstance(value, str):
        name = choice("none" if value is None else value, "schedule", ("auto", *REGIMES))
        return None if name == "auto" else Schedule(name)
    try:
        intervals = np.array(value, float)
    except (TypeError, ValueError):
        intervals = np.empty(0)
    if intervals.ndim != 2 or intervals.shape[1] != 2 or not len(intervals):
        raise ValueError("schedule must be a regime's name, a Schedule, or a k×2 array of (a, b).")
    lower, upper = intervals.T
    if not ((lower >= 0) & (lower < np.inf) & (lower <= upper) & (upper > 0)).all():
        raise ValueError(
            "schedule: every row (a, b) needs 0 <= a <= b, with a finite and b positive."
        )
    if (narrower := (lower[1:] > lower[:-1]) | (upper[1:] < upper[:-1])).any():
        raise ValueError(
            f"schedule: the intervals must be nested, but row {narrower.argmax() + 1} does not "
            "contain the row before it. Let a only fall and b only rise."
        )
    return intervals


def devices(value: Any) -> tuple[Any, ...]:
    if value is None:
        return hardware.default_devices()
    hardware.refuse_fork()
    if isinstance(value, str):
        try:
            return tuple(jax.devices(value.lower()))
        except RuntimeError:
            raise ValueError(
                f"devices is {value!r}, but JAX has no such device here. Use 'cpu', or install "
                "JAX for your GPU."
            ) from None
    found = _several(value, "devices")
    if not all(isinstance(device, jax.Device) for device in found):
        raise TypeError(
            f"devices must be 'cpu', 'gpu' or JAX devices such as jax.devices()[:2], not {value!r}."
        )
    if len({device.platform for device in found}) > 1:
        raise ValueError("devices must all be of one kind. Choose the CPUs or the GPUs.")
    return tuple(dict.fromkeys(found))


def step_size(value: Any) -> Callable[[Any], Any] | None:
    if value is not None and not callable(value):
        raise TypeError(f"step_size must be an optax schedule, not {value!r}.")
    if value is not None and not all(0 <= float(value(k)) <= 1 for k in (0, 1, 10, 100, 1000)):
        raise ValueError("step_size must give values between 0 and 1.")
    return value


def together(options: Options) -> None:
    """Refuse options that do not go with each other."""
    if options.step_size is not None and options.batch_size is None:
        raise ValueError("step_size applies only to minibatches. Give batch_size too.")
    if isinstance(options.bounds, Ratio) and options.scheduled:
        raise ValueError("bounds: Ratio takes no schedule. Leave schedule at 'auto' or 'none'.")
    if options.dtype == np.float64 and not hardware.has_float64(options.devices[0]):
        raise ValueError(
            f"The device {options.devices[0]} has no float64. "
            'Pass dtype="float32", or devices="cpu".'
        )
