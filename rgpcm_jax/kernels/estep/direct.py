"""The plain E-step, on each row's distance from each mean. It is accurate for any data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.estep import student
from rgpcm_jax.kernels.estep.gaps import Completion, complete, unseen_squares
from rgpcm_jax.kernels.estep.posterior import Posterior, log_peaks, posterior
from rgpcm_jax.kernels.types import Mixture, Rows, Statistics, Tails


class Classified(NamedTuple):
    z: Posterior
    residuals: Float[Array, "G p n"]  # x_i − μ_g
    completion: Completion | None  # how their gaps were filled
    t: student.Density | None


def classify(params: Mixture, rows: Rows) -> Classified:
    """Responsibilities from log π_g φ_gi = log peak_g − ½ ‖B_g^−½ D_g′ (x_i − μ_g)‖²."""
    residuals = rows.x[None] - params.means[:, :, None]
    completion = t = None
    if rows.gaps is not None:
        completion = complete(residuals, params, rows.gaps)
        residuals = completion.residuals
    widths = jnp.sqrt(params.eigenvalues)
    if params.eigenvectors is None:
        whitened = residuals / widths[:, :, None]
    else:
        whitened = einsum("gik,gin->gkn", params.eigenvectors / widths[:, None, :], residuals)
    distances, p = (whitened**2).sum(1), len(rows.x)
    if params.degrees_of_freedom is None:
        log_joint = log_peaks(params)[:, None] - 0.5 * distances
    else:
        unseen = 0 if rows.gaps is None else (rows.gaps < p).astype(widths.dtype).sum(0)[None]
        t = student.density(params, distances, p - unseen)
        log_joint = t.log_joint
    if completion is not None:
        log_joint = log_joint + completion.log_volume
    # However far a row lies from the real components, padding must not take it.
    log_joint = jnp.where(params.weights[:, None] == 0, -jnp.inf, log_joint)
    return Classified(posterior(log_joint, params, rows), residuals, completion, t)


def weighted_sums(
    z: Float[Array, "G n"], residuals: Float[Array, "G p n"], diagonal: bool
) -> tuple[Array, Array]:
    """Σ z d and Σ z d d′ (or its diagonal) over the rows."""
    weighted = z[:, None, :] * residuals
    if diagonal:
        return weighted.sum(2), (weighted * residuals).sum(2)
    return weighted.sum(2), einsum("gin,gjn->gij", weighted, residuals)


def direct_statistics(params: Mixture, rows: Rows) -> Statistics:
    """One chunk's statistics, about the current means."""
    z, residuals, completion, t = classify(params, rows)
    pull = z.components if t is None else z.components * t.weights
    sums, squares = weighted_sums(pull, residuals, params.eigenvectors is None)
    if completion is not None and rows.gaps is not None:
        squares = squares + unseen_squares(completion, z.components, rows.gaps)
    tails = None if t is None else Tails(pull.sum(1), (z.components * t.score).sum())
    return Statistics(z.components.sum(1), sums, squares, z.totals(rows), tails)
