"""Schedules: bounds that widen over the first iterations. `paper.widening` has the formula."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rgpcm_jax.errors import InputError, InputTypeError, is_number, whole_number
from rgpcm_jax.kernels import arguments
from rgpcm_jax.kernels.algebra import as_number, is_traced
from rgpcm_jax.kernels.block import A
from rgpcm_jax.kernels.paper import REGIMES, widening


def schedule(regime: str, length: int = 25, beta: ArrayLike = 1.0) -> Float[Array, "length 2"]:
    """Return the paper's lower and upper bounds, with a row for each of `length` iterations.

    They are β·(1 − v, 1 − log(1 − v)), as v rises evenly from 0 to 1. `regime` applies neither
    bound ("none"), the "lower", the "upper" or both ("range"). An absent bound is 0 or infinity, so
    the four regimes stack for `vmap`. `beta` may be traced.

    >>> schedule("lower", 3).tolist()
    [[1.0, inf], [0.5, inf], [0.0, inf]]
    """
    checked = Schedule(regime, length, 1.0 if is_traced(beta) else as_number(beta))
    return widening(regime, jnp.asarray(progress_of(checked)), beta)


@dataclass(frozen=True)
class Schedule:
    """Bounds (a, b) = β·(1 − v, 1 − log(1 − v)), as v goes from 0 to 1 over `length` iterations.

    `regime` applies neither end ("none"), a ("lower"), b ("upper") or both ("range"). `beta`
    defaults to the mean column variance. `pace` is an optax schedule that gives v at the steps
    0 … length − 1; by default v rises evenly.

    `posterior(log_joint, v, key)` replaces the softmax of the E-step during those iterations, and
    plain EM follows. It gets log π_g f_g(x_i) for all the rows, (n, G) with any noise as one more
    column, and a new JAX key in each iteration of each start. It returns weights of the same shape,
    whose rows may sum to less than 1. The likelihood that is reported is always the mixture's own.

    A `posterior` takes at most a million rows, and no `batch_size`. Folds and simulated samples are
    fitted by plain EM.
    """

    regime: str
    length: int = 25
    beta: float | None = None
    pace: Callable | None = None
    posterior: Callable | None = None

    def __post_init__(self) -> None:
        _check_regime(self.regime)
        whole_number(self.length, "The schedule's length", 2)
        if self.beta is not None and not (is_number(self.beta) and 0 < self.beta < inf):
            raise InputError(f"The schedule's beta must be a positive number, not {self.beta!r}.")
        if self.pace is not None and not callable(self.pace):
            raise InputTypeError(
                f"The schedule's pace must be an optax schedule, not {self.pace!r}."
            )
        if self.posterior is not None and not callable(self.posterior):
            raise InputTypeError(
                "The schedule's posterior must be a function of (log_joint, v, key), not "
                f"{self.posterior!r}."
            )
        progress_of(self)


def _check_regime(regime: object) -> None:
    if not isinstance(regime, str) or regime not in REGIMES:
        raise InputError(f"schedule: unknown regime {regime!r}. Choose from {', '.join(REGIMES)}.")


def progress_of(schedule: Schedule) -> np.ndarray:
    """Return the schedule's v at each step, after checking that it rises from 0 to 1."""
    if schedule.pace is None:
        return np.linspace(0, 1, schedule.length)
    with jax.ensure_compile_time_eval():
        v = np.array([float(schedule.pace(step)) for step in range(schedule.length + 1)])
    rounding = 1e-6  # optax computes in float32
    # A pace written for `length` transitions, one more than there are, also ends at 1.
    v[-2] = v[-1] if v[-2] < 1 - rounding else v[-2]
    v = v[:-1]
    if not (abs(v[0]) < rounding and abs(v[-1] - 1) < rounding and (np.diff(v) > -rounding).all()):
        raise InputError(
            f"The schedule's pace must rise from 0 to 1 over its {schedule.length} steps and never "
            f"fall, but it goes from {v[0]:.4g} to {v[-1]:.4g}. "
            f"An example is optax.linear_schedule(0, 1, {schedule.length - 1})."
        )
    v[0], v[-1] = 0, 1
    return np.maximum.accumulate(np.clip(v, 0, 1))


def _does_nothing(schedule: Schedule) -> bool:
    return schedule.regime == "none" and schedule.posterior is None


def path_of(schedule: Schedule) -> np.ndarray:
    """Return a schedule's bounds, (k, 2). An absent β counts as 1."""
    if _does_nothing(schedule):
        return np.empty((0, 2))
    return widening(schedule.regime, progress_of(schedule), schedule.beta or 1.0)


def opening_bounds(
    given: ArrayLike | str | Schedule | None, centred: Float[Array, "p n"], weights: Array
) -> Float[Array, "k 2"]:
    """Turn the `schedule` of `run_em` into an array."""
    if given is None or isinstance(given, str):
        given = Schedule("none" if given is None else given)
    if not isinstance(given, Schedule):
        path = arguments.numbers(given, "schedule")
        if path.shape[1:] != (2,):
            raise InputError(f"schedule must have shape (k, 2), not {path.shape}.")
        if not is_traced(path):
            lower, upper = np.asarray(path).T
            arguments.check_order(lower, upper, "Each row of schedule")
        return jnp.asarray(path, centred.dtype)
    if _does_nothing(given):
        return jnp.zeros((0, 2), centred.dtype)
    n = jnp.maximum(weights.sum(), (weights > 0).sum())  # weights may be shares, and not counts
    variances = (centred**2 * weights[None]).sum(1) / weights.sum() * n / (n - 1)
    v = jnp.asarray(progress_of(given), centred.dtype)
    return widening(given.regime, v, given.beta or variances.mean())


def within(opening: Float[Array, "k 2"], final: Array) -> tuple[Array, Array]:
    """Clip a schedule into the `final` bounds. Also count the iterations that a run must make."""
    if not len(opening):
        return jnp.zeros((0, *final.shape), final.dtype), jnp.int32(0)
    narrows = ((opening[:, 0] > 0) | (opening[:, 1] < jnp.inf)).any()  # "none" holds no run back
    opening = jnp.expand_dims(opening, range(2, 1 + final.ndim))  # `final` may vary by eigenvalue
    opening = jnp.clip(opening, final[None, :1], final[None, 1:])
    wait = least_iterations(len(opening), opening[-1].ravel(), final.ravel())
    return opening, jnp.where(narrows, wait, 0).astype(jnp.int32)


def least_iterations(length: A | int, last: A, final: A) -> A:
    """Count the iterations before which a run may not converge.

    Those are a schedule's `length`, and one more if its `last` bounds are not yet the `final` ones.
    """
    return length + (last != final).any(-1)
