"""One start's EM iteration: an M-step on statistics, and an E-step that gathers the next ones.

EM is accelerated in two ways: by momentum on the statistics, and by a block's ECME step. An
accelerated step is kept only if the likelihood does not fall. Otherwise the state stays as it was,
and the next step is plain EM, which cannot fail.
"""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.em.algebra import barrier, choose
from rgpcm_jax.em.block import Bounds, EStepResult, Health, Scalar
from rgpcm_jax.em.estep import accumulate
from rgpcm_jax.em.mixture import Components, Control, Plan, Rows, State, Statistics, Status, Totals

# A component with less than this share of the data has lost all its rows.
EMPTY_SHARE = 1e-12
# The first steps decide which optimum a start climbs, so they are left to plain EM.
PLAIN_STEPS = 5
# A run gives up on a target that it would not reach in this many steps at its present pace.
HORIZON = 20

# An entry of the trace has log L, and the first block's `extremes`, which are NaN if it has none or
# the step was refused.
Entry = Float[Array, " 3"]


def step(
    plan: Plan, state: State, control: Control, bounds: Bounds, chunks: Rows, used: Array | None
) -> tuple[State, Entry]:
    """Do one iteration. A start that has stopped stays as it is."""
    params = propose(plan, state, control, bounds)
    params = barrier(params) if plan.skips_idle else params
    totals = accumulate(plan.kernels, params, chunks, control.view, used)
    if plan.axis is not None:
        totals = lax.psum(totals, plan.axis)
    return conclude(plan, state, control, params, totals)


def propose(plan: Plan, state: State, control: Control, bounds: Bounds) -> Components:
    """Do the M-step, with acceleration if the last steps went well."""
    params, statistics = state.params, state.statistics
    if state.streak is not None:
        ahead, statistics = accelerate(plan, state, jnp.maximum(state.streak, 0))
        params = choose(state.streak > 0, ahead, params)
    # Once a start has stopped, its step is thrown away. Zeros are the quickest to decompose.
    running = state.status == int(Status.RUNNING)
    statistics = jax.tree.map(lambda a: jnp.where(running, a, 0), statistics)
    return maximise(plan, statistics, params, control, bounds)


def accelerate(plan: Plan, state: State, streak: Array) -> tuple[Components, Statistics]:
    """Extrapolate the M-step's input. The momentum grows with the `streak` of good steps."""
    params, now, earlier = state.params, state.statistics, state.earlier or state.statistics
    # On an accelerator, a division in float64 is a launch of its own.
    streak = streak.astype(state.loglik.dtype if plan.skips_idle else "f4")
    momentum = (streak / (streak + 3)).astype(state.loglik.dtype)  # Nesterov's sequence
    counts = now.noise_count, earlier.noise_count
    noise = jax.tree.map(lambda a, b: jnp.maximum(a + momentum * (a - b), a / 2), *counts)
    parts = zip(plan.kernels, params.blocks, now.blocks, earlier.blocks, strict=True)
    ahead = [kernel.accelerate(own, a, b, momentum) for kernel, own, a, b in parts]
    blocks, statistics = zip(*ahead, strict=True)
    return params._replace(blocks=blocks), Statistics(noise, statistics)


def maximise(
    plan: Plan, statistics: Statistics, previous: Components, control: Control, bounds: Bounds
) -> Components:
    """Set π_g = n_g / n, and apply each block's own update."""
    counts, noise_weight = statistics.counts, None
    weights = previous.weights if plan.fixed_weights else counts
    weights = weights / weights.sum()
    if statistics.noise_count is not None:
        noise_weight = statistics.noise_count / (counts.sum() + statistics.noise_count)
        weights = weights * (1 - noise_weight)
    parts = zip(plan.kernels, statistics.blocks, previous.blocks, control.choices, strict=True)
    blocks = tuple(k.update(stats, old, bounds, choice) for k, stats, old, choice in parts)
    return Components(weights, noise_weight, blocks)


