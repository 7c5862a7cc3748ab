"""Arithmetic on moments, which is all that passes from an E-step to the next M-step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.blocks.gaussian.types import Moments, Sums
from rgpcm_jax.em.block import Scalar


def to_moments(sums: Sums, origin: Float[Array, "G p"] | None) -> Moments:
    """Compute μ_g = origin + Σ z u d / Σ z u, and S_g = Σ z u (x − μ_g)(x − μ_g)′ / Σ z."""
    counts, first, second, tails = sums
    weighted = weighted_counts(sums)
    shift = first / _nonzero(weighted)[:, None]
    between = _outer(shift, second)
    between = between if tails is None else _each(weighted / _nonzero(counts), between)
    scatter = _each(1 / _nonzero(counts), second) - between
    return Moments(counts, shift if origin is None else origin + shift, scatter, tails)


def about(moments: Moments, means: Float[Array, "G p"]) -> Moments:
    """Return the moments with each S_g taken about a given mean."""
    share = weighted_counts(moments) / _nonzero(moments.counts)
    extra = _each(share, _outer(moments.means - means, moments.scatter))
    return moments._replace(means=means, scatter=moments.scatter + extra)


def blend(running: Moments, batch: Moments, step_size: Scalar) -> Moments:
    """Return the moments of (1 − η)·running + η·batch statistics, for stepwise EM.

    The batch's frequencies must be scaled to the size of the whole data.
    """
    mixed = jax.tree.map(lambda a, b: a + step_size * (b - a), running, batch)
    reach = step_size * weighted_counts(batch) / _nonzero(weighted_counts(mixed))
    means = running.means + reach[:, None] * (batch.means - running.means)
    share = step_size * batch.counts / _nonzero(mixed.counts)
    old, new = about(running, means).scatter, about(batch, means).scatter
    return mixed._replace(means=means, scatter=_each(1 - share, old) + _each(share, new))


def weighted_counts(found: Moments | Sums) -> Float[Array, " G"]:
    return found.counts if found.tails is None else found.tails.weighted_counts


def _nonzero(counts: Float[Array, " G"]) -> Float[Array, " G"]:
    return jnp.where(counts > 0, counts, 1)


def _each(factors: Float[Array, " G"], values: Array) -> Array:
    return jnp.expand_dims(factors, range(1, values.ndim)) * values


def _outer(vectors: Float[Array, "G p"], like: Array) -> Array:
    return vectors**2 if like.ndim == 2 else vectors[:, :, None] * vectors[:, None, :]
