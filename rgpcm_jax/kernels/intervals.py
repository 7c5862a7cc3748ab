"""The E-step for rows in which some cells are only known to lie in an interval.

Such a row's likelihood is the density of its exact cells, times the probability of the intervals
given those. The hidden cells are first treated as in `missing.py`, which leaves them a mean m and a
covariance C. Their intervals are then taken one at a time (Mendell and Elston, 1974). If that of
cell j moves its mean by δ and leaves it the share v of its variance, then

    m ← m + δ C_·j / C_jj        C ← C − (1 − v) C_·j C_j· / C_jj

and the next cell is taken to be normal again. That is exact for a diagonal Gaussian, and for a row
with one interval. Under a t, the row's weight u is likewise taken to stay a gamma variable.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import batch_max, einsum, unfused
from rgpcm_jax.kernels.block import Contribution, Density, PerComponent
from rgpcm_jax.kernels.estep import LOG_ZERO
from rgpcm_jax.kernels.gaussian import direct
from rgpcm_jax.kernels.gaussian.densities import Form, Peaks, columns_of, precisions
from rgpcm_jax.kernels.gaussian.types import Cells, GaussianParams, Intervals, Sums
from rgpcm_jax.kernels.student import StudentSums, moments_of, t_density
from rgpcm_jax.kernels.sweep import edge_of, swept
from rgpcm_jax.kernels.truncated import truncated


class Hidden(NamedTuple):
    """One component's conditional distribution of the k columns that have hidden cells."""

    shift: Float[Array, "k n"]  # m − μ
    covariance: Array  # C: (k, k, n), or (k, n) for a diagonal model
    log_mass: Float[Array, " n"]  # of the intervals so far, with ½ log det(2π C) as it began
    distance: Float[Array, " n"]  # of the exact cells, squared
    weight: Array | None  # E(u)
    degrees: Array | None  # twice the shape of u's distribution


def density(params: GaussianParams, peaks: Peaks) -> Density:
    """Build the E-step. Its sums are about the current means."""
    g, p = params.means.shape
    nu = params.degrees_of_freedom
    diagonal = params.axes is None
    _, values, axes, *_ = params
    precision = 1 / values if axes is None else precisions(values, axes)
    # A component costs so much here that those which are only padding are passed over.
    n_real = batch_max(jnp.where(peaks > LOG_ZERO / 2, jnp.arange(1, g + 1), 0).max())

    def contribution(cells: Cells) -> Contribution:
        known = cells.intervals
        dtype = cells.x.dtype
        assert known is not None
        places = jax.nn.one_hot(known.columns, p, dtype=dtype)
        hidden = (known.lower < known.upper).astype(dtype)
        exact = 1 - einsum("kp,kn->pn", places, hidden)
        n_exact = columns_of(params) - hidden.sum(0)
        residuals = (cells.x[None] - params.means[:, :, None]) * exact[None]

        @jax.jit  # traced once, for both the shapes and the loop
        def one(k: Array) -> Hidden:
            latent = _given_exact_cells(precision[k], residuals[k], known)
            if nu is not None:
                degrees = nu + n_exact
                latent = latent._replace(weight=degrees / (nu + latent.distance), degrees=degrees)
            return _given_intervals(latent, params.means[k][known.columns], known)

        def add(k: Array, so_far: Hidden) -> Hidden:
            return jax.tree.map(lambda whole, own: whole.at[k].set(own), so_far, one(k))

        like = jax.eval_shape(one, n_real)
        blank = jax.tree.map(lambda a: jnp.ones((g, *a.shape), dtype), like)
        latent = lax.fori_loop(jnp.zeros_like(n_real), n_real, add, blank)
        log_joint = peaks[:, None] - 0.5 * latent.distance
        if nu is not None:
            log_joint = t_density(peaks, nu, latent.distance, n_exact[None]).log_joint
        filled = residuals + einsum("kp,gkn->gpn", places, latent.shift)

        def sums(z: PerComponent) -> Sums | StudentSums:
            found = direct.weighted_sums(z if nu is None else z * latent.weight, filled, diagonal)
            unseen = einsum("g...n,gn->g...", latent.covariance, z)
            if diagonal:
                unseen = einsum("gk,kp->gp", unseen, places)
            else:
                unseen = einsum("gkl,kp,lq->gpq", unseen, places, places)
            found = found._replace(second=found.second + unseen)
            if nu is None:
                return found
            return StudentSums(found, z.sum(1), (z * _score(nu, latent)).sum())

        def expected(z: PerComponent) -> Float[Array, "p n"]:
            return (z[:, None] * (filled + params.means[:, :, None])).sum(0)

        return Contribution(log_joint + latent.log_mass, sums, expected)

    return contribution


