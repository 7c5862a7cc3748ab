"""Arithmetic on moments, which is all that passes from an E-step to the next M-step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.block import Scalar
from rgpcm_jax.kernels.gaussian.types import Moments, Sums


def to_moments(sums: Sums, origin: Float[Array, "G p"] | None) -> Moments:
    """Compute μ_g = origin + Σ z d / Σ z, and S_g = Σ z (x − μ_g)(x − μ_g)′ / Σ z."""
    counts = nonzero(sums.counts)
    shift = sums.first / counts[:, None]
    scatter = each_times(1 / counts, sums.second) - _outer(shift, sums.second)
    return Moments(sums.counts, shift if origin is None else origin + shift, scatter)


def about(moments: Moments, means: Float[Array, "G p"]) -> Moments:
    """Return the moments with each S_g taken about a given mean."""
    share = weighted_counts(moments) / nonzero(moments.counts)
    extra = each_times(share, _outer(moments.means - means, moments.scatter))
    return moments._replace(means=means, scatter=moments.scatter + extra)


def blend(running: Moments, batch: Moments, step_size: Scalar) -> Moments:
    """Return the moments of (1 − η)·running + η·batch statistics, for stepwise EM.

    The batch's frequencies must be scaled to the size of the whole data.
    """
    mixed = jax.tree.map(lambda a, b: a + step_size * (b - a), running, batch)
    reach = step_size * weighted_counts(batch) / nonzero(weighted_counts(mixed))
    means = running.means + reach[:, None] * (batch.means - running.means)
    share = step_size * batch.counts / nonzero(mixed.counts)
    old = about(running, means).scatter
    new = about(batch, means).scatter
    return mixed._replace(means=means, scatter=each_times(1 - share, old) + each_times(share, new))


def weighted_counts(found: Moments) -> Float[Array, " G"]:
    return found.counts if found.tails is None else found.tails.weighted_counts


def nonzero(counts: Float[Array, " G"]) -> Float[Array, " G"]:
    return jnp.where(counts > 0, counts, 1)


def each_times(factors: Float[Array, " G"], values: Array) -> Array:
    return jnp.expand_dims(factors, range(1, values.ndim)) * values


def _outer(vectors: Float[Array, "G p"], like: Array) -> Array:
    return vectors**2 if like.ndim == 2 else vectors[:, :, None] * vectors[:, None, :]
