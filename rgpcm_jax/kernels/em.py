"""One iteration of EM for one run. Every fit in the package is made of this `step`.

An iteration is an M-step on the statistics, and then an E-step that gathers the next ones. For
Gaussian columns, `maximise` reaches `paper.m_step` through `gaussian/update.py`.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from rgpcm_jax.kernels.block import A, Bounds, Scalar
from rgpcm_jax.kernels.estep import Expectation
from rgpcm_jax.kernels.mixture import Components, Mixture, Statistics
from rgpcm_jax.kernels.stalling import Stall, after_step

# A component with less than this share of the data has lost all its rows.
EMPTY_SHARE = 1e-12
UNLIMITED = 2**30  # a limit on iterations that fits a program's 32-bit counter


class Status(IntEnum):
    """The status of a start, as an integer.

    Attributes:
        RUNNING: 0. It has not stopped yet.
        CONVERGED: 1. The log-likelihood changed by less than the tolerance.
        MAX_ITER: 2. It ran out of iterations.
        DEGENERATE: 3. A covariance is singular to rounding.
        EMPTY: 4. A component lost all its rows.
        DROPPED: 5. Another start went on instead. `run_em` never gives it.
        IMPRECISE: 6. A fast path lost too many digits. `run_em` never gives it.
        INVALID: 7. The schedule's `posterior` gave weights that are NaN, infinite or negative.
    """

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    DEGENERATE = 3
    EMPTY = 4
    DROPPED = 5
    IMPRECISE = 6
    INVALID = 7


class Iterate(NamedTuple, Generic[A]):
    """A run after `n_iter` iterations. `statistics`, `loglik` and `icl_entropy` are at `params`."""

    params: Components[A]
    statistics: Statistics[A]
    loglik: A  # −∞ before the first E-step
    icl_entropy: A
    n_iter: A
    status: A
    stall: Stall[A] | None = None  # where one iteration is too noisy to show convergence


class Limits(NamedTuple):
    """When a run stops. These numbers are all traced, so changing one needs no new program."""

    min_iter: Any  # the length of the run's schedule of bounds
    max_iter: Any
    tol: Any  # the run has converged once log L changes by less than tol·(1 + |log L|) + atol
    atol: Any
    offset: Any  # add this to a log-likelihood to get it in the caller's units


class Steps(NamedTuple):
    """The two halves of an iteration. The caller decides where the E-step finds its rows."""

    maximise: Callable[[Statistics, Components, Bounds], Components]
    expect: Callable[[Components], Expectation]


def step(steps: Steps, last: Iterate, bounds: Bounds, limits: Limits) -> Iterate:
    """Do one iteration within `bounds`, and say whether the run has stopped."""
    params = steps.maximise(last.statistics, last.params, bounds)
    found = steps.expect(params)
    stall, settled = _progress(last, found.loglik, limits)
    return Iterate(
        params=params,
        statistics=found.statistics,
        loglik=found.loglik,
        icl_entropy=found.icl_entropy,
        n_iter=last.n_iter + 1,
        status=_status(last, params, found, settled, limits),
        stall=stall,
    )


def maximise(
    mixture: Mixture, statistics: Statistics, last: Components, bounds: Bounds
) -> Components:
    """The M-step: set π_g = n_g / n, and apply each block's own update."""
    counts = statistics.counts
    weights = last.weights if mixture.fixed_weights else counts
    weights = weights / weights.sum()
    noise_weight = None
    if statistics.noise_count is not None:
        noise_weight = statistics.noise_count / (counts.sum() + statistics.noise_count)
        weights = weights * (1 - noise_weight)
    blocks = tuple(
        kernel.update(statistics.blocks[k], last.blocks[k], bounds, mixture.choices[k])
        for k, kernel in enumerate(mixture.kernels)
    )
    return Components(weights, noise_weight, blocks)


def default_tol(dtype: np.dtype) -> float:
    """A likelihood in float32 is too noisy for 1e-8."""
    return 1e-8 if dtype == np.float64 else 1e-6


def least_gain(loglik: Scalar, limits: Limits) -> Scalar:
    """Return the gain in log L under which a run counts as settled."""
    return limits.tol * (1 + jnp.abs(loglik + limits.offset)) + limits.atol


def has_settled(before: Scalar, after: Scalar, limits: Limits) -> Bool[Array, ""]:
    return jnp.abs(after - before) < least_gain(after, limits)


def _progress(last: Iterate, loglik: Scalar, limits: Limits) -> tuple[Stall | None, Array]:
    """Return the run's new `stall`, and whether it has stopped climbing."""
    if last.stall is None:
        return None, has_settled(last.loglik, loglik, limits)
    # A schedule may lower log L, so the best log L so far (the mark) counts only once it has ended.
    mark = jnp.where(last.n_iter < limits.min_iter, -jnp.inf, last.stall.mark)
    tolerance = least_gain(loglik, limits._replace(atol=0))
    stall = after_step(last.stall._replace(mark=mark), last.loglik, loglik, tolerance)
    return stall, stall.proven | (jnp.abs(loglik - last.loglik) < limits.atol)


def _status(
    last: Iterate, params: Components, found: Expectation, settled: Array, limits: Limits
) -> Array:
    n_iter = last.n_iter + 1
    health = found.health
    counts = found.statistics.counts
    degenerate = health.degenerate | ~jnp.isfinite(found.loglik)
    empty = ((params.weights != 0) & (counts <= EMPTY_SHARE * counts.sum())).any()
    converged = settled & (n_iter >= limits.min_iter)
    exhausted = n_iter >= limits.max_iter

    # A start's first statistics are exact, so a collapse there is real. A run that passes through
    # ill-conditioning is usually collapsing too, so `losing_digits` counts only if the run stops.
    lost_digits = health.imprecise & ~(health.degenerate & (n_iter == 1))
    stops_inexact = health.losing_digits & ~health.degenerate & (converged | exhausted)

    verdicts = {  # each overrules those before it
        Status.MAX_ITER: exhausted,
        Status.CONVERGED: converged,
        Status.EMPTY: empty,
        Status.DEGENERATE: degenerate,
        Status.IMPRECISE: lost_digits | stops_inexact,
    }
    if found.invalid is not None:
        verdicts[Status.INVALID] = found.invalid
    status = jnp.full_like(last.status, Status.RUNNING)
    for verdict, holds in verdicts.items():
        status = jnp.where(holds, int(verdict), status)
    return status
