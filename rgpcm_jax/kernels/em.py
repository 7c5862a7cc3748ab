"""One start's EM iteration, and the scan that repeats it as the bounds open."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from rgpcm_jax.kernels.algebra import choose
from rgpcm_jax.kernels.estep.gather import blend, gather, to_moments
from rgpcm_jax.kernels.health import examine
from rgpcm_jax.kernels.mstep.update import Structure, maximise
from rgpcm_jax.kernels.types import Bounds, Moments, Params, Rows, Scalar, Statistics, Status

# A component with less than this share of the data has lost all its rows.
EMPTY_SHARE = 1e-12


class State(NamedTuple):
    """A start after `n_iter` M-steps. `moments` and `loglik` come from the E-step on `params`."""

    params: Params
    moments: Moments
    loglik: Scalar
    n_iter: Int[Array, ""]
    status: Int[Array, ""]


class Control(NamedTuple):
    """A start's traced settings, none of which needs a new program."""

    rule: Int[Array, ""]
    min_iter: Int[Array, ""]  # the length of its schedule
    max_iter: Int[Array, ""]
    tol: Scalar
    offset: Scalar  # added to a log-likelihood, gives it in the caller's units
    held_out: Int[Array, ""] | None = None


def iterate(
    structure: Structure,
    direct: bool,
    state: State,
    control: Control,
    intervals: Float[Array, "T 2"],
    chunks: Rows,
) -> tuple[State, Float[Array, "T 3"]]:
    """Run an EM iteration for each interval of bounds. A start that has stopped stays as it is."""

    def step(state: State, bounds: Bounds) -> tuple[State, Array]:
        # Once a start has stopped, its step is thrown away. Zeros are the quickest to decompose.
        scatter = jnp.where(state.status == int(Status.RUNNING), state.moments.scatter, 0)
        moments = state.moments._replace(scatter=scatter)
        params = maximise(structure, control.rule, moments, state.params, bounds)
        statistics = gather(params, chunks, control.held_out, direct)
        return conclude(direct, state, control, params, statistics)

    return lax.scan(step, state, intervals)


def iterate_batches(
    structure: Structure,
    direct: bool,
    state: State,
    control: Control,
    bounds: Bounds,
    step_sizes: Float[Array, " T"],
    batches: Rows,
) -> State:
    """Stepwise EM (Cappé and Moulines, 2009): an M-step on running moments, for each batch."""

    def step(state: State, inputs: tuple[Scalar, Rows]) -> tuple[State, None]:
        step_size, chunks = inputs
        params = maximise(structure, control.rule, state.moments, state.params, bounds)
        statistics = gather(params, chunks, control.held_out, direct)
        batch = to_moments(statistics, params.means if direct else None)
        return state._replace(params=params, moments=blend(state.moments, batch, step_size)), None

    return lax.scan(step, state, (step_sizes, batches))[0]


def conclude(
    direct: bool, state: State, control: Control, params: Params, statistics: Statistics
) -> tuple[State, Float[Array, " 3"]]:
    """End an iteration: the new state, and its log-likelihood, least and greatest eigenvalue."""
    moments = to_moments(statistics, params.means if direct else None)
    loglik, n_iter = statistics.loglik, state.n_iter + 1
    real = params.weights > 0

    health = examine(params)
    size = 1 + jnp.abs(loglik + control.offset)
    converged = (jnp.abs(loglik - state.loglik) < control.tol * size) & (n_iter >= control.min_iter)
    exhausted = n_iter >= control.max_iter
    verdicts = [
        (health.singular | ~jnp.isfinite(loglik), Status.DEGENERATE),
        ((real & (moments.counts <= EMPTY_SHARE * moments.counts.sum())).any(), Status.EMPTY),
        (converged, Status.CONVERGED),
        (exhausted, Status.MAX_ITER),
    ]
    if not direct:
        # A start's first moments are exact, so a collapse there is real. A run that passes through
        # a poor condition is usually collapsing too, so that counts only if it stays there.
        far = health.far & ~(health.singular & (n_iter == 1))
        stays = health.cancels & ~health.singular & (converged | exhausted)
        verdicts.insert(0, (far | stays, Status.IMPRECISE))
    status = jnp.full_like(state.status, Status.RUNNING)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, int(verdict), status)

    new = State(params, moments, loglik, n_iter, status)
    least = jnp.where(real[:, None], params.eigenvalues, jnp.inf).min()
    greatest = jnp.where(real[:, None], params.eigenvalues, 0).max()
    running = state.status == int(Status.RUNNING)
    return choose(running, new, state), jnp.stack([loglik, least, greatest])