def conclude(
    plan: Plan, state: State, control: Control, params: Components, totals: Totals
) -> tuple[State, Entry]:
    """End an iteration: keep its step or refuse it, and say whether the run has stopped."""
    statistics, results = _finish(plan, totals, params)
    loglik = reduce(jnp.add, (own.loglik for own in results), totals.loglik)
    counts, n_iter, real = statistics.counts, state.n_iter + 1, params.weights != 0
    checks = [own.health or jnp.zeros(3, bool) for own in results]
    health = Health(*(reduce(jnp.logical_or, signs) for signs in zip(*checks, strict=True)))
    degenerate = health.degenerate | ~jnp.isfinite(loglik)
    empty = (real & (counts <= EMPTY_SHARE * counts.sum())).any()
    least_gain = control.tol * (1 + jnp.abs(loglik + control.offset)) + control.atol
    least_gain = jnp.fmax(least_gain, (control.target - loglik) / HORIZON)
    settled = jnp.abs(loglik - state.loglik) < least_gain

    refused, plain, streak = jnp.array(False), jnp.array(True), state.streak
    if streak is not None:
        for gain in (own.ecme_gain for own in results if own.ecme_gain is not None):
            settled &= (gain < least_gain) | (streak < 0)  # it is ignored after a refused step
        if plan.monotone:
            plain = streak <= 0  # an accelerated step may gain little because it overshot
            refused = ~plain & (degenerate | empty | (loglik < state.loglik))
        early = n_iter < jnp.maximum(control.min_iter, PLAIN_STEPS)
        streak = jnp.where(refused, -1, jnp.where(settled | early, 0, jnp.maximum(streak, 0) + 1))
    converged = settled & plain & (n_iter >= control.min_iter)
    exhausted = n_iter >= control.max_iter

    # A start's first statistics are exact, so a collapse there is real. A run that passes through
    # ill-conditioning is usually collapsing too, so `losing_digits` counts only if the run stops.
    lost = health.imprecise & ~(health.degenerate & (n_iter == 1))
    stays = health.losing_digits & ~health.degenerate & (converged | exhausted)
    imprecise = (lost | stays) & ~refused
    verdicts = (
        (imprecise, Status.IMPRECISE),
        (degenerate & ~refused, Status.DEGENERATE),
        (empty & ~refused, Status.EMPTY),
        (converged, Status.CONVERGED),
        (exhausted, Status.MAX_ITER),
    )
    status = jnp.full_like(state.status, Status.RUNNING)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, int(verdict), status)

    running, earlier = state.status == int(Status.RUNNING), state.earlier and state.statistics
    flags = running & ~imprecise, running & ~imprecise & ~refused
    counted, kept = barrier(flags) if plan.skips_idle else flags
    new = State(params, statistics, loglik, totals.icl_entropy, n_iter, status, streak, earlier)
    new = choose(kept, new, state)._replace(
        n_iter=jnp.where(counted, n_iter, state.n_iter),
        status=jnp.where(running, status, state.status),
        streak=choose(counted, streak, state.streak),
    )
    none = jnp.full(2, jnp.nan, loglik.dtype)
    extremes = none if results[0].extremes is None else jnp.where(kept, results[0].extremes, none)
    return new, jnp.concatenate([new.loglik[None], extremes])


def minibatch_steps(
    plan: Plan, state: State, control: Control, bounds: Bounds, step_sizes: Array, batches: Rows
) -> State:
    """Run stepwise EM (Cappé and Moulines, 2009): an M-step on running statistics per batch."""

    def one(state: State, inputs: tuple[Scalar, Rows]) -> tuple[State, None]:
        (step_size, chunks), old = inputs, state.statistics
        params = maximise(plan, old, state.params, control, bounds)
        new, _ = _finish(plan, accumulate(plan.kernels, params, chunks), params)
        parts = zip(plan.kernels, old.blocks, new.blocks, strict=True)
        mixed = Statistics(
            jax.tree.map(lambda a, b: a + step_size * (b - a), old.noise_count, new.noise_count),
            tuple(kernel.blend(a, b, step_size) for kernel, a, b in parts),
        )
        return state._replace(params=params, statistics=mixed), None

    return lax.scan(one, state, (step_sizes, batches))[0]


def _finish(plan: Plan, totals: Totals, params: Components) -> tuple[Statistics, list[EStepResult]]:
    parts = zip(plan.kernels, totals.blocks, params.blocks, strict=True)
    results = [kernel.finish(sums, own, params.weights != 0) for kernel, sums, own in parts]
    return Statistics(totals.noise_count, tuple(own.statistics for own in results)), results
