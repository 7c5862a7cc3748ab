"""The plain E-step, on each row's distance from each mean. It is accurate for any data."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.estep.gaps import Completion, complete, unseen_squares
from rgpcm_jax.kernels.estep.posterior import Posterior, log_peaks, posterior
from rgpcm_jax.kernels.types import Params, Rows, Statistics


def classify(
    params: Params, rows: Rows
) -> tuple[Posterior, Float[Array, "G p n"], Completion | None]:
    """Responsibilities from log π_g φ_gi = log peak_g − ½ ‖B_g^−½ D_g′ (x_i − μ_g)‖².

    Also gives the residuals x_i − μ_g, and how their gaps were filled.
    """
    residuals = rows.x[None] - params.means[:, :, None]
    log_height = log_peaks(params)[:, None]
    completion = None
    if rows.gaps is not None:
        completion = complete(residuals, params, rows.gaps)
        residuals, log_height = completion.residuals, log_height + completion.log_volume
    widths = jnp.sqrt(params.eigenvalues)
    if params.eigenvectors is None:
        whitened = residuals / widths[:, :, None]
    else:
        whitened = einsum("gik,gin->gkn", params.eigenvectors / widths[:, None, :], residuals)
    log_joint = log_height - 0.5 * (whitened**2).sum(1)
    return posterior(log_joint, params, rows), residuals, completion


def weighted_sums(
    z: Float[Array, "G n"], residuals: Float[Array, "G p n"], diagonal: bool
) -> tuple[Array, Array, Array]:
    """Σ z, Σ z d and Σ z d d′ (or its diagonal) over the rows."""
    weighted = z[:, None, :] * residuals
    if diagonal:
        return z.sum(1), weighted.sum(2), (weighted * residuals).sum(2)
    return z.sum(1), weighted.sum(2), einsum("gin,gjn->gij", weighted, residuals)


def direct_statistics(params: Params, rows: Rows) -> Statistics:
    """One chunk's statistics, about the current means."""
    z, residuals, completion = classify(params, rows)
    counts, sums, squares = weighted_sums(z.components, residuals, params.eigenvectors is None)
    if completion is not None and rows.gaps is not None:
        squares = squares + unseen_squares(completion, z.components, rows.gaps)
    return Statistics(counts, sums, squares, *z.totals(rows))
