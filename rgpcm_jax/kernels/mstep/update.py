"""One M-step for any model: an orientation rule, then an eigenvalue rule."""

from collections.abc import Callable
from numbers import Integral
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from rgpcm_jax.kernels.algebra import epsilon
from rgpcm_jax.kernels.mstep import orientation, volumes
from rgpcm_jax.kernels.mstep.eigenvalues import (
    AVERAGES,
    Variances,
    Weights,
    clip_to_ratio,
    objective,
    pooled,
)
from rgpcm_jax.kernels.types import Bounds, Moments, Params
from rgpcm_jax.models import Model, Orientation

# The cap on sweeps that `inner_iter="converge"` stands for.
CONVERGE = 1000
# Other software fits EVE with a converged M-step. One sweep can leave its path for a worse optimum.
EVE_SWEEPS = 10


class Structure(NamedTuple):
    """What an M-step is compiled for.

    The closed-form rules differ so little that they share a program, which picks one by a traced
    index. That halves the compile time of a selection.
    """

    orientation: Orientation
    rules: tuple[str, ...]
    inner_iter: int
    ratio: bool  # the upper bound is then the greatest ratio of two eigenvalues

    @classmethod
    def of(cls, model: Model, inner_iter: int | None = None, ratio: bool = False) -> "Structure":
        rules = tuple(AVERAGES) if model.closed_form else (model.rule,)
        if inner_iter is None:
            inner_iter = EVE_SWEEPS if model.name == "EVE" else 1
        sweeps = inner_iter if model.orientation == "common" else 1
        return cls(model.orientation, rules, sweeps, ratio)


def count_sweeps(inner_iter: object) -> int | None:
    """The most sweeps that an `inner_iter` option allows, or None for the model's default."""
    if inner_iter is None:
        return None
    if inner_iter == "converge":
        return CONVERGE
    if isinstance(inner_iter, Integral) and inner_iter is not True and int(inner_iter) > 0:
        return int(inner_iter)
    raise ValueError(f"inner_iter must be a positive integer or 'converge', not {inner_iter!r}.")


def maximise(
    structure: Structure, rule: Int[Array, ""], moments: Moments, previous: Params, bounds: Bounds
) -> Params:
    """The parameters that best fit the moments, by `structure.rules[rule]`."""
    shares = moments.counts / moments.counts.sum()

    def eigenvalues_for(variances: Variances, before: Variances) -> Variances:
        # Padding borrows the pooled variances, so that it stays finite and sways no rule.
        variances = jnp.where(shares[:, None] > 0, variances, pooled(variances, shares))
        if structure.rules == ("equal_volume",):
            return volumes.equal_volume(variances, shares, bounds)
        if structure.rules == ("equal_shape",):
            return volumes.equal_shape(variances, shares, bounds, before)
        averages = lax.select_n(rule, *(AVERAGES[r](variances, shares) for r in structure.rules))
        if structure.ratio:
            return clip_to_ratio(averages, shares, bounds[1])
        return jnp.clip(averages, bounds[0], bounds[1])

    axes, scatter = previous.eigenvectors, moments.scatter
    if axes is None:
        eigenvalues = eigenvalues_for(scatter, previous.eigenvalues)
    elif structure.orientation == "common":
        eigenvalues, axes = _alternate(
            scatter, shares, previous.eigenvalues, axes, eigenvalues_for, structure.inner_iter
        )
    else:
        if structure.orientation == "pooled":
            scatter = orientation.pool(scatter, shares)
        variances, axes = orientation.eigen(scatter, axes)
        variances = jnp.broadcast_to(variances, moments.means.shape)
        eigenvalues = eigenvalues_for(variances, previous.eigenvalues)

    if moments.noise_count is None:
        return Params(shares, moments.means, eigenvalues, axes)
    total = moments.counts.sum() + moments.noise_count
    weights, noise_weight = moments.counts / total, moments.noise_count / total
    return Params(weights, moments.means, eigenvalues, axes, noise_weight)


def _alternate(
    scatter: Array,
    shares: Weights,
    eigenvalues: Variances,
    axes: Array,
    eigenvalues_for: Callable[[Variances, Variances], Variances],
    inner_iter: int,
) -> tuple[Variances, Array]:
    """Update the common axes and the eigenvalues in turn, `inner_iter` times or until settled."""

    def step(carry: tuple) -> tuple:
        eigenvalues, axes, before, _, count = carry
        variances, axes = orientation.rotate_common(scatter, axes, eigenvalues, shares)
        eigenvalues = eigenvalues_for(variances, eigenvalues)
        value = objective(eigenvalues, variances, shares)
        return eigenvalues, axes, value, before - value > epsilon(value) ** 0.75, count + 1

    start = eigenvalues, axes, jnp.full((), jnp.inf, scatter.dtype), True, 0
    if inner_iter == 1:
        return step(start)[:2]
    return lax.while_loop(lambda carry: carry[3] & (carry[4] < inner_iter), step, start)[:2]
