"""Check the options that need no data, and fill in their defaults."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from rgpcm_jax.constraints import REGIMES, Ratio, Schedule, is_number, whole_number
from rgpcm_jax.kernels.mstep.update import count_sweeps
from rgpcm_jax.models import Model, find_model

DEFAULT_STARTS = 32
# Sums in float32, and the likelihood under minibatches, are too noisy for the finer tolerance.
FINE_TOL, COARSE_TOL = 1e-8, 1e-6


@dataclass(frozen=True, eq=False)
class Options:
    bounds: str | Ratio | tuple[float, float]
    schedule: Schedule | np.ndarray | None  # None stands for "auto"
    n_starts: int | None
    scale: bool
    tol: float
    max_iter: int
    inner_iter: int | None
    seed: int
    dtype: np.dtype
    devices: tuple[Any, ...]
    progress: bool | None
    batch_size: int | None
    step_size: Callable[[Any], Any] | None
    noise: bool
    allow_gaps: bool


def check_options(given: dict[str, Any], models: list[Model]) -> Options:
    """Read the options out of a public function's arguments."""
    dtype, tol = _dtype(given["dtype"]), given["tol"]
    n_starts, batch_size = (
        None if given.get(name) is None else whole_number(given[name], name)
        for name in ("n_starts", "batch_size")
    )
    if tol is None:
        tol = FINE_TOL if dtype == np.float64 and batch_size is None else COARSE_TOL
    if not is_number(tol) or not 0 <= tol < np.inf:
        raise ValueError(f"tol must be a number of at least 0, not {tol!r}.")
    options = Options(
        bounds=_bounds(given["bounds"]),
        schedule=_schedule(given.get("schedule", "auto")),
        n_starts=n_starts,
        scale=_flag(given["scale"], "scale"),
        tol=float(tol),
        max_iter=min(whole_number(given["max_iter"], "max_iter"), np.iinfo(np.int32).max),
        inner_iter=count_sweeps(given["inner_iter"]),
        seed=whole_number(given["seed"], "seed", 0),
        dtype=dtype,
        devices=_devices(given["devices"]),
        progress=None if given["progress"] is None else _flag(given["progress"], "progress"),
        batch_size=batch_size,
        step_size=_step_size(given.get("step_size"), batch_size),
        noise=_flag(given["noise"], "noise"),
        allow_gaps=choice(given["missing"], "missing", ("error", "em")) == "em",
    )
    if isinstance(options.bounds, Ratio):
        if refused := [model.name for model in models if not model.closed_form]:
            raise ValueError(
                f"bounds: Ratio does not support {', '.join(refused)}. "
                "Use the eight models of RGPCM, or bounds=(lower, upper)."
            )
        if options.schedule is not None and getattr(options.schedule, "regime", "") != "none":
            raise ValueError("bounds: Ratio takes no schedule. Leave schedule at 'auto' or 'none'.")
    return options


def choice(value: Any, name: str, allowed: Iterable[str]) -> str:
    if not isinstance(value, str) or value.lower() not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value.lower()


def check_models(models: Any) -> list[Model]:
    return list(dict.fromkeys(find_model(name, "models") for name in _several(models, "models")))


def check_components(n_components: Any) -> list[int]:
    return sorted({whole_number(g, "n_components") for g in _several(n_components, "n_components")})


def _several(values: Any, name: str) -> list:
    values = [values] if isinstance(values, str) or not np.iterable(values) else list(values)
    if not values:
        raise ValueError(f"{name} is empty. Give at least one value.")
    return values


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _dtype(value: Any) -> np.dtype:
    for dtype in (np.dtype("float64"), np.dtype("float32")):
        try:
            if value is not None and np.dtype(value) == dtype:
                return dtype
        except TypeError:
            break
    raise ValueError(f"dtype must be 'float64' or 'float32', not {value!r}.")


def _bounds(bounds: Any) -> str | Ratio | tuple[float, float]:
    if isinstance(bounds, Ratio):
        return bounds
    if isinstance(bounds, str):
        return choice(bounds, "bounds", ("auto", "sample", "cv"))
    try:
        lower, upper = (None, None) if bounds is None else bounds
        lower, upper = (
            0.0 if lower is None else float(lower),
            np.inf if upper is None else float(upper),
        )
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a pair (lower, upper), None, 'auto', 'sample', 'cv' or a Ratio, "
            f"not {bounds!r}."
        ) from None
    if not (0 <= lower < np.inf and upper > 0 and lower <= upper):
        raise ValueError(
            f"bounds must have 0 <= lower <= upper, with lower finite and upper positive, "
            f"not ({lower:g}, {upper:g})."
        )
    return lower, upper


def _schedule(schedule: Any) -> Schedule | np.ndarray | None:
    if isinstance(schedule, Schedule):
        return schedule
    if schedule is None or isinstance(schedule, str):
        name = choice("none" if schedule is None else schedule, "schedule", ("auto", *REGIMES))
        return None if name == "auto" else Schedule(name)
    try:
        intervals = np.array(schedule, float)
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


def _devices(devices: Any) -> tuple[Any, ...]:
    found = jax.devices() if devices is None else _several(devices, "devices")
    if not all(isinstance(device, jax.Device) for device in found):
        raise TypeError(f"devices must be JAX devices, such as jax.devices()[:2], not {devices!r}.")
    if len({device.platform for device in found}) > 1:
        raise ValueError("devices must all be of one kind. Choose the CPUs or the GPUs.")
    return tuple(dict.fromkeys(found))


def _step_size(step_size: Any, batch_size: int | None) -> Callable[[Any], Any] | None:
    if batch_size is None:
        if step_size is not None:
            raise ValueError("step_size applies only to minibatches. Give batch_size too.")
        return None
    if step_size is None:
        import optax

        return optax.exponential_decay(0.5, transition_steps=100, decay_rate=0.5)
    if not callable(step_size):
        raise TypeError(f"step_size must be an optax schedule, not {step_size!r}.")
    if not all(0 <= float(step_size(step)) <= 1 for step in (0, 1, 10, 100, 1000)):
        raise ValueError("step_size must give values between 0 and 1.")
    return step_size
