"""One start's EM iteration: an M-step on moments, and an E-step that gathers the next moments.

Two things go faster than EM would take them: the moments, under momentum, and the degrees of
freedom of t components. Such a *bold* step is kept only if the likelihood does not fall. Otherwise
the state stays as it was, and the next step is plain EM, which cannot fail.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from rgpcm_jax.kernels.algebra import choose
from rgpcm_jax.kernels.estep.gather import Form, View, gather, moments_from
from rgpcm_jax.kernels.estep.student import next_degrees
from rgpcm_jax.kernels.health import examine
from rgpcm_jax.kernels.moments import blend, extrapolate
from rgpcm_jax.kernels.mstep.update import Choice, Structure, maximise
from rgpcm_jax.kernels.types import Bounds, Chunks, Mixture, Moments, Scalar, Statistics, Status

# A component with less than this share of the data has lost all its rows.
EMPTY_SHARE = 1e-12
# The first steps decide which optimum a start climbs, so they are left to plain EM.
PLAIN_STEPS = 5


class Plan(NamedTuple):
    """What an iteration is compiled for."""

    structure: Structure
    form: Form
    guarded: bool = True  # minibatches let the likelihood fall, so it cannot judge their steps
    axis: str | None = None  # that of the devices, where each holds a part of the rows


class State(NamedTuple):
    """A start after `n_iter` E-steps. `moments`, `loglik` and `doubt` belong to `params`."""

    params: Mixture
    moments: Moments
    loglik: Scalar
    doubt: Scalar
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    streak: Any = None  # bold steps in a row, with the next; −1 after one failed; None if never
    earlier: Moments | None = None  # the moments of the step before; None without momentum


class Control(NamedTuple):
    """A start's traced settings, none of which needs a new program."""

    choice: Choice
    min_iter: Int[Array, ""]  # the length of its schedule
    max_iter: Int[Array, ""]
    tol: Scalar  # it has converged once it gains less than tol·(1 + |log L|) + slack
    slack: Scalar
    offset: Scalar  # added to a log-likelihood, gives it in the caller's units
    view: View = None
    flat: Scalar | None = None  # rows × directions without spread, which the data leave out


def step(
    plan: Plan, state: State, control: Control, bounds: Bounds, chunks: Chunks
) -> tuple[State, Float[Array, " 3"]]:
    """One iteration, and its entry in the trace. A start that has stopped stays as it is."""
    params = propose(plan, state, control, bounds)
    statistics = gather(plan.form, params, chunks, control.view)
    if plan.axis is not None:
        statistics = lax.psum(statistics, plan.axis)
    return conclude(plan, state, control, bounds, params, statistics)


def propose(plan: Plan, state: State, control: Control, bounds: Bounds) -> Mixture:
    """The M-step. Whatever moments it is given, its eigenvalues lie within the bounds."""
    moments = state.moments
    params: Any = state.params
    if moments.tails is not None:
        nu = params.degrees_of_freedom + jnp.where(
            state.streak > 0, _step_in_nu(params, moments), 0
        )
        params = params._replace(degrees_of_freedom=nu)
    if state.earlier is not None:
        streak = jnp.maximum(state.streak, 0).astype(state.loglik.dtype)
        moments = extrapolate(moments, state.earlier, streak / (streak + 3))  # Nesterov's sequence
    # Once a start has stopped, its step is thrown away. Zeros are the quickest to decompose.
    scatter = jnp.where(state.status == int(Status.RUNNING), moments.scatter, 0)
    moments = moments._replace(scatter=scatter)
    spectrum = _traces_spectrum(state, control)
    return maximise(plan.structure, control.choice, moments, params, bounds, spectrum)


