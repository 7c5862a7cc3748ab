"""Sum the statistics over chunks of rows, and turn the sums into moments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from rgpcm_jax.kernels.algebra import Tree
from rgpcm_jax.kernels.estep import features
from rgpcm_jax.kernels.estep.direct import direct_statistics
from rgpcm_jax.kernels.types import Moments, Params, Rows, Statistics


def gather(
    params: Params, chunks: Rows, held_out: Int[Array, ""] | None, direct: bool
) -> Statistics:
    """The E-step over `chunks`, whose arrays have a leading chunk axis, less one fold."""
    if direct:
        return _sum_chunks(lambda rows: direct_statistics(params, rows), chunks, held_out)
    coefficient = features.coefficients(params)
    packed = _sum_chunks(
        lambda rows: features.feature_sums(params, coefficient, rows), chunks, held_out
    )
    return features.unpack(packed, params)


def to_moments(statistics: Statistics, origin: Float[Array, "G p"] | None) -> Moments:
    """μ_g = origin + Σ z d / n_g, and S_g = Σ z d d′ / n_g less the square of that shift."""
    size = jnp.where(statistics.counts > 0, statistics.counts, 1)
    shift = statistics.sums / size[:, None]
    scatter = _per_component(1 / size, statistics.squares) - _outer(shift, statistics.squares)
    means = shift if origin is None else origin + shift
    return Moments(statistics.counts, means, scatter, statistics.noise_count)


def blend(running: Moments, batch: Moments, step_size: Array) -> Moments:
    """Stepwise EM: the moments of (1 − η)·running + η·batch statistics.

    The batch's frequencies must be scaled to the size of the whole data.
    """
    old, new = (1 - step_size) * running.counts, step_size * batch.counts
    counts = old + new
    share = new / jnp.where(counts > 0, counts, 1)
    apart = batch.means - running.means
    scatter = (
        _per_component(1 - share, running.scatter)
        + _per_component(share, batch.scatter)
        + _per_component(share * (1 - share), _outer(apart, running.scatter))
    )
    noise_count = jax.tree.map(
        lambda a, b: a + step_size * (b - a), running.noise_count, batch.noise_count
    )
    return Moments(counts, running.means + share[:, None] * apart, scatter, noise_count)


def _per_component(factors: Float[Array, " G"], values: Array) -> Array:
    return jnp.expand_dims(factors, range(1, values.ndim)) * values


def _outer(vectors: Float[Array, "G p"], like: Array) -> Array:
    return vectors**2 if like.ndim == 2 else vectors[:, :, None] * vectors[:, None, :]


def _sum_chunks(summarise: Callable[[Rows], Tree], chunks: Rows, held_out: Array | None) -> Tree:
    @jax.jit  # traced once, for both the shapes and the loop
    def one(rows: Rows) -> Tree:
        if rows.folds is not None:
            rows = rows._replace(weights=jnp.where(rows.folds == held_out, 0, rows.weights))
        return summarise(rows)

    first = jax.tree.map(lambda array: array[0], chunks)
    if len(chunks.x) == 1:
        return one(first)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, first))
    return lax.scan(
        lambda total, rows: (jax.tree.map(jnp.add, total, one(rows)), None), zeros, chunks
    )[0]
