"""The parts of the Gaussian and t densities that every form of the E-step needs.

A t component is a Gaussian in which each row has a weight u = (ν + p) / (ν + δ), where δ is the
row's squared Mahalanobis distance (McLachlan and Peel, 2000). The weights enter the same sums as
the responsibilities do, so the M-step is unchanged.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.blocks.gaussian.types import GaussianParams
from rgpcm_jax.em.algebra import einsum
from rgpcm_jax.em.block import Scalar

Peaks = Float[Array, " G"]


def log_peaks(params: GaussianParams, log_weights: Float[Array, " G"]) -> Peaks:
    """Return log π_g φ(μ_g | μ_g, Σ_g), each component's weighted log-density at its mean."""
    return log_weights - 0.5 * jnp.log(2 * jnp.pi * params.eigenvalues).sum(1)


def blanks_of(params: GaussianParams) -> Array | int:
    return 0 if params.blanks is None else params.blanks


def columns_of(params: GaussianParams) -> Array | int:
    """Count the columns that are not padding."""
    return params.means.shape[1] - blanks_of(params)


def precisions(eigenvalues: Float[Array, "G p"], axes: Array) -> Float[Array, "G p p"]:
    """Return Σ_g⁻¹."""
    scaled = axes / eigenvalues[:, None, :]
    return einsum("gik,gjk->gij", scaled, jnp.broadcast_to(axes, scaled.shape))


# At ν = 2 a t component's variance is infinite. Beyond 200 a t cannot be told from a Gaussian.
LEAST_DEGREES, MOST_DEGREES = 2.0, 200.0
FIRST_DEGREES = 10.0


class TDensity(NamedTuple):
    log_joint: Float[Array, "G n"]  # log π_g t(x_i | μ_g, Σ_g, ν)
    weights: Float[Array, "G n"]  # u
    score: Float[Array, "G n"]  # ∂ log t / ∂ν


def t_density(
    peaks: Peaks,
    nu: Scalar,
    distances: Float[Array, "G n"],
    p: int | Float[Array, "1 n"],
    log: Callable[[Array], Array] = jnp.log,
) -> TDensity:
    """Compute log t = log Γ((ν+p)/2) − log Γ(ν/2) − ½ log det(νπΣ) − ½ (ν+p) log(1 + δ/ν).

    `p` counts each row's observed cells.
    """
    nu = jnp.asarray(nu, distances.dtype)
    halves = jnp.stack(jnp.broadcast_arrays((nu + p) / 2, nu / 2))
    log_gamma, digamma = lax.lgamma(halves), lax.digamma(halves)
    height = log_gamma[0] - log_gamma[1] - p / 2 * jnp.log(nu / 2)  # over a Gaussian's peak
    stretch = 1 + distances * (1 / nu)
    log_stretch, weights = log(stretch), (1 + p / nu) / stretch
    log_joint = peaks[:, None] + height - (nu + p) / 2 * log_stretch
    return TDensity(log_joint, weights, (digamma[0] - digamma[1] + 1 - log_stretch - weights) / 2)


def next_degrees(nu: Scalar, score: Scalar, count: Scalar, p: Scalar | int) -> Scalar:
    """Take a step of Fisher scoring in 1/ν, in which the likelihood is nearly quadratic.

    EM's own update would take hundreds of steps to reach a large ν. This one may overshoot, so the
    caller must check it. A row's information is close to p(p+6)ν² / 2(ν+p)(ν+p+2).
    """
    step = -2 * score * (nu + p) * (nu + p + 2) / (count * p * (p + 6))
    return 1 / jnp.clip(1 / nu + jnp.clip(step, -0.1, 0.1), 1 / MOST_DEGREES, 1 / LEAST_DEGREES)
