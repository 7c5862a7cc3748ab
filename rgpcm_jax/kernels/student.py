"""t components, which are Gaussians whose rows have weights (McLachlan and Peel, 2000).

A row's weight is u = (ν + p) / (ν + δ), where δ is its squared Mahalanobis distance. The weights
enter the same sums as the responsibilities do, so the M-step is unchanged.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.algebra import log_from_one
from rgpcm_jax.kernels.block import Contribution, Density, PerComponent, Scalar
from rgpcm_jax.kernels.gaussian import direct
from rgpcm_jax.kernels.gaussian.densities import Form, Peaks, columns_of, log_peaks
from rgpcm_jax.kernels.gaussian.kernel import GaussianKernel
from rgpcm_jax.kernels.gaussian.moments import each_times, nonzero
from rgpcm_jax.kernels.gaussian.types import Cells, GaussianParams, Moments, Tails

# At ν = 2 a t component's variance is infinite. Beyond 200 a t cannot be told from a Gaussian.
LEAST_DEGREES = 2.0
MOST_DEGREES = 200.0
FIRST_DEGREES = 10.0


class TDensity(NamedTuple):
    log_joint: Float[Array, "G n"]  # log π_g t(x_i | μ_g, Σ_g, ν)
    weights: Float[Array, "G n"]  # u
    score: Float[Array, "G n"]  # ∂ log t / ∂ν


def t_density(
    peaks: Peaks,
    nu: Scalar,
    distances: Float[Array, "G n"],
    p: int | Float[Array, "1 n"],
    log: Callable[[Array], Array] = jnp.log,
) -> TDensity:
    """Compute log t = log Γ((ν+p)/2) − log Γ(ν/2) − ½ log det(νπΣ) − ½ (ν+p) log(1 + δ/ν).

    `p` counts each row's observed cells.
    """
    nu = jnp.asarray(nu, distances.dtype)
    halves = jnp.stack(jnp.broadcast_arrays((nu + p) / 2, nu / 2))
    log_gamma = lax.lgamma(halves)
    digamma = lax.digamma(halves)
    height = log_gamma[0] - log_gamma[1] - p / 2 * jnp.log(nu / 2)  # over a Gaussian's peak
    stretch = 1 + distances * (1 / nu)
    log_stretch = log(stretch)
    weights = (1 + p / nu) / stretch
    log_joint = peaks[:, None] + height - (nu + p) / 2 * log_stretch
    return TDensity(log_joint, weights, (digamma[0] - digamma[1] + 1 - log_stretch - weights) / 2)


def next_degrees(nu: Scalar, score: Scalar, count: Scalar, p: Scalar | int) -> Scalar:
    """Take a step of Fisher scoring in 1/ν, in which the likelihood is nearly quadratic.

    EM's own update would take hundreds of steps to reach a large ν. This one may overshoot, so the
    caller must check it. A row's information is close to p(p+6)ν² / 2(ν+p)(ν+p+2).
    """
    step = -2 * score * (nu + p) * (nu + p + 2) / (count * p * (p + 6))
    return 1 / jnp.clip(1 / nu + jnp.clip(step, -0.1, 0.1), 1 / MOST_DEGREES, 1 / LEAST_DEGREES)


class StudentSums(NamedTuple):
    weighted: object  # a Gaussian form's sums, with z u in place of z
    counts: Float[Array, " G"]  # Σ z
    score: Scalar  # Σ z ∂ log t / ∂ν


def heavy_tailed(gaussian: Form) -> Form:
    """Turn a form of the Gaussian E-step on complete rows into that of t components."""

    def density(params: GaussianParams, peaks: Peaks) -> Density:
        exponents = gaussian.density(params, jnp.zeros_like(peaks))  # −δ / 2
        nu = jnp.asarray(params.degrees_of_freedom)
        log = log_from_one if gaussian.fast else jnp.log

        def contribution(cells: Cells) -> Contribution:
            found = exponents(cells)
            distances = jnp.maximum(-2 * found.log_joint, 0)
            t = t_density(peaks, nu, distances, columns_of(params), log)

            def sums(z: PerComponent) -> StudentSums:
                return StudentSums(found.sums(z * t.weights), z.sum(1), (z * t.score).sum())

            return found._replace(log_joint=t.log_joint, sums=sums)

        return contribution

    return Form(f"{gaussian.name}, t", density, partial(moments_of, gaussian), gaussian.fast)


def moments_of(
    gaussian: Form, sums: StudentSums, params: GaussianParams
) -> tuple[Moments, Scalar | float]:
    """Compute μ_g = Σ z u x / Σ z u, and S_g = Σ z u (x − μ_g)(x − μ_g)′ / Σ z."""
    weighted, loglik = gaussian.moments(sums.weighted, params)
    return reweighted(weighted, sums.counts, sums.score), loglik


def reweighted(weighted: Moments, counts: Array, score: Scalar) -> Moments:
    """Turn the moments under the weights z u into those of t components of sizes Σ z."""
    scatter = each_times(weighted.counts / nonzero(counts), weighted.scatter)
    return Moments(counts, weighted.means, scatter, Tails(weighted.counts, score))


@dataclass(frozen=True)
class StudentKernel(GaussianKernel):
    """ν moves only by ECME steps, which `acceleration.accelerated` takes and checks."""

    def accelerate(
        self, params: GaussianParams, statistics: Moments, earlier: Moments, momentum: Scalar
    ) -> tuple[GaussianParams, Moments]:
        _, ahead = super().accelerate(params, statistics, earlier, momentum)
        return params._replace(degrees_of_freedom=_proposed(params, statistics)), ahead

    def pending_gain(self, params: GaussianParams, statistics: Moments) -> Scalar:
        assert statistics.tails is not None
        change = _proposed(params, statistics) - jnp.asarray(params.degrees_of_freedom)
        return statistics.tails.score * change / 2


def _proposed(params: GaussianParams, statistics: Moments) -> Scalar:
    nu = params.degrees_of_freedom
    tails = statistics.tails
    assert nu is not None and tails is not None
    return next_degrees(nu, tails.score, statistics.counts.sum(), columns_of(params))


def with_first_degrees(params: GaussianParams) -> GaussianParams:
    return params._replace(degrees_of_freedom=jnp.asarray(FIRST_DEGREES, params.means.dtype))


def density_of(params: GaussianParams, x: Float[Array, "p n"]) -> TDensity:
    """Compute each component's density at the rows, without its weight π_g."""
    peaks = log_peaks(params, jnp.zeros(len(params.means), x.dtype))
    distances = direct.distances(params, x[None] - params.means[:, :, None])
    return t_density(peaks, jnp.asarray(params.degrees_of_freedom), distances, len(x))


def improve_degrees(params: GaussianParams, x: Array, z: PerComponent) -> GaussianParams:
    """Take a step in ν with the responsibilities held, unless that lowers Σ z log t."""
    before = jnp.asarray(params.degrees_of_freedom)
    old = density_of(params, x)
    after = next_degrees(before, (z * old.score).sum(), z.sum(), len(x))
    new = density_of(params._replace(degrees_of_freedom=after), x)
    better = (z * (new.log_joint - old.log_joint)).sum() >= 0
    return params._replace(degrees_of_freedom=jnp.where(better, after, before))
