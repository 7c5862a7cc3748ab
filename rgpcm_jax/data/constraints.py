"""What callers can impose: an eigenvalue ratio, a schedule of bounds, and given parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

Pair = tuple[float, float]  # a lower and an upper bound
REGIMES = ("none", "lower", "upper", "range")


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool) and not np.isnan(float(value))


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Check an integer option."""
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


@dataclass(frozen=True)
class Ratio:
    """Keep the greatest eigenvalue of all components within `c` times the least.

    The ratio has no units. See Fritz, García-Escudero and Mayo-Iscar (2013).
    """

    c: float

    def __post_init__(self) -> None:
        if not is_number(self.c) or not 1 <= self.c < np.inf:
            raise ValueError(f"Ratio needs a finite number c of at least 1, not {self.c!r}.")


@dataclass(frozen=True)
class Schedule:
    """Bounds (a, b) = β·(1 − v, 1 − log(1 − v)), as v goes from 0 to 1 over `length` iterations.

    `regime` applies neither end ("none"), a ("lower"), b ("upper") or both ("range"). `beta`
    defaults to the mean column variance. `pace` is an optax schedule that gives v at the steps
    0 … length − 1; by default v rises evenly.
    """

    regime: str
    length: int = 25
    beta: float | None = None
    pace: Callable | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.regime, str) or self.regime not in REGIMES:
            raise ValueError(
                f"schedule: unknown regime {self.regime!r}. Choose from {', '.join(REGIMES)}."
            )
        whole_number(self.length, "The schedule's length", 2)
        if self.beta is not None and not (is_number(self.beta) and 0 < self.beta < np.inf):
            raise ValueError(f"The schedule's beta must be a positive number, not {self.beta!r}.")
        if self.pace is not None and not callable(self.pace):
            raise TypeError(f"The schedule's pace must be an optax schedule, not {self.pace!r}.")
        _progress(self)


@dataclass(frozen=True, eq=False)
class Parameters:
    """A mixture to start from, in the original units. Components keep the order given.

    `weights` has shape (G,) and `means` (G, p). `covariances` has shape (G, p, p); or (p, p) for
    all, (G, p) for diagonals, or (G,) for spheres. Omitted parameters are estimated from the
    rows nearest to the means, or else drawn at random.
    """

    weights: ArrayLike | None = None
    means: ArrayLike | None = None
    covariances: ArrayLike | None = None


def schedule_bounds(schedule: Schedule, default_beta: float) -> np.ndarray:
    """Return a schedule's lower and upper bounds, with one row for each iteration."""
    if schedule.regime == "none":
        return np.empty((0, 2))
    left, beta = 1 - _progress(schedule), schedule.beta or default_beta
    with np.errstate(divide="ignore"):
        lower, upper = beta * left, beta * (1 - np.log(left))
    if schedule.regime == "upper":
        lower[:] = 0
    if schedule.regime == "lower":
        upper[:] = np.inf
    return np.column_stack([lower, upper])


def _progress(schedule: Schedule) -> np.ndarray:
    if schedule.pace is None:
        return np.linspace(0, 1, schedule.length)
    v = np.array([float(schedule.pace(step)) for step in range(schedule.length + 1)])
    rounding = 1e-6  # optax computes in float32
    # A pace written for `length` transitions, one more than there are, also ends at 1.
    v[-2] = v[-1] if v[-2] < 1 - rounding else v[-2]
    v = v[:-1]
    if not (abs(v[0]) < rounding and abs(v[-1] - 1) < rounding and (np.diff(v) > -rounding).all()):
        raise ValueError(
            f"The schedule's pace must rise from 0 to 1 over its {schedule.length} steps and never "
            f"fall, but it goes from {v[0]:.4g} to {v[-1]:.4g}. "
            f"An example is optax.linear_schedule(0, 1, {schedule.length - 1})."
        )
    v[0], v[-1] = 0, 1
    return np.maximum.accumulate(np.clip(v, 0, 1))