FORM = Form("intervals", density, direct.moments)
STUDENT_FORM = Form("intervals, t", density, partial(moments_of, FORM))


def _given_exact_cells(
    precision: Array, residuals: Float[Array, "p n"], known: Intervals
) -> Hidden:
    """Condition on the exact cells. `residuals` are 0 in hidden cells, and C is 0 in exact ones."""
    hidden = known.lower < known.upper
    columns = known.columns
    if precision.ndim == 1:
        diagonal = precision[columns][:, None]
        distance = einsum("p,pn->n", precision, residuals**2)
        log_volume = 0.5 * jnp.where(hidden, jnp.log(2 * jnp.pi / diagonal), 0).sum(0)
        covariance = jnp.where(hidden, 1 / diagonal, 0)
        return Hidden(jnp.zeros_like(covariance), covariance, log_volume, distance, None, None)
    slopes = einsum("ij,jn->in", precision, residuals)
    k = len(columns)

    def pivot(j: Array, row: Float[Array, "k n"]) -> tuple[Array, Array, Array]:
        edge = edge_of(row, j) * hidden[j][None].astype(row.dtype)
        return edge, edge / row[j][None], jnp.where(hidden[j], row[j] / (2 * jnp.pi), 1)

    def sweep(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Apply the sweep operator in the rows where cell j is hidden. All the sweeps give −C."""
        matrix, log_volume = carry
        edge, scaled, size = unfused(pivot, j >= 0, j, matrix[j])
        return swept(matrix, j, edge, scaled), log_volume - 0.5 * jnp.log(size)

    block = jnp.broadcast_to(precision[columns][:, columns][:, :, None], (k, *hidden.shape))
    start = block, jnp.zeros_like(slopes[0])
    negated, log_volume = lax.fori_loop(jnp.zeros_like(known.used), known.used, sweep, start)
    covariance = jnp.where(hidden[:, None] & hidden[None], -negated, 0)
    shift = -(covariance * slopes[columns][None]).sum(1)
    distance = (residuals * slopes).sum(0) + (shift * slopes[columns]).sum(0)
    return Hidden(shift, covariance, log_volume, jnp.maximum(distance, 0), None, None)


def _given_intervals(start: Hidden, means: Float[Array, " k"], known: Intervals) -> Hidden:
    def condition(j: Array, row: Float[Array, "k n"], last: Hidden) -> tuple[Hidden, Array, Array]:
        """Condition on interval j, given row j of C. Return C's change apart, as two factors."""
        hidden = known.lower[j] < known.upper[j]
        center = means[j] + last.shift[j]
        variance = jnp.where(hidden, row[j], 1)
        scale = jnp.sqrt(variance if last.weight is None else variance / last.weight)
        lower = jnp.where(hidden, (known.lower[j] - center) / scale, -jnp.inf)
        upper = jnp.where(hidden, (known.upper[j] - center) / scale, jnp.inf)
        cell = unfused(truncated, j >= 0, lower, upper, last.degrees)
        gain = row / variance[None]
        new = last._replace(
            shift=last.shift + gain * (scale * cell.mean)[None],
            log_mass=last.log_mass + cell.log_mass,
            weight=None if last.weight is None else last.weight * cell.weight,
            degrees=cell.degrees,
        )
        return new, gain, row * (1 - cell.variance)[None]

    def take(j: Array, last: Hidden) -> Hidden:
        covariance = last.covariance
        rest = last._replace(covariance=jnp.zeros(()))
        if covariance.ndim == 2:
            row = jnp.where(jnp.arange(len(covariance))[:, None] == j, covariance, 0)
            new, _, loss = condition(j, row, rest)
            return new._replace(covariance=covariance - loss)
        new, gain, loss = unfused(condition, j >= 0, j, covariance[j], rest)
        return new._replace(covariance=covariance - gain[:, None] * loss[None])

    return lax.fori_loop(jnp.zeros_like(known.used), known.used, take, start)


def _score(nu: Array, latent: Hidden) -> PerComponent:
    """Return ∂ log L / ∂ν = ½ (1 + log ν/2 − ψ(ν/2) + E log u − E u)."""
    assert latent.weight is not None and latent.degrees is not None
    log_weight = lax.digamma(latent.degrees / 2) + jnp.log(2 * latent.weight / latent.degrees)
    return (1 + jnp.log(nu / 2) - lax.digamma(nu / 2) + log_weight - latent.weight) / 2
