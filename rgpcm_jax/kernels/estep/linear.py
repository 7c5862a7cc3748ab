"""The E-step where all components share one covariance Σ = P⁻¹.

log π_g φ_g(x) = log peak_g − ½ μ_g′Pμ_g + μ_g′Px − ½ x′Px. The last term is the same for every
component, so it leaves the responsibilities alone, and its sum over the rows is −½ tr(PT) with
T = Σ w x x′. The M-step needs only W = (T − Σ n_g μ_g μ_g′) / n. A row then costs Gp, not Gp².
"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import einsum, precisions
from rgpcm_jax.kernels.estep.features import chunk_statistics, weigh
from rgpcm_jax.kernels.estep.posterior import log_peaks
from rgpcm_jax.kernels.types import Mixture, Moments, Rows, Statistics


def precision(params: Mixture) -> Float[Array, "p *p"]:
    """P, or its diagonal."""
    if params.eigenvectors is None:
        return 1 / params.eigenvalues[0]
    return precisions(params._replace(eigenvalues=params.eigenvalues[:1]))[0]


def coefficients(params: Mixture, shared: Float[Array, "p *p"]) -> Float[Array, "G 1+p"]:
    """Those of [1, x]."""
    means = params.means
    slopes = means * shared[None] if shared.ndim == 1 else einsum("gi,ij->gj", means, shared)
    constant = log_peaks(params) - 0.5 * (slopes * means).sum(1)
    return jnp.concatenate([constant[:, None], slopes], axis=1)


def linear_sums(params: Mixture, coefficient: Float[Array, "G 1+p"], rows: Rows) -> Statistics:
    """One chunk's Σ z [1, x], and its log-likelihood without the shared term."""
    f = jnp.concatenate([jnp.ones_like(rows.x[:1]), rows.x])
    return chunk_statistics(params, einsum("gf,fn->gn", coefficient, f), rows, partial(weigh, f))


def complete(packed: Statistics, shared: Array, squares: Float[Array, "p p"]) -> Statistics:
    """Add what T contributes."""
    squares = jnp.diagonal(squares) if shared.ndim == 1 else squares
    totals = packed.totals._replace(loglik=packed.totals.loglik - 0.5 * (shared * squares).sum())
    return Statistics(packed.sums[:, 0], packed.sums[:, 1:], squares[None], totals)


def pooled_moments(statistics: Statistics) -> Moments:
    counts, sums, squares = statistics.counts, statistics.sums, statistics.squares
    means = sums / jnp.where(counts > 0, counts, 1)[:, None]
    between = (sums * means).sum(0) if squares.ndim == 2 else einsum("gi,gj->ij", sums, means)
    return Moments(counts, means, (squares - between[None]) / counts.sum())
