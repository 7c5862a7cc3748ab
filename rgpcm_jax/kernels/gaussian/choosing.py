"""Let a column be the same in every component, under EI or VI (Marbac, Sedki and Patin, 2020).

Such a column has one mean and one variance. It differs between the components only if that gains
more than the extra parameters cost, so the step raises log L + ½ price · (unused parameters).
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool

from rgpcm_jax.kernels.algebra import least_variance
from rgpcm_jax.kernels.block import Bounds, Scalar
from rgpcm_jax.kernels.gaussian.densities import Form
from rgpcm_jax.kernels.gaussian.moments import about, weighted_counts
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Moments
from rgpcm_jax.kernels.mixture import penalty


def set_aside(
    moments: Moments, allowed: Bool[Array, " p"], free: Array, bounds: Bounds, price: Scalar
) -> tuple[Moments, Scalar]:
    """Pool the moments of the columns not worth their penalty, and count the unused parameters.

    `free` says whether the components have variances of their own.
    """
    counts = moments.counts
    means = moments.means
    scatter = moments.scatter
    within = scatter if scatter.ndim == 2 else jnp.diagonal(scatter, 0, 1, 2)
    shares = (counts / counts.sum())[:, None]
    weights = weighted_counts(moments)[:, None]
    middle = (weights * means).sum(0, keepdims=True) / weights.sum()
    total = (shares * about(moments._replace(scatter=within), middle).scatter).sum(0, keepdims=True)
    separate = jnp.where(free, within, (shares * within).sum(0, keepdims=True))

    def deviance(variances: Array) -> Array:
        fitted = jnp.clip(variances, jnp.maximum(bounds[0], least_variance(variances)), bounds[1])
        return jnp.log(fitted) + variances / fitted

    gains = (counts[:, None] * (deviance(total) - deviance(separate))).sum(0)
    extra = (((counts > 0).sum() - 1) * jnp.where(free, 2, 1)).astype(counts.dtype)
    aside = (allowed & (gains <= extra * price))[None]
    if scatter.ndim == 2:
        scatter = jnp.where(aside, total, scatter)
    else:
        diagonal = jnp.eye(aside.size, dtype=bool)[None] & aside[:, None]
        scatter = jnp.where(diagonal, total[:, None], scatter)
    moments = moments._replace(means=jnp.where(aside, middle, means), scatter=scatter)
    return moments, jnp.where(aside, extra, 0).sum()


def priced(form: Form, criterion: str) -> Form:
    """Add to a form's log L the penalty that the unused parameters save."""

    def moments(sums: object, params: GaussianParams) -> tuple[Moments, Scalar]:
        found, loglik = form.moments(sums, params)
        price = penalty(criterion, found.counts.sum(), jnp.log)
        return found, loglik + jnp.asarray(params.n_unused) * price / 2

    return replace(form, name=f"{form.name}, priced by {criterion}", moments=moments)
