"""From component densities to responsibilities: weights, known labels and noise enter here."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rgpcm_jax.kernels.types import Mixture, Rows, Totals

# Stands for log 0. It is finite because it passes through matrix products.
LOG_ZERO = -1e30


class Posterior(NamedTuple):
    """Responsibilities, each times its row's frequency, and the rows' log-densities."""

    components: Float[Array, "G n"]
    noise: Float[Array, " n"] | None
    log_density: Float[Array, " n"]
    doubt: Float[Array, " n"]  # −log of the greatest responsibility

    def totals(self, rows: Rows) -> Totals:
        loglik, doubt = ((rows.weights * each).sum() for each in (self.log_density, self.doubt))
        return Totals(loglik, doubt, None if self.noise is None else self.noise.sum())


def log_weight(weights: Array) -> Array:
    """log π, with a finite value and gradient at π = 0."""
    return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), LOG_ZERO)


def log_peaks(params: Mixture) -> Float[Array, " G"]:
    """log π_g φ(μ_g | μ_g, Σ_g): each component's weighted density at its own mean."""
    return log_weight(params.weights) - 0.5 * jnp.log(2 * jnp.pi * params.eigenvalues).sum(1)


def posterior(
    log_joint: Float[Array, "G n"],
    params: Mixture,
    rows: Rows,
    exp: Callable[[Array], Array] = jnp.exp,
    log: Callable[[Array], Array] = jnp.log,
) -> Posterior:
    """z_gi = π_g φ_gi / (Σ_h π_h φ_hi + π_0 / V), given `log_joint` = log π_g φ_gi.

    A row of known label has only its own component in the sum.
    """
    log_noise = None
    if params.noise_weight is not None and rows.log_noise is not None:
        log_noise = log_weight(params.noise_weight) + rows.log_noise
    if rows.known is not None:
        free = rows.known < 0
        component = jnp.arange(len(log_joint), dtype=rows.known.dtype)[:, None]
        log_joint = jnp.where(free[None] | (rows.known[None] == component), log_joint, -jnp.inf)
        log_noise = None if log_noise is None else jnp.where(free, log_noise, -jnp.inf)

    top = log_joint.max(0)
    top = lax.stop_gradient(top if log_noise is None else jnp.maximum(top, log_noise))
    joint = exp(log_joint - top[None])
    noise = None if log_noise is None else exp(log_noise - top)
    total = joint.sum(0) if noise is None else joint.sum(0) + noise
    share, doubt = rows.weights / total, log(total)
    return Posterior(
        joint * share[None], None if noise is None else noise * share, doubt + top, doubt
    )
