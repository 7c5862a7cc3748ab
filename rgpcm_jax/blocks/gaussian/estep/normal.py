"""The parts of a Gaussian density that every form of the E-step needs."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.blocks.gaussian.types import Ellipsoids
from rgpcm_jax.em.algebra import einsum

Peaks = Float[Array, " G"]


def log_peaks(params: Ellipsoids, log_weights: Float[Array, " G"]) -> Peaks:
    """log π_g φ(μ_g | μ_g, Σ_g): each component's weighted density at its own mean."""
    return log_weights - 0.5 * jnp.log(2 * jnp.pi * params.eigenvalues).sum(1)


def blanks_of(params: Ellipsoids) -> Array | int:
    return 0 if params.blanks is None else params.blanks


def columns_of(params: Ellipsoids) -> Array | int:
    """The real ones."""
    return params.means.shape[1] - blanks_of(params)


def precisions(eigenvalues: Float[Array, "G p"], axes: Array) -> Float[Array, "G p p"]:
    """Σ_g⁻¹."""
    scaled = axes / eigenvalues[:, None, :]
    return einsum("gik,gjk->gij", scaled, jnp.broadcast_to(axes, scaled.shape))
