"""Two ways to save iterations, which wrap the plain `em.step`: momentum, and giving up."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from rgpcm_jax.kernels.algebra import choose
from rgpcm_jax.kernels.block import A, Kernels, Scalar
from rgpcm_jax.kernels.em import Iterate, Limits, Status, has_settled, least_gain
from rgpcm_jax.kernels.mixture import Statistics

# The first steps decide which optimum a start climbs, so they are left to plain EM.
PLAIN_STEPS = 5
# A run gives up on a target that it would not reach in this many steps at its present pace.
HORIZON = 20


def giving_up(limits: Limits, last: Iterate, target: Scalar) -> Limits:
    """Loosen the limits of the next step, so that the run stops once `target` is out of reach."""
    pace_needed = (target - last.loglik) / (HORIZON + 1)
    return limits._replace(atol=jnp.fmax(limits.atol, pace_needed))


class Momentum(NamedTuple, Generic[A]):
    streak: A  # accelerated steps in a row, counting the next; −1 after one was refused
    earlier: Statistics[A] | None = None  # the previous statistics; None for ECME steps alone


def accelerated(
    step: Callable[[Iterate], Iterate],
    kernels: Kernels,
    last: Iterate,
    momentum: Momentum,
    limits: Limits,
    monotone: bool = True,
) -> tuple[Iterate, Momentum]:
    """Take `step` from a point further along the run's path, and keep it if log L does not fall.

    Otherwise the run stays where it was, and its next step is plain EM, which cannot fail. If the
    run is not `monotone`, as with minibatches, log L cannot judge a step and every step is kept.
    """
    new = step(_ahead(kernels, last, momentum))
    on_trial = (momentum.streak > 0) & monotone
    failed = (new.status == int(Status.DEGENERATE)) | (new.status == int(Status.EMPTY))
    refused = on_trial & (failed | ~(new.loglik >= last.loglik))

    settled = has_settled(last.loglik, new.loglik, limits)
    if new.stall is not None:
        settled |= new.stall.proven
    for k, kernel in enumerate(kernels):
        gain = kernel.pending_gain(new.params.blocks[k], new.statistics.blocks[k])
        if gain is not None:  # a prediction that has just failed is ignored
            settled &= (gain < least_gain(new.loglik, limits)) | (momentum.streak < 0)
    # An accelerated step may gain little because it overshot, so only a plain one converges.
    unproven = (new.status == int(Status.CONVERGED)) & (on_trial | ~settled)
    going_on = jnp.where(new.n_iter >= limits.max_iter, int(Status.MAX_ITER), int(Status.RUNNING))
    status = jnp.where(refused | unproven, going_on.astype(new.status.dtype), new.status)

    early = new.n_iter < jnp.maximum(limits.min_iter, PLAIN_STEPS)
    streak = jnp.where(settled | early, 0, jnp.maximum(momentum.streak, 0) + 1)
    earlier = momentum.earlier and choose(refused, momentum.earlier, last.statistics)
    kept = choose(refused, last, new)._replace(n_iter=new.n_iter, status=status)
    return kept, Momentum(jnp.where(refused, -1, streak), earlier)


def _ahead(kernels: Kernels, last: Iterate, momentum: Momentum) -> Iterate:
    """Extrapolate the M-step's input. The momentum grows with the streak of good steps."""
    now = last.statistics
    earlier = momentum.earlier or now
    # On an accelerator, a division in float64 is a launch of its own.
    streak = jnp.maximum(momentum.streak, 0).astype(jnp.float32)
    factor = (streak / (streak + 3)).astype(last.loglik.dtype)  # Nesterov's sequence

    def noise_ahead(count: Array, before: Array) -> Array:
        return jnp.maximum(count + factor * (count - before), count / 2)

    moved = [
        kernel.accelerate(last.params.blocks[k], now.blocks[k], earlier.blocks[k], factor)
        for k, kernel in enumerate(kernels)
    ]
    params, statistics = zip(*moved, strict=True)
    params = choose(momentum.streak > 0, params, last.params.blocks)
    noise_count = jax.tree.map(noise_ahead, now.noise_count, earlier.noise_count)
    return last._replace(
        params=last.params._replace(blocks=params), statistics=Statistics(noise_count, statistics)
    )
