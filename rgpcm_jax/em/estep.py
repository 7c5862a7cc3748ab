"""The E-step: the blocks' log-densities add, and their sums are gathered over chunks of rows."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from rgpcm_jax.em.kernel import Evidence, Kernels
from rgpcm_jax.em.posterior import Posterior, log_weight, posterior
from rgpcm_jax.em.types import Components, Rows, Totals


def classifier(
    kernels: Kernels, params: Components
) -> Callable[[Rows], tuple[Posterior, list[Evidence]]]:
    """A function from a chunk to its responsibilities, and what each block made of it."""
    log_weights = log_weight(params.weights)  # the first block adds them to its constant, for free
    densities = [
        kernel.density(own, jnp.zeros_like(log_weights) if k else log_weights)
        for k, (kernel, own) in enumerate(zip(kernels, params.blocks, strict=True))
    ]

    def classify(rows: Rows) -> tuple[Posterior, list[Evidence]]:
        found = [density(cells) for density, cells in zip(densities, rows.cells, strict=True)]
        log_joint = sum((evidence.log_joint for evidence in found[1:]), found[0].log_joint)
        return posterior(log_joint, params, rows, all(kernel.series for kernel in kernels)), found

    return classify


def gather(
    kernels: Kernels,
    params: Components,
    chunks: Rows,
    view: Array | None = None,
    used: Array | None = None,
) -> Totals:
    """Sum over the first `used` chunks, so that one program serves many numbers of rows."""
    classify = classifier(kernels, params)

    @jax.jit  # traced once, for both the shapes and the loop
    def one(k: Array) -> Totals:
        pick = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        rows = jax.tree.map(partial(pick, index=k), chunks)
        if view is not None:
            weights, own = jax.tree.map(partial(pick, index=view), (rows.weights, rows.versions))
            cells, log_noise = own or (rows.cells, rows.log_noise)
            rows = Rows(cells, weights, rows.known, log_noise)
        z, found = classify(rows)
        return Totals(
            loglik=(rows.weights * z.log_density).sum(),
            min_entropy=(rows.weights * z.min_entropy).sum(),
            noise_count=None if z.noise is None else z.noise.sum(),
            blocks=tuple(evidence.sums(z.components) for evidence in found),
        )

    def add(k: Array, total: Totals) -> Totals:
        return jax.tree.map(lax.add, total, one(k))

    first, count = jnp.int32(0), len(chunks.weights)
    if used is None and count == 1:
        return one(first)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, first))
    return lax.fori_loop(first, jnp.int32(count) if used is None else used, add, zeros)
