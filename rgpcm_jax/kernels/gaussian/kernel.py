"""The kernel of Gaussian columns: a form of the E-step, and the rules of the M-step."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from rgpcm_jax.kernels.block import Bounds, Choice, Density, EStepResult, Kernel, Scalar
from rgpcm_jax.kernels.gaussian.densities import Form, blanks_of, log_peaks
from rgpcm_jax.kernels.gaussian.health import examine
from rgpcm_jax.kernels.gaussian.moments import blend
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Moments
from rgpcm_jax.kernels.gaussian.update import Rules, update


@dataclass(frozen=True)
class GaussianKernel(Kernel[GaussianParams, Moments]):
    form: Form
    rules: Rules = Rules()

    def density(self, params: GaussianParams, log_weights: Array) -> Density:
        return self.form.density(params, log_peaks(params, log_weights))

    def finish(self, sums: object, params: GaussianParams, real: Array) -> EStepResult[Moments]:
        moments, loglik = self.form.moments(sums, params)
        health = examine(
            params,
            real,
            fast=self.form.fast,
            coarse=self.rules.solver == "bare",
            unrolled=self.rules.solver in ("jacobi", "one sweep"),
        )
        return EStepResult(moments, loglik, health)

    def update(
        self, statistics: Moments, previous: GaussianParams, bounds: Bounds, choice: Choice
    ) -> GaussianParams:
        return update(self.rules, choice, statistics, previous, bounds)

    def accelerate(
        self, params: GaussianParams, statistics: Moments, earlier: Moments, momentum: Scalar
    ) -> tuple[GaussianParams, Moments]:
        """Extend EM's last step. No weight may fall by more than half, but a mean may cross 0."""
        ahead = jax.tree.map(lambda now, old: now + momentum * (now - old), statistics, earlier)
        return params, ahead._replace(counts=jnp.maximum(ahead.counts, statistics.counts / 2))

    def extremes(self, params: GaussianParams, real: Array) -> Bounds:
        counted = real[:, None] & (jnp.arange(params.means.shape[1]) >= blanks_of(params))[None]
        least = jnp.where(counted, params.eigenvalues, jnp.inf).min()
        greatest = jnp.where(counted, params.eigenvalues, 0).max()
        return jnp.stack([least if params.outside is None else params.outside.variance, greatest])

    def blend(self, running: Moments, batch: Moments, step_size: Scalar) -> Moments:
        return blend(running, batch, step_size)
