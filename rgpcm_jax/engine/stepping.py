"""`kernels.em.step` for a batch of runs, some of which have stopped."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rgpcm_jax.engine.data import Chunks
from rgpcm_jax.engine.plans import Plan
from rgpcm_jax.engine.runs import Batch
from rgpcm_jax.kernels import em
from rgpcm_jax.kernels.acceleration import accelerated, giving_up
from rgpcm_jax.kernels.algebra import barrier, choose
from rgpcm_jax.kernels.block import Bounds, Choice
from rgpcm_jax.kernels.em import Iterate, Status
from rgpcm_jax.kernels.estep import Expectation, accumulate, expectation
from rgpcm_jax.kernels.mixture import Components, Mixture, Statistics


def over_runs(function: Callable, batch: Batch, *others: Any, in_axes: tuple = ()) -> Any:
    """`vmap` a function of one run over a batch, whose shared choices and G stay unbatched."""
    shared = [jax.tree.map(lambda array: array[0], choice.shared) for choice in batch.choices]

    def one(run: Batch, *others: Any) -> Any:
        choices = tuple(map(Choice, shared, (choice.own for choice in run.choices)))
        draws: Any = None if batch.draws is None else (batch.draws[0, 0], run.draws[1:])  # type: ignore[index]
        return function(run._replace(choices=choices, draws=draws), *others)

    return jax.vmap(one, (0, *in_axes))(batch, *others)


def maximise(
    plan: Plan, run: Batch, statistics: Statistics, last: Components, bounds: Bounds
) -> Components:
    # Once a run has stopped, its step is thrown away. Zeros are the quickest to decompose.
    running = run.iterate.status == int(Status.RUNNING)
    statistics = jax.tree.map(lambda array: jnp.where(running, array, 0), statistics)
    mixture = Mixture(plan.kernels, run.choices, plan.fixed_weights)
    return _computed_once(plan, em.maximise(mixture, statistics, last, bounds))


def expect(
    plan: Plan, run: Batch, chunks: Chunks, used: Array | None, params: Components
) -> Expectation:
    """Take the E-step on the first `used` chunks, so that one program serves many sizes."""
    n_chunks = len(chunks.weights) if used is None else used
    reweigh = None
    if plan.opening is not None and run.draws is not None:
        g, seeds = run.draws
        reweigh = plan.opening.reweigh(g, seeds, run.iterate.n_iter, run.limits.offset)
    totals = accumulate(plan.kernels, params, partial(chunks.rows, run.view), n_chunks, reweigh)
    if plan.axis is not None:
        totals = lax.psum(totals, plan.axis)
    return expectation(plan.kernels, params, totals)


def steps_on(plan: Plan, run: Batch, chunks: Chunks, used: Array | None = None) -> em.Steps:
    return em.Steps(partial(maximise, plan, run), partial(expect, plan, run, chunks, used))


def step(plan: Plan, steps: em.Steps, run: Batch, bounds: Bounds) -> tuple[tuple, Array]:
    """Do one iteration of one run. Return its iterate and momentum, and its entry in the trace.

    A run that has stopped stays as it is. So does one whose E-step lost too many digits, which the
    host then moves to an exact program.
    """
    last = run.iterate
    limits = giving_up(run.limits, last, run.target)

    def plain(before: Iterate) -> Iterate:
        after = em.step(steps, before, bounds, limits)
        status, loglik = _computed_once(plan, (after.status, after.loglik))
        return after._replace(status=status, loglik=loglik)

    if run.momentum is None:
        new = plain(last)
        momentum = None
    else:
        new, momentum = accelerated(plain, plan.kernels, last, run.momentum, limits, plan.monotone)
    running = last.status == int(Status.RUNNING)
    kept = _computed_once(plan, running & (new.status != int(Status.IMPRECISE)))
    status = jnp.where(running, new.status, last.status)
    new, momentum = choose(kept, (new, momentum), (last, run.momentum))
    extremes = plan.kernels[0].extremes(new.params.blocks[0], new.params.weights != 0)
    return (new._replace(status=status), momentum), jnp.concatenate([new.loglik[None], extremes])


def _computed_once(plan: Plan, tree: Any) -> Any:
    """On an accelerator a barrier would cost a launch, and so only a CPU gets one."""
    return barrier(tree) if plan.skips_idle else tree
