"""Arithmetic on moments, which is all that passes from an E-step to the next M-step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.types import Moments, Scalar, Statistics


def to_moments(statistics: Statistics, origin: Float[Array, "G p"] | None) -> Moments:
    """μ_g = origin + Σ z u d / Σ z u, and S_g = Σ z u (x − μ_g)(x − μ_g)′ / Σ z."""
    counts, squares, tails = statistics.counts, statistics.squares, statistics.tails
    pull = counts if tails is None else tails.pull
    shift = statistics.sums / _nonzero(pull)[:, None]
    between = _outer(shift, squares)
    between = between if tails is None else _each(pull / _nonzero(counts), between)
    scatter = _each(1 / _nonzero(counts), squares) - between
    means = shift if origin is None else origin + shift
    return Moments(counts, means, scatter, statistics.totals.noise_count, tails)


def about(moments: Moments, means: Float[Array, "G p"]) -> Moments:
    """The moments with each S_g taken about a given mean."""
    share = _pull(moments) / _nonzero(moments.counts)
    extra = _each(share, _outer(moments.means - means, moments.scatter))
    return moments._replace(means=means, scatter=moments.scatter + extra)


def blend(running: Moments, batch: Moments, step_size: Scalar) -> Moments:
    """Stepwise EM: the moments of (1 − η)·running + η·batch statistics.

    The batch's frequencies must be scaled to the size of the whole data.
    """
    mixed = jax.tree.map(lambda a, b: a + step_size * (b - a), running, batch)
    reach = step_size * _pull(batch) / _nonzero(_pull(mixed))
    means = running.means + reach[:, None] * (batch.means - running.means)
    share = step_size * batch.counts / _nonzero(mixed.counts)
    old, new = about(running, means).scatter, about(batch, means).scatter
    return mixed._replace(means=means, scatter=_each(1 - share, old) + _each(share, new))


def extrapolate(moments: Moments, earlier: Moments, momentum: Scalar) -> Moments:
    """Carry on along EM's last step. No weight may fall by more than half."""
    ahead = jax.tree.map(lambda a, b: a + momentum * (a - b), moments, earlier)
    counts, noise_count = jax.tree.map(
        lambda new, old: jnp.maximum(new, old / 2),
        (ahead.counts, ahead.noise_count),
        (moments.counts, moments.noise_count),
    )
    return ahead._replace(counts=counts, noise_count=noise_count)


def _pull(moments: Moments) -> Float[Array, " G"]:
    return moments.counts if moments.tails is None else moments.tails.pull


def _nonzero(counts: Float[Array, " G"]) -> Float[Array, " G"]:
    return jnp.where(counts > 0, counts, 1)


def _each(factors: Float[Array, " G"], values: Array) -> Array:
    return jnp.expand_dims(factors, range(1, values.ndim)) * values


def _outer(vectors: Float[Array, "G p"], like: Array) -> Array:
    return vectors**2 if like.ndim == 2 else vectors[:, :, None] * vectors[:, None, :]
