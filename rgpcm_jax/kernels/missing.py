"""The distribution of a row's missing cells, given its observed ones.

With P = Σ⁻¹, m the missing columns and o the observed ones:

    Cov(x_m | x_o) = P_mm⁻¹
    E(x_m | x_o) − μ_m = −P_mm⁻¹ P_mo (x_o − μ_o)
    det Σ_oo = det Σ · det P_mm

The completed row is as far from μ under Σ as the observed part is under Σ_oo. So the observed
margin's density is the completed row's times det(2π P_mm⁻¹)^½. The missing columns are traced
indices, so one program serves every pattern.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rgpcm_jax.kernels import student
from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.block import Contribution, Density, PerComponent
from rgpcm_jax.kernels.gaussian import direct
from rgpcm_jax.kernels.gaussian.densities import Form, Peaks, columns_of, precisions
from rgpcm_jax.kernels.gaussian.types import Cells, GaussianParams, Sums
from rgpcm_jax.kernels.sweep import edge_of, swept


class Completion(NamedTuple):
    residuals: Float[Array, "G p n"]  # x − μ_g, with conditional means in the missing cells
    log_volume: Float[Array, "G n"]  # ½ log det(2π Cov(x_m | x_o))
    covariance: Array  # Cov(x_m | x_o): (G, m, m, n), or (G, p, n) for a diagonal model


def density(params: GaussianParams, peaks: Peaks) -> Density:
    """Build the E-step, for Gaussian or t components. Its sums are about the current means."""
    nu = params.degrees_of_freedom

    def contribution(cells: Cells) -> Contribution:
        missing_at = cells.missing_at
        assert missing_at is not None
        completion = complete(cells.x[None] - params.means[:, :, None], params, missing_at)
        distances = direct.distances(params, completion.residuals)

        def gaussian_sums(weighted: PerComponent, z: PerComponent) -> Sums:
            sums = direct.weighted_sums(weighted, completion.residuals, params.axes is None)
            unseen = conditional_covariances(completion, z, missing_at)
            return sums._replace(second=sums.second + unseen)

        def expected(z: PerComponent) -> Float[Array, "p n"]:
            return (z[:, None] * (completion.residuals + params.means[:, :, None])).sum(0)

        if nu is None:
            log_joint = peaks[:, None] - 0.5 * distances + completion.log_volume
            return Contribution(log_joint, lambda z: gaussian_sums(z, z), expected)

        n_missing = (missing_at < len(cells.x)).astype(distances.dtype).sum(0)[None]
        t = student.t_density(peaks, nu, distances, columns_of(params) - n_missing)

        def sums(z: PerComponent) -> student.StudentSums:
            weighted = gaussian_sums(z * t.weights, z)
            return student.StudentSums(weighted, z.sum(1), (z * t.score).sum())

        return Contribution(t.log_joint + completion.log_volume, sums, expected)

    return contribution


FORM = Form("missing", density, direct.moments)
STUDENT_FORM = Form("missing, t", density, partial(student.moments_of, FORM))


def complete(
    residuals: Float[Array, "G p n"], params: GaussianParams, missing_at: Int[Array, "m n"]
) -> Completion:
    """Impute the missing cells of each row under each component."""
    p = residuals.shape[1]
    m = len(missing_at)
    dtype = residuals.dtype
    slots = _slots(missing_at, p, dtype)
    missing = slots.sum(0)
    residuals = residuals * (1 - missing)[None]
    if params.axes is None:
        log_widths = 0.5 * jnp.log(2 * jnp.pi * params.eigenvalues)
        log_volume = einsum("gp,pn->gn", log_widths, missing)
        return Completion(residuals, log_volume, params.eigenvalues[:, :, None] * missing[None])

    precision = precisions(params.eigenvalues, params.axes)
    # Unused slots index a block of 2π·I beyond the last column, which adds no volume.
    spare = jnp.diag(jnp.where(jnp.arange(p + m) < p, 0, 2 * jnp.pi)).astype(dtype)
    extended = jnp.pad(precision, ((0, 0), (0, m), (0, m))) + spare[None]
    covariance, log_det = _invert(extended[:, missing_at[:, None], missing_at[None, :]])
    slope = (einsum("gij,gjn->gin", precision, residuals)[:, None] * slots[None]).sum(2)
    shift = -(covariance * slope[:, None]).sum(2)
    residuals = residuals + (shift[:, :, None] * slots[None]).sum(1)
    return Completion(residuals, 0.5 * (m * jnp.log(2 * jnp.pi) - log_det), covariance)


def conditional_covariances(
    completion: Completion, z: Float[Array, "G n"], missing_at: Int[Array, "m n"]
) -> Float[Array, "G p *p"]:
    """Return Σ_i z_gi Cov(x_i | observed part), the spread that the conditional means leave out."""
    if completion.covariance.ndim == 3:
        return (completion.covariance * z[:, None]).sum(2)
    p = completion.residuals.shape[1]
    weighted = completion.covariance * z[:, None, None]
    by_scatter = partial(_scattered, p)
    by_product = partial(_multiplied, p)
    return lax.platform_dependent(weighted, missing_at, cpu=by_scatter, default=by_product)


def _scattered(p: int, blocks: Float[Array, "G m m n"], missing_at: Array) -> Float[Array, "G p p"]:
    """Add each row's block at its missing columns."""
    squares = jnp.zeros((len(blocks), p, p), blocks.dtype)
    return squares.at[:, missing_at[:, None], missing_at[None, :]].add(blocks, mode="drop")


def _multiplied(p: int, blocks: Float[Array, "G m m n"], missing_at: Array) -> Array:
    """The same as a product, since a GPU's scatter adds in an order that varies from run to run."""
    slots = _slots(missing_at, p, blocks.dtype)
    half = (blocks[:, :, :, None] * slots[None, None]).sum(2)
    return einsum("ain,gajn->gij", slots, half)


def _slots(missing_at: Int[Array, "m n"], p: int, dtype: np.dtype) -> Float[Array, "m p n"]:
    """Mark each slot's column."""
    columns = jnp.arange(p, dtype=missing_at.dtype)[None, :, None]
    return (missing_at[:, None, :] == columns).astype(dtype)


def _invert(blocks: Float[Array, "G m m n"]) -> tuple[Array, Float[Array, "G n"]]:
    """Invert many small positive-definite matrices, and give their log-determinants."""
    g, m, _, n = blocks.shape

    def sweep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, log_det = carry
        pivot = matrix[:, k, k]
        edge = edge_of(matrix[:, k], k)
        return swept(matrix, k, edge, edge / pivot[:, None]), log_det + jnp.log(pivot)

    negated, log_det = lax.fori_loop(0, m, sweep, (blocks, jnp.zeros((g, n), blocks.dtype)))
    return -negated, log_det
