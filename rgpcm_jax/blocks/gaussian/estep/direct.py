"""The plain E-step, on each row's distance from each mean. It is accurate for any data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.blocks.gaussian.estep.densities import Peaks, TDensity, columns_of, t_density
from rgpcm_jax.blocks.gaussian.estep.missing import Completion, complete, conditional_covariances
from rgpcm_jax.blocks.gaussian.types import Cells, GaussianParams, Sums, Tails
from rgpcm_jax.em.algebra import einsum
from rgpcm_jax.em.block import Contribution, PerComponent


class Measured(NamedTuple):
    log_joint: PerComponent
    residuals: Float[Array, "G p n"]  # x_i − μ_g
    completion: Completion | None  # how the missing cells were imputed
    t: TDensity | None


def measure(params: GaussianParams, peaks: Peaks, cells: Cells) -> Measured:
    """Compute log π_g φ_gi = log peak_g − ½ ‖B_g^−½ D_g′ (x_i − μ_g)‖²."""
    residuals = cells.x[None] - params.means[:, :, None]
    completion = t = None
    if cells.missing_at is not None:
        completion = complete(residuals, params, cells.missing_at)
        residuals = completion.residuals
    widths = jnp.sqrt(params.eigenvalues)
    if params.axes is None:
        whitened = residuals / widths[:, :, None]
    else:
        whitened = einsum("gik,gin->gkn", params.axes / widths[:, None, :], residuals)
    distances, p = (whitened**2).sum(1), len(cells.x)
    if params.degrees_of_freedom is None:
        log_joint = peaks[:, None] - 0.5 * distances
    else:
        unseen: Array | int = 0
        if cells.missing_at is not None:
            unseen = (cells.missing_at < p).astype(widths.dtype).sum(0)[None]
        t = t_density(peaks, params.degrees_of_freedom, distances, columns_of(params) - unseen)
        log_joint = t.log_joint
    if completion is not None:
        log_joint = log_joint + completion.log_volume
    return Measured(log_joint, residuals, completion, t)


def contribution(params: GaussianParams, peaks: Peaks, cells: Cells) -> Contribution:
    """Run the E-step on a chunk. The sums are about the current means."""
    log_joint, residuals, completion, t = measure(params, peaks, cells)

    def sums(z: PerComponent) -> Sums:
        weighted = z if t is None else z * t.weights
        first, second = weighted_sums(weighted, residuals, params.axes is None)
        if completion is not None and cells.missing_at is not None:
            second = second + conditional_covariances(completion, z, cells.missing_at)
        tails = None if t is None else Tails(weighted.sum(1), (z * t.score).sum())
        return Sums(z.sum(1), first, second, tails)

    def expected(z: PerComponent) -> Float[Array, "p n"]:
        return (z[:, None] * (residuals + params.means[:, :, None])).sum(0)

    return Contribution(log_joint, sums, None if completion is None else expected)


def weighted_sums(
    z: PerComponent, residuals: Float[Array, "G p n"], diagonal: bool
) -> tuple[Array, Array]:
    """Return Σ z d and Σ z d d′ (or its diagonal) over the rows."""
    weighted = z[:, None, :] * residuals
    if diagonal:
        return weighted.sum(2), (weighted * residuals).sum(2)
    return weighted.sum(2), einsum("gin,gjn->gij", weighted, residuals)
