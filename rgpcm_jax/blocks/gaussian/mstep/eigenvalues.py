"""Eigenvalue rules in closed form: average the variances as the model asks, then clip.

Given the variances v_gk along the current axes, each rule minimises `objective` within the bounds.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.blocks.gaussian.mstep.roots import find_root
from rgpcm_jax.em.algebra import least_variance
from rgpcm_jax.em.block import Scalar

Variances = Float[Array, "G p"]
Weights = Float[Array, " G"]


def objective(eigenvalues: Variances, variances: Variances, weights: Weights) -> Scalar:
    """Return Σ_g π_g Σ_k (log b_gk + v_gk / b_gk), which the M-step minimises."""
    return (weights[:, None] * (jnp.log(eigenvalues) + variances / eigenvalues)).sum()


def pooled(variances: Variances, weights: Weights) -> Variances:
    """Give every component the weighted mean of the variances along each axis."""
    return jnp.broadcast_to((weights[:, None] * variances).sum(0), variances.shape)


def spherical(variances: Variances, p: Scalar | int) -> Variances:
    """Give every axis the mean of its component's variances, of which `p` are real."""
    return jnp.broadcast_to(variances.sum(1, keepdims=True) / p, variances.shape)


# Whether each rule averages over the components, and whether over the axes.
AVERAGES = {
    "equal_sphere": (True, True),
    "sphere": (False, True),
    "equal": (True, False),
    "free": (False, False),
}


def clip_to_ratio(variances: Variances, weights: Weights, ratio: Scalar) -> Variances:
    """Clip to [m, c·m], with the best m (Fritz, García-Escudero and Mayo-Iscar, 2013).

    The objective's slope in m has the sign of Σ π_g [(m − v_gk)₊ − (v_gk / c − m)₊]. That is
    linear between the 2Gp points v_gk and v_gk / c, so its root is found exactly.
    """
    variances = jnp.maximum(variances, least_variance(variances))
    m = _best_floor(variances, weights, ratio)
    return jnp.where(variances < m, m, jnp.where(variances > ratio * m, ratio * m, variances))


def _root_given(m: Scalar, variances: Variances, weights: Weights, ratio: Scalar) -> Scalar:
    """Return the best floor, supposing that it clips the same entries as `m` does."""
    below, above = variances < m, variances > ratio * m
    share = jnp.where(below | above, weights[:, None], 0)
    total = (share * jnp.where(above, variances / ratio, variances)).sum()
    return jnp.where(share.sum() > 0, total / jnp.where(share.sum() > 0, share.sum(), 1), m)


@jax.custom_jvp
def _best_floor(variances: Variances, weights: Weights, ratio: Scalar) -> Scalar:
    def balance(log_m: Scalar) -> tuple[Scalar, Scalar]:
        """Report a slope of 1, so that Newton's step lands on the root for this clipping."""
        root = _root_given(jnp.exp(log_m), variances, weights, ratio)
        return log_m - jnp.log(root), jnp.ones_like(log_m)

    least, greatest = jnp.log(variances.min()), jnp.log(variances.max() / ratio)
    ends = jnp.minimum(least, greatest), jnp.maximum(least, greatest)
    return jnp.exp(find_root(balance, *ends, (least + greatest) / 2))


@_best_floor.defjvp
def _floor_derivative(given: tuple, changes: tuple) -> tuple[Scalar, Scalar]:
    """Differentiate the final root alone, since the search only settles what is clipped."""
    return jax.jvp(partial(_root_given, _best_floor(*given)), given, changes)
