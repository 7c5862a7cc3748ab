"""The plain E-step, on each row's distance from each mean. It is accurate for any data."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.block import Contribution, Density, PerComponent
from rgpcm_jax.kernels.gaussian.densities import Form, Peaks
from rgpcm_jax.kernels.gaussian.moments import nonzero, to_moments
from rgpcm_jax.kernels.gaussian.types import Cells, GaussianParams, Moments, Sums

Residuals = Float[Array, "G p n"]  # x_i − μ_g


def density(params: GaussianParams, peaks: Peaks) -> Density:
    """Compute log π_g φ_gi = log peak_g − δ_gi / 2. The sums are about the current means."""

    def contribution(cells: Cells) -> Contribution:
        residuals = cells.x[None] - params.means[:, :, None]
        log_joint = peaks[:, None] - 0.5 * distances(params, residuals)
        return Contribution(log_joint, lambda z: weighted_sums(z, residuals, params.axes is None))

    return contribution


def distances(params: GaussianParams, residuals: Residuals) -> PerComponent:
    """Return δ_gi = ‖B_g^−½ D_g′ (x_i − μ_g)‖²."""
    widths = jnp.sqrt(params.eigenvalues)
    if params.axes is None:
        whitened = residuals * (1 / widths)[:, :, None]
    else:
        whitened = einsum("gik,gin->gkn", params.axes / widths[:, None, :], residuals)
    return (whitened**2).sum(1)


def weighted_sums(z: PerComponent, residuals: Residuals, diagonal: bool) -> Sums:
    """Return Σ z, Σ z d and Σ z d d′ (or its diagonal) over the rows."""
    weighted = z[:, None, :] * residuals
    if diagonal:
        second = (weighted * residuals).sum(2)
    else:
        second = einsum("gin,gjn->gij", weighted, residuals)
    return Sums(z.sum(1), weighted.sum(2), second)


def moments(sums: Sums, params: GaussianParams) -> tuple[Moments, float]:
    return to_moments(sums, params.means), 0.0


def moments_under(z: PerComponent, x: Float[Array, "p n"], diagonal: bool) -> Moments:
    """Compute the moments from responsibilities alone, in two passes: the means, then S_g."""
    means = einsum("gn,pn->gp", z, x) / nonzero(z.sum(1))[:, None]

    # One component at a time, or a batch of starts would hold G copies of the rows for each.
    def one(component: tuple[Array, Array]) -> Sums:
        weights, mean = component
        return weighted_sums(weights[None], (x - mean[:, None])[None], diagonal)

    sums = jax.tree.map(lambda part: part[:, 0], lax.map(one, (z, means)))
    return to_moments(sums, means)


FORM = Form("direct", density, moments)
