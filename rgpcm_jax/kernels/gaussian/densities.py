"""What every form of the Gaussian E-step has in common."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.block import Density, Scalar
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Moments

Peaks = Float[Array, " G"]


@dataclass(frozen=True)
class Form:
    """A way to compute the E-step. Its name stands for it in the key of a program."""

    name: str
    density: Callable[[GaussianParams, Peaks], Density] = field(compare=False, repr=False)
    # From the sums over all rows to the moments, and any term of log L that `density` left out.
    moments: Callable[[Any, GaussianParams], tuple[Moments, Scalar | float]] = field(
        compare=False, repr=False
    )
    fast: bool = False  # True if it trades digits for speed, which `health.examine` then watches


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
