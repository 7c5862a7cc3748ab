"""Sums over a chunk of rows under a start's memberships, from which its first M-step begins."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.block import A, PerComponent


class Summary(NamedTuple, Generic[A]):
    counts: A  # (G,) Σ z
    seen: A  # (G, p) Σ z over each column's observed cells
    means: A  # (G, p)
    squares: A  # (G, p, p) about the means, or only the diagonals


def summarise(x: Float[Array, "n p"], z: PerComponent, diagonal: bool) -> Summary:
    """Sum about each component's own mean, which loses no digits. A missing cell adds nothing."""
    observed = ~jnp.isnan(x)
    x = jnp.where(observed, x, 0)
    seen = einsum("gn,np->gp", z, observed.astype(x.dtype))
    means = einsum("gn,np->gp", z, x) / jnp.where(seen > 0, seen, 1)
    d = jnp.where(observed[None], x[None] - means[:, None], 0)
    weighted = z[:, :, None] * d
    squares = (weighted * d).sum(1) if diagonal else einsum("gnp,gnq->gpq", weighted, d)
    return Summary(z.sum(1), seen, means, squares)


def totals(features: Float[Array, "n F"], z: PerComponent) -> tuple[Array, Float[Array, "G F"]]:
    """Return Σ z, and Σ z f for each feature f."""
    return z.sum(1), einsum("gn,nf->gf", z, features.astype(z.dtype))


def under_members(
    function: Callable, g: int, members: Array, values: Array, weights: Float[Array, " n"]
) -> object:
    """Apply `function(values, z)`, where `members` are labels (n,) or responsibilities (G, n)."""
    if members.ndim == 1:
        members = jax.nn.one_hot(members, g, dtype=weights.dtype, axis=0)
    return function(values, members * weights[None])