def conclude(
    plan: Plan, state: State, control: Control, bounds: Bounds, params: Mixture, found: Statistics
) -> tuple[State, Float[Array, " 3"]]:
    """End an iteration: the new state, and its log-likelihood, least and greatest eigenvalue."""
    moments = moments_from(plan.form, found, params)
    loglik, n_iter, real = found.totals.loglik, state.n_iter + 1, params.weights > 0
    if control.flat is not None:  # along those directions, every variance is on the floor
        loglik = loglik - control.flat / 2 * jnp.log(2 * jnp.pi * bounds[0])

    factored = plan.structure.cholesky
    health = examine(params, jnp.diagonal(state.moments.scatter, 0, 1, 2) if factored else None)
    degenerate = health.singular | ~jnp.isfinite(loglik)
    empty = (real & (moments.counts <= EMPTY_SHARE * moments.counts.sum())).any()
    least_gain = control.tol * (1 + jnp.abs(loglik + control.offset)) + control.slack
    settled = jnp.abs(loglik - state.loglik) < least_gain
    if moments.tails is not None:  # ν must have little left to gain too, unless its step failed
        promise = moments.tails.score * _step_in_nu(params, moments) / 2
        settled &= (promise < least_gain) | (state.streak < 0)
    converged, exhausted = settled & (n_iter >= control.min_iter), n_iter >= control.max_iter

    refused, streak = jnp.array(False), state.streak
    if streak is not None:
        if plan.guarded:
            refused = (streak > 0) & (degenerate | empty | (loglik < state.loglik))
            converged &= streak <= 0  # a bold step may gain little because it overshot
        early = n_iter < jnp.maximum(control.min_iter, PLAIN_STEPS)
        streak = jnp.where(refused, -1, jnp.where(settled | early, 0, jnp.maximum(streak, 0) + 1))

    verdicts = [
        (degenerate & ~refused, Status.DEGENERATE),
        (empty & ~refused, Status.EMPTY),
        (converged, Status.CONVERGED),
        (exhausted, Status.MAX_ITER),
    ]
    running = state.status == int(Status.RUNNING)
    counted = running
    if plan.form != "direct":
        # A start's first moments are exact, so a collapse there is real. A run that passes through
        # a poor condition is usually collapsing too, so that counts only if it stays there.
        far = health.far & ~(health.singular & (n_iter == 1))
        stays = health.cancels & ~health.singular & (converged | exhausted)
        imprecise = (far | stays) & ~refused
        verdicts.insert(0, (imprecise, Status.IMPRECISE))
        counted &= ~imprecise
    status = jnp.full_like(state.status, Status.RUNNING)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, int(verdict), status)

    earlier = None if state.earlier is None else state.moments
    new = State(params, moments, loglik, found.totals.doubt, n_iter, status, streak, earlier)
    new = choose(counted & ~refused, new, state)._replace(
        n_iter=jnp.where(counted, n_iter, state.n_iter),
        status=jnp.where(running, status, state.status),
        streak=None if streak is None else jnp.where(counted, streak, state.streak),
    )
    known = (_traces_spectrum(state, control) & ~refused) if factored else True
    return new, _trace_entry(new, known, None if control.flat is None else bounds[0])


def minibatch_steps(
    plan: Plan,
    state: State,
    control: Control,
    bounds: Bounds,
    step_sizes: Float[Array, " T"],
    batches: Chunks,
) -> State:
    """Stepwise EM (Cappé and Moulines, 2009): an M-step on running moments, for each batch."""

    def one(state: State, inputs: tuple[Scalar, Chunks]) -> tuple[State, None]:
        step_size, chunks = inputs
        params = maximise(plan.structure, control.choice, state.moments, state.params, bounds)
        batch = moments_from(plan.form, gather(plan.form, params, chunks), params)
        return state._replace(params=params, moments=blend(state.moments, batch, step_size)), None

    return lax.scan(one, state, (step_sizes, batches))[0]


def _step_in_nu(params: Any, moments: Any) -> Scalar:
    nu, p = params.degrees_of_freedom, moments.means.shape[1]
    return next_degrees(nu, moments.tails.score, moments.counts.sum(), p) - nu


def _traces_spectrum(state: State, control: Control) -> Array:
    """Whether the trace needs the next eigenvalues: under a schedule, and at 1, 2, 4, 8, ..."""
    return (state.n_iter < control.min_iter) | (state.n_iter & (state.n_iter + 1) == 0)


def _trace_entry(state: State, known: Any, floor: Scalar | None) -> Float[Array, " 3"]:
    real, values = state.params.weights[:, None] > 0, state.params.eigenvalues
    least = jnp.where(real, values, jnp.inf).min() if floor is None else floor
    extremes = (jnp.where(known, end, jnp.nan) for end in (least, jnp.where(real, values, 0).max()))
    return jnp.stack([state.loglik, *extremes])
