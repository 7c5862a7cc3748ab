"""The E-step where all components share one covariance Σ = P⁻¹.

log π_g φ_g(x) = log peak_g − ½ μ_g′Pμ_g + μ_g′Px − ½ x′Px. The last term is the same for every
component, so it leaves the responsibilities alone, and its sum over the rows is −½ tr(PT) with
T = Σ w x x′. The M-step needs only W = (T − Σ n_g μ_g μ_g′) / n. A row then costs Gp, not Gp².
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum, weighted_features
from rgpcm_jax.kernels.block import Contribution, Density, PerComponent, Scalar
from rgpcm_jax.kernels.gaussian.densities import Form, Peaks, precisions
from rgpcm_jax.kernels.gaussian.types import Cells, GaussianParams, Moments, Sums


def density(params: GaussianParams, peaks: Peaks) -> Density:
    """Build the E-step, without the shared term. Its sums are Σ z [1, x] and T."""
    means = params.means
    shared = _precision(params)
    slopes = means * shared[None] if shared.ndim == 1 else einsum("gi,ij->gj", means, shared)
    constant = peaks - 0.5 * (slopes * means).sum(1)
    coefficient = jnp.concatenate([constant[:, None], slopes], axis=1)

    def contribution(cells: Cells) -> Contribution:
        f = jnp.concatenate([jnp.ones_like(cells.x[:1]), cells.x])

        def sums(z: PerComponent) -> Sums:
            totals = weighted_features(f, z)
            return Sums(totals[:, 0], totals[:, 1:], jnp.asarray(cells.squares))

        return Contribution(einsum("gf,fn->gn", coefficient, f), sums, series=True)

    return contribution


def pooled_moments(sums: Sums, params: GaussianParams) -> tuple[Moments, Scalar]:
    """Return the moments, and the shared term's part of the log-likelihood."""
    counts, first, squares = sums
    means = first / jnp.where(counts > 0, counts, 1)[:, None]
    between = (first * means).sum(0) if squares.ndim == 1 else einsum("gi,gj->ij", first, means)
    moments = Moments(counts, means, (squares - between)[None] / counts.sum())
    return moments, -0.5 * (_precision(params) * squares).sum()


def _precision(params: GaussianParams) -> Float[Array, "p *p"]:
    """Return P, or its diagonal."""
    values = params.eigenvalues[:1]
    return (1 / values if params.axes is None else precisions(values, params.axes))[0]


FORM = Form("linear", density, pooled_moments, fast=True)
