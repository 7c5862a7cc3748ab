"""The E-step: the blocks' log-densities give responsibilities, and those give sums over rows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import Tree, exp_nonpositive, log_from_one
from rgpcm_jax.kernels.block import Contribution, Health, Kernels, PerComponent, Scalar
from rgpcm_jax.kernels.mixture import Components, Rows, Statistics, Totals

# Stands for log 0. It is finite because it passes through matrix products.
LOG_ZERO = -1e30


class Posterior(NamedTuple):
    """Responsibilities, each times its row's frequency, and the rows' log-densities."""

    components: PerComponent
    noise: Float[Array, " n"] | None
    log_density: Float[Array, " n"]
    icl_entropy: Float[Array, " n"]  # −log of the greatest responsibility
    log_joint: PerComponent  # −∞ where a known label rules a component out
    log_noise: Float[Array, " n"] | None


# Replaces the responsibilities of all the rows, and says whether the new ones are invalid.
Reweigh = Callable[[Posterior, Rows], tuple[Posterior, Array]]


def log_weight(weights: Array) -> Array:
    """Return log π, with a finite value and gradient at π = 0."""
    return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), LOG_ZERO)


def posterior(log_joint: PerComponent, params: Components, rows: Rows, fast: bool) -> Posterior:
    """Compute z_gi = π_g f_gi / (Σ_h π_h f_hi + π_0 / V), given `log_joint` = log π_g f_gi.

    A row of known label has only its own component in the sum.
    """
    exp, log = (exp_nonpositive, log_from_one) if fast else (jnp.exp, jnp.log)
    if not fast:  # however far a row lies from the real components, padding must not take it
        log_joint = jnp.where(params.weights[:, None] == 0, -jnp.inf, log_joint)
    log_noise = None
    if params.noise_weight is not None and rows.log_noise is not None:
        log_noise = log_weight(params.noise_weight) + rows.log_noise
    if rows.known is not None:
        free = rows.known < 0
        component = jnp.arange(len(log_joint), dtype=rows.known.dtype)[:, None]
        log_joint = jnp.where(free[None] | (rows.known[None] == component), log_joint, -jnp.inf)
        log_noise = None if log_noise is None else jnp.where(free, log_noise, -jnp.inf)

    top = log_joint.max(0)
    top = lax.stop_gradient(top if log_noise is None else jnp.maximum(top, log_noise))
    joint = exp(log_joint - top[None])
    noise = None if log_noise is None else exp(log_noise - top)
    total = joint.sum(0) if noise is None else joint.sum(0) + noise
    share = rows.weights / total
    log_total = log(total)
    noise = None if noise is None else noise * share
    return Posterior(
        components=joint * share[None],
        noise=noise,
        log_density=log_total + top,
        icl_entropy=log_total,
        log_joint=log_joint,
        log_noise=log_noise,
    )


def classifier(
    kernels: Kernels, params: Components
) -> Callable[[Rows], tuple[Posterior, list[Contribution]]]:
    """Return a function from a chunk to its responsibilities and each block's `Contribution`."""
    log_weights = log_weight(params.weights)  # the first block adds them to its constant, for free
    densities = [
        kernel.density(block, jnp.zeros_like(log_weights) if k else log_weights)
        for k, (kernel, block) in enumerate(zip(kernels, params.blocks, strict=True))
    ]

    def classify(rows: Rows) -> tuple[Posterior, list[Contribution]]:
        parts = [density(cells) for density, cells in zip(densities, rows.cells, strict=True)]
        log_joint = sum((contribution.log_joint for contribution in parts[1:]), parts[0].log_joint)
        return posterior(log_joint, params, rows, all(part.series for part in parts)), parts

    return classify


def accumulate(
    kernels: Kernels,
    params: Components,
    chunk: Callable[[Array], Rows],
    n_chunks: Array | int,
    reweigh: Reweigh | None = None,
) -> Totals:
    """Sum over `chunk(0)`, `chunk(1)` and so on. A chunk's work stays in the processor's cache.

    With `reweigh`, one chunk must hold all the rows.
    """
    classify = classifier(kernels, params)

    @jax.jit  # traced once, for both the shapes and the loop
    def one(k: Array) -> Totals:
        rows = chunk(k)
        z, parts = classify(rows)
        z, invalid = (z, None) if reweigh is None else reweigh(z, rows)
        return Totals(
            loglik=(rows.weights * z.log_density).sum(),
            icl_entropy=(rows.weights * z.icl_entropy).sum(),
            noise_count=None if z.noise is None else z.noise.sum(),
            blocks=tuple(contribution.sums(z.components) for contribution in parts),
            invalid=invalid,
        )

    def add(k: Array, total: Totals) -> Totals:
        return jax.tree.map(lax.add, total, one(k))

    first = np.int32(0)
    if isinstance(n_chunks, int) and n_chunks == 1:
        return one(first)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, first))
    return lax.fori_loop(first, n_chunks, add, zeros)


def pick(tree: Tree, index: Array) -> Tree:
    """Take one entry along the first axis of every array in a tree."""
    at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda array: at(array, index), tree)


class Expectation(NamedTuple):
    """The result of an E-step on all the rows."""

    statistics: Statistics
    loglik: Scalar
    icl_entropy: Scalar
    health: Health
    invalid: Array | None = None


def expectation(kernels: Kernels, params: Components, totals: Totals) -> Expectation:
    """End the E-step: let each block turn its sums into statistics, and check its parameters."""
    real = params.weights != 0
    loglik = totals.loglik
    health = Health(*[jnp.array(False)] * len(Health._fields))
    blocks = []
    for kernel, sums, own in zip(kernels, totals.blocks, params.blocks, strict=True):
        result = kernel.finish(sums, own, real)
        blocks.append(result.statistics)
        loglik += result.loglik
        if result.health is not None:
            health = jax.tree.map(jnp.logical_or, health, result.health)
    statistics = Statistics(totals.noise_count, tuple(blocks))
    return Expectation(statistics, loglik, totals.icl_entropy, health, totals.invalid)
